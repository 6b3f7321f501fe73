//! The daemon is killed, the power is cut, or the machine shuts down.

use std::fs::{self, File};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use crate::harness::*;

const DISKS: usize = 5;

fn pool_on_ext4() -> Pool {
    pool_on_ext4_with(DISKS, 2)
}

fn pool_on_ext4_with(disks: usize, parity: usize) -> Pool {
    let pool = Pool::create_on(&vec![Disk::Ext4(GIB); disks], &format!("--parity {parity}"));
    pool.mount();
    pool
}

/// Cuts the power to one disk after another, under a daemon that may see them fail.
fn cut_power_disk_by_disk(pool: &Pool) {
    pool.members().into_iter().for_each(|index| shut_down(pool, index));
    pool.kill_leaving_mount();
}

/// Cuts the power to the daemon and all disks together.
fn cut_power(pool: &Pool) {
    pool.daemon().signal(Signal::STOP);
    fs::write(pool.home(0).join("canary"), "never synced").unwrap();
    cut_power_disk_by_disk(pool);
}

fn restore_power(pool: &Pool) {
    pool.detach("mnt");
    pool.members().into_iter().for_each(|index| restart(pool, index));
    let canary = pool.home(0).join("canary");
    if canary.exists() {
        assert_ne!(fs::read(&canary).unwrap(), b"never synced", "the cut dropped nothing");
        fs::remove_file(canary).unwrap();
    }
}

/// Runs the writers for a random while, then has `crash` end the daemon.
fn crash_under_load(workload: &mut Workload, random: &mut Rng, crash: impl FnOnce()) {
    workload.run_during(|progress| {
        progress.wait_for_syncs(random.u64(1..60));
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        crash();
    });
}

/// Mounts without `count` backends, read-only or for writing, then takes them back.
fn recover_without(count: usize, pool: &Pool, workload: &mut Workload, random: &mut Rng) {
    let lost = random.choice(losses(pool.members().len(), count)).unwrap();
    let read_only = random.bool();
    println!("recovering without {lost:?}, read-only: {read_only}");
    pool.without(&lost, || {
        pool.mount_with(if read_only { "ro" } else { "rw" });
        workload.verify_recovered();
        if read_only {
            pool.unmount();
        }
    });
    if read_only {
        pool.mount();
    }
    workload.resume(pool);
    pool.wait_until_healthy();
}

#[test]
fn sigkill_under_load_loses_nothing_acknowledged() {
    let pool = Pool::mounted(DISKS, "--parity 2");
    let (mut workload, mut random) = (Workload::new(&pool, 1), Rng::with_seed(1));
    for round in 0..scaled(4, 100) {
        crash_under_load(&mut workload, &mut random, || pool.kill_leaving_mount());
        pool.detach("mnt");
        if round % 2 == 0 {
            pool.mount();
            workload.resume(&pool);
            pool.wait_until_healthy();
        } else {
            recover_without(2, &pool, &mut workload, &mut random);
        }
    }
    pool.unmount();
    pool.check();
}

/// Cuts the power under load, again and again, and each time recovers with a full loss of backends.
/// `after_cut` gets the mounted pool and the number of the cut.
fn cut_power_repeatedly(disks: usize, parity: usize, mut after_cut: impl FnMut(&Pool, u64)) {
    let (pool, seed) = (pool_on_ext4_with(disks, parity), parity as u64);
    let (mut workload, mut random) = (Workload::new(&pool, seed), Rng::with_seed(seed));
    for cut in 1..=scaled(4, 150) {
        println!("power cut {cut}");
        if cut % 4 == 0 {
            // A sync may be acknowledged by the last few disks, so no more of them may be lost.
            crash_under_load(&mut workload, &mut random, || cut_power_disk_by_disk(&pool));
            restore_power(&pool);
            pool.mount();
            workload.resume(&pool);
            pool.wait_until_healthy();
        } else {
            crash_under_load(&mut workload, &mut random, || cut_power(&pool));
            restore_power(&pool);
            recover_without(parity, &pool, &mut workload, &mut random);
        }
        after_cut(&pool, cut);
    }
    pool.unmount();
    pool.check();
}

