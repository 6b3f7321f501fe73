//! `df` predicts what fits, on disks of any sizes.

use std::fs;
use std::time::{Duration, Instant};

use crate::harness::*;

/// Fills the pool, which must take as many bytes as `df` showed to be free.
#[track_caller]
fn fill_as_df_predicts(pool: &Pool, name: &str, file_bytes: u64) -> Filling {
    let predicted_bytes = pool.available_bytes();
    let filling = Filling::write(&pool.at(name), name.len() as u64, file_bytes);
    assert_near("what df predicted", predicted_bytes, filling.total_bytes(), 5);
    filling
}

#[test]
fn disks_of_mixed_sizes_are_filled_as_df_predicts() {
    let unit_bytes = scaled(64 * MIB, GIB);
    let pool = Pool::create_on(
        &[1, 1, 2, 2, 2].map(|units| Disk::Tmpfs(units * unit_bytes)),
        "--parity 1",
    );
    pool.mount();
    let filling = fill_as_df_predicts(&pool, "files", unit_bytes / 16);
    assert_near("of the ideal", filling.total_bytes(), 6 * unit_bytes, 15);
    // Stripes that are narrow because the small disks are full need no repair.
    pool.remount();
    pool.finish_jobs();
    assert_eq!(pool.status().written_bytes(), 0);
    pool.unmount();
    pool.verify_without_any(1, &[3], || filling.verify());
}

#[test]
fn a_full_pool_is_half_emptied_and_refilled() {
    for (disk, file_bytes) in [
        (Disk::Tmpfs(scaled(192 * MIB, 512 * MIB)), 200 * KIB),
        (Disk::Ext4(scaled(96 * MIB, 256 * MIB)), MIB + 1),
    ] {
        let pool = Pool::create_on(&[disk; 5], "--parity 2");
        pool.mount();
        let mut first = fill_as_df_predicts(&pool, "first", file_bytes);
        let full_bytes = first.total_bytes();
        first.delete_half();
        pool.sync();
        let second = fill_as_df_predicts(&pool, "second", file_bytes);
        assert_near("refilled", first.total_bytes() + second.total_bytes(), full_bytes, 5);
        pool.remount();
        first.verify();
        second.verify();
        assert_eq!(pool.status().state, "healthy");
        pool.unmount();
        pool.check();
    }
}

#[test]
fn df_is_right_after_a_full_pool_has_grown() {
    // The first pool is restriped. The second keeps its width and spreads its columns.
    for (options, ideal_bytes) in
        [("--parity 1", 4 * 32 * MIB), ("--parity 1 --width 3", 5 * 32 * MIB * 2 / 3)]
    {
        let pool = Pool::mounted_on_tmpfs(4, 32 * MIB, options);
        let before = fill_as_df_predicts(&pool, "before", MIB);
        pool.make_disk(4, Disk::Tmpfs(32 * MIB));
        pool.twillfs("add mnt --backend d4 --as capacity --wait").succeeds();
        pool.set_members(0..5);
        let after = fill_as_df_predicts(&pool, "after", 256 * KIB);
        assert_near("of the ideal", before.total_bytes() + after.total_bytes(), ideal_bytes, 15);
        pool.unmount();
        pool.check();
        pool.verify_without_any(1, &[0], || before.verify());
    }
}

#[test]
fn df_counts_a_shared_disk_once() {
    let pool = Pool::blank(0);
    pool.make_disk(0, Disk::Tmpfs(160 * MIB));
    pool.twillfs("create d0/a d0/b d0/c d0/d d0/e").succeeds();
    pool.serve("twillfs mount -f d0/a mnt", "mnt");
    let filling = fill_as_df_predicts(&pool, "files", MIB);
    assert_near("of the ideal", filling.total_bytes(), 160 * MIB * 3 / 5, 15);
    filling.verify();
}

#[test]
fn df_does_not_fall_back_after_a_large_deletion() {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 5], "");
    pool.mount_with("commit=1");
    let first_bytes = pool.available_bytes();
    Files::write(&pool.at("files"), 1, [first_bytes * 6 / 10, first_bytes * 3 / 10]);
    fs::remove_dir_all(pool.at("files")).unwrap();
    let (started, mut most_bytes) = (Instant::now(), 0);
    // An open segment of under 256 KiB stays, even with nothing live in it.
    while started.elapsed() < Duration::from_secs(2) || pool.column_bytes(0) > 256 * KIB / 2 {
        let left_bytes = pool.column_bytes(0);
        assert!(started.elapsed() < Duration::from_secs(60), "{left_bytes} bytes are not freed");
        let bytes = pool.available_bytes();
        most_bytes = most_bytes.max(bytes);
        assert!(bytes > most_bytes - most_bytes / 50, "df fell from {most_bytes} to {bytes}");
    }
    println!("{} bytes of columns are left", pool.column_bytes(0));
    assert_near("what is free in the end", most_bytes, first_bytes, 2);
}
