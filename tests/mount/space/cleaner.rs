//! The cleaner reclaims space in a pool that is full or nearly full.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use crate::harness::*;

/// Overwrites a file of 80% of the pool ten times over, `write_bytes` at a time. `hot_percent` of
/// the writes go to its first tenth. Returns the write amplification, parity included.
fn overwrite_at_random(disk_bytes: u64, write_bytes: u64, hot_percent: u8) -> f64 {
    let pool = Pool::mounted_on_tmpfs(5, disk_bytes, "--parity 2");
    let slots = pool.available_bytes() * 8 / 10 / write_bytes;
    write_file(&pool.at("image"), 0, slots * write_bytes);
    pool.sync();
    let file = File::options().write(true).open(pool.at("image")).unwrap();
    let (mut seeds, mut random, before) =
        (vec![0; slots as usize], Rng::with_seed(1), pool.status());
    for seed in 1..=10 * slots {
        let is_hot = random.u8(..100) < hot_percent;
        let slot = random.u64(if is_hot { 0..slots / 10 } else { slots / 10..slots });
        file.write_all_at(&content(seed, slot * write_bytes, write_bytes), slot * write_bytes)
            .unwrap();
        seeds[slot as usize] = seed;
    }
    file.sync_all().unwrap();
    drop(file);
    let amplification = (pool.status().written_bytes() - before.written_bytes()) as f64
        / (10 * slots * write_bytes) as f64;
    println!(
        "writes of {write_bytes} bytes on disks of {disk_bytes}, {hot_percent}% to a tenth: amplification {amplification:.2} with parity, {:.2} without",
        amplification * 3.0 / 5.0
    );
    wait_until("the cleaner is idle", || {
        let before = pool.status().written_bytes();
        std::thread::sleep(std::time::Duration::from_millis(1200));
        pool.status().written_bytes() == before
    });
    pool.remount();
    let image = fs::read(pool.at("image")).unwrap();
    for (slot, (found, seed)) in (0..).zip(image.chunks(write_bytes as usize).zip(seeds)) {
        assert!(found == content(seed, slot * write_bytes, write_bytes), "slot {slot} is wrong");
    }
    pool.unmount();
    pool.check();
    amplification
}

#[test]
fn small_overwrites_of_a_pool_that_is_80_percent_full_never_run_out_of_space() {
    overwrite_at_random(scaled(16 * MIB, 64 * MIB), scaled(16 * KIB, 4 * KIB), 10);
}

#[test]
fn large_overwrites_of_a_pool_that_is_80_percent_full_never_run_out_of_space() {
    overwrite_at_random(scaled(16 * MIB, 256 * MIB), 256 * KIB, 10);
}

#[test]
fn skewed_overwrites_of_a_pool_that_is_80_percent_full_leave_old_data_mostly_alone() {
    let amplification =
        overwrite_at_random(scaled(32 * MIB, 256 * MIB), scaled(32 * KIB, 256 * KIB), 90);
    assert!(amplification < scaled(4.0, 3.0), "{amplification:.2}");
}

/// A checkpoint that grows the catalog by much at once has the same effect.
#[test]
fn cleaning_continues_when_the_cleaners_reserve_has_been_taken() {
    let pool = Pool::mounted_on_tmpfs(5, 64 * MIB, "--parity 2");
    pool.twillfs("jobs mnt pause").succeeds();
    let mut filling = Filling::write(&pool.at("files"), 1, 100 * KIB);
    filling.delete_half();
    pool.sync();
    for index in 0..5 {
        let hog = pool.backend(index).join("hog");
        let numbers = rustix::fs::statvfs(pool.backend(index)).unwrap();
        // What is left is less than the catalog's share of 1 MiB.
        write_file(&hog, 0, numbers.f_bavail * numbers.f_frsize - 960 * KIB);
    }
    Files::write(&pool.at("more"), 2, [20 * MIB]).verify();
    filling.verify();
}

/// On disks this small, a copy of a segment wastes about as much as cleaning it gains.
#[test]
fn cleaning_that_gains_nothing_ends_in_enospc() {
    let pool = Pool::mounted_on_tmpfs(5, 32 * MIB, "--parity 2");
    let deleted_bytes = Filling::write(&pool.at("first"), 1, 200 * KIB).delete_half();
    let before_bytes = pool.status().written_bytes();
    let second = Filling::write(&pool.at("second"), 2, 200 * KIB);
    assert_near("refilled", second.total_bytes(), deleted_bytes, 20);
    assert!(pool.status().written_bytes() - before_bytes < 10 * deleted_bytes);
}