#[test]
fn power_cuts_lose_nothing_acknowledged() {
    cut_power_repeatedly(DISKS, 2, |_, _| {});
}

#[test]
fn power_cuts_with_three_backends_lost_keep_the_files_and_their_snapshots() {
    let digest = |pool: &Pool, directory: &str| {
        let sums = format!("cd {directory}; find . -type f -print0 | sort -z | xargs -0r cksum");
        pool.shell(&sums).succeeds().stdout.clone()
    };
    let mut last = None;
    cut_power_repeatedly(7, 3, |pool, cut| {
        pool.twillfs(&format!("snapshot create mnt --name {cut}")).succeeds();
        if let Some(earlier) = last.replace(digest(pool, "mnt")) {
            assert_eq!(digest(pool, &format!("mnt/.twillfs/snapshots/{}", cut - 1)), earlier);
            // The next cut may find this half done.
            pool.twillfs(&format!("snapshot delete mnt --name {}", cut - 1)).succeeds();
        }
    });
}

#[test]
fn two_disks_lose_power_under_load_and_come_back() {
    let pool = pool_on_ext4();
    let (mut workload, mut random) = (Workload::new(&pool, 4), Rng::with_seed(4));
    workload.run_during(|progress| {
        for _ in 0..scaled(1, 10) {
            let dead = random.choice(losses(DISKS, 2)).unwrap();
            for &index in &dead {
                progress.wait_for_syncs(10);
                shut_down(&pool, index);
            }
            progress.wait_for_syncs(10);
            pool.twillfs("status mnt").exits(3);
            dead.iter().for_each(|&index| restart(&pool, index));
            pool.wait_until_healthy();
        }
    });
    pool.remount();
    workload.verify_complete();
    pool.unmount();
    pool.check();
}

#[test]
fn a_write_that_nobody_syncs_is_durable_within_five_seconds() {
    let pool = pool_on_ext4();
    write_file(&pool.at("file"), 1, MIB);
    thread::sleep(Duration::from_secs(5));
    cut_power(&pool);
    restore_power(&pool);
    pool.without(&[0, 1], || {
        pool.mount();
        verify_file(&pool.at("file"), 1, MIB);
    });
}

#[test]
fn any_pair_can_be_lost_with_the_power_right_after_fsync() {
    let pool = pool_on_ext4();
    let mut files = Vec::new();
    for (seed, lost) in (0..).zip(losses(DISKS, 2)) {
        files.push(Files::write(&pool.at(format!("files-{seed}")), seed, [100, 300 * KIB, 4096]));
        cut_power(&pool);
        restore_power(&pool);
        pool.without(&lost, || {
            pool.mount_with("ro");
            files.iter().for_each(Files::verify);
            pool.unmount();
        });
        pool.mount();
    }
}

#[test]
fn sigterm_and_sigint_flush_and_unmount() {
    let pool = Pool::create(DISKS, "");
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        // Only the signal can make this write durable.
        pool.mount_with("commit=3600");
        write_file(&pool.at("file"), seed, 3 * MIB);
        pool.daemon().signal(signal);
        pool.daemon().wait().succeeds();
        assert!(!pool.is_mount_point("mnt"));

        pool.check();
        pool.mount();
        verify_file(&pool.at("file"), seed, 3 * MIB);
        pool.unmount();
    }
}

#[test]
fn sigterm_ends_a_busy_mount() {
    let pool = Pool::mounted(DISKS, "");
    let mut workload = Workload::new(&pool, 3);
    write_file(&pool.at("held"), 1, MIB);
    let _held = File::open(pool.at("held")).unwrap();
    crash_under_load(&mut workload, &mut Rng::with_seed(3), || {
        pool.daemon().signal(Signal::TERM);
        wait_until("the daemon has ended", || !pool.daemon().is_running());
    });
    pool.daemon().wait().succeeds();
    assert!(!pool.is_mount_point("mnt"));

    pool.check();
    pool.mount();
    workload.verify_recovered();
    verify_file(&pool.at("held"), 1, MIB);
}
