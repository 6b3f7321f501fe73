//! A backend hangs or is slow: it is a FUSE filesystem whose server the test stops.

use std::fs;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

const LIMIT: Duration = Duration::from_secs(10);

/// A pool with files in it, not mounted, and the server of its backend `d0`.
fn pool_with_served_backend() -> (Pool, Process, Files) {
    let pool = Pool::blank(5);
    fs::create_dir(pool.home(0)).unwrap();
    let server = pool.serve("bindfs -f disks/d0 d0", "d0");
    (1..5).for_each(|index| pool.make_disk(index, Disk::Tmpfs(4 * GIB)));
    pool.twillfs(&format!("create {}", pool.dirs())).succeeds();
    pool.mount();
    let files = Files::assorted(&pool.at("old"), 1);
    pool.unmount();
    (pool, server, files)
}

/// Each of these must finish in time, also when it is the first to meet the bad backend.
#[derive(Clone, Copy)]
enum Step {
    Read,
    SyncedWrite,
    Status,
    Unmount,
}

impl Step {
    fn take(self, pool: &Pool, old: &Files, new: &mut Vec<Files>) {
        match self {
            Self::Read => within(LIMIT, "reading", || old.verify()),
            Self::SyncedWrite => within(LIMIT, "a synced write", || {
                new.push(Files::assorted(&pool.at("new"), 2));
            }),
            Self::Status => drop(within(LIMIT, "status", || pool.status())),
            Self::Unmount => {
                write_file(&pool.at("unsynced"), 3, MIB);
                within(LIMIT, "unmounting", || pool.try_unmount().succeeds());
            }
        }
    }
}

/// Takes the steps, the last of which unmounts, with `d0` frozen. Then it is thawed.
fn finishes_with_a_frozen_backend(steps: &[Step]) {
    let (pool, server, old) = pool_with_served_backend();
    let mut new = Vec::new();
    pool.mount_with("io_timeout=2");
    server.signal(Signal::STOP);
    steps.iter().for_each(|step| step.take(&pool, &old, &mut new));
    server.signal(Signal::CONT);
    pool.daemon().wait().succeeds();

    pool.mount();
    pool.wait_until_healthy();
    old.verify();
    new.iter().for_each(Files::verify);
    verify_file(&pool.at("unsynced"), 3, MIB);
    pool.unmount();
    pool.check();
}

#[test]
fn a_read_meets_a_frozen_backend() {
    finishes_with_a_frozen_backend(&[Step::Read, Step::SyncedWrite, Step::Status, Step::Unmount]);
}

#[test]
fn a_synced_write_meets_a_frozen_backend() {
    finishes_with_a_frozen_backend(&[Step::SyncedWrite, Step::Read, Step::Unmount]);
}

#[test]
fn status_and_unmount_meet_a_frozen_backend() {
    finishes_with_a_frozen_backend(&[Step::Status, Step::Unmount]);
}

#[test]
fn a_backend_that_is_frozen_from_the_start_does_not_hold_up_the_mount() {
    let (pool, server, old) = pool_with_served_backend();
    server.signal(Signal::STOP);
    within(LIMIT, "mounting", || pool.mount_with("io_timeout=2"));
    old.verify();
    assert_eq!(pool.status().state, "degraded");
    server.signal(Signal::CONT);
    pool.wait_until_healthy();
}

#[test]
fn reads_fall_back_to_parity_long_before_the_deadline() {
    let (pool, server, old) = pool_with_served_backend();
    pool.mount_with("io_timeout=120");
    server.signal(Signal::STOP);
    within(LIMIT, "reading", || old.verify());
    within(LIMIT, "status", || pool.status());
}

#[test]
fn a_daemon_that_is_stuck_on_a_frozen_backend_does_not_block_the_next_mount() {
    let (pool, server, old) = pool_with_served_backend();
    pool.mount_with("io_timeout=2");
    server.signal(Signal::STOP);
    write_file(&pool.at("unsynced"), 3, MIB);
    pool.daemon().signal(Signal::TERM);
    wait_at_most(LIMIT, "the mount is gone", || !pool.is_mount_point("mnt"));

    pool.mount_with("io_timeout=2");
    old.verify();
    verify_file(&pool.at("unsynced"), 3, MIB);
    let new = Files::assorted(&pool.at("new"), 2);
    // The first daemon's writes may land now.
    server.signal(Signal::CONT);
    pool.wait_until_healthy();
    new.verify();
    pool.unmount();
    pool.check();
}

#[test]
fn a_frozen_backend_is_taken_offline_and_rejoins() {
    let (pool, server, old) = pool_with_served_backend();
    pool.mount_with("io_timeout=2");
    server.signal(Signal::STOP);
    let new = Files::assorted(&pool.at("new"), 2);
    assert_eq!(pool.status().backend(0).state, "failing");
    pool.twillfs("status mnt").exits(3);

    server.signal(Signal::CONT);
    pool.wait_until_healthy();
    pool.unmount();
    pool.without(&[1, 2], || {
        pool.mount_with("ro");
        old.verify();
        new.verify();
    });
}

#[test]
fn a_backend_freezes_and_thaws_under_load() {
    let (pool, server, _) = pool_with_served_backend();
    pool.mount_with("io_timeout=2");
    let mut workload = Workload::new(&pool, 1);
    workload.run_during(|progress| {
        for _ in 0..scaled(1, 10) {
            progress.wait_for_syncs(10);
            server.signal(Signal::STOP);
            within(LIMIT, "ten synced writes", || progress.wait_for_syncs(10));
            server.signal(Signal::CONT);
            pool.wait_until_healthy();
        }
    });
    pool.unmount();
    pool.check();
    pool.without(&[1, 2], || {
        pool.mount_with("ro");
        workload.verify_complete();
    });
}

#[test]
fn a_very_slow_backend_delays_nothing_for_long() {
    let (pool, server, old) = pool_with_served_backend();
    let mut new = Vec::new();
    pool.mount_with("io_timeout=2");
    thread::scope(|scope| {
        let user = scope.spawn(|| {
            for step in [Step::Read, Step::SyncedWrite, Step::Status, Step::Unmount] {
                step.take(&pool, &old, &mut new);
            }
        });
        // It always answers within the deadline, but works for under a thousandth of the time.
        while !user.is_finished() {
            server.signal(Signal::STOP);
            thread::sleep(Duration::from_millis(700));
            server.signal(Signal::CONT);
            thread::sleep(Duration::from_micros(500));
        }
    });
    pool.daemon().wait().succeeds();

    pool.mount();
    new.iter().for_each(Files::verify);
    verify_file(&pool.at("unsynced"), 3, MIB);
}

#[test]
fn a_backend_that_keeps_the_others_waiting_is_reported_as_slow_and_gets_no_more_data() {
    let (pool, server, old) = pool_with_served_backend();
    pool.mount();
    let mut seeds = 2..;
    let mut write =
        || Files::write(&pool.at(format!("{}", seeds.start)), seeds.next().unwrap(), [MIB]);
    wait_until("it is named", || {
        server.signal(Signal::STOP);
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(Duration::from_millis(1500));
                server.signal(Signal::CONT);
            });
            write();
        });
        pool.status().backend(0).slow
    });
    pool.twillfs("status mnt").succeeds().says("d0 is much slower than the others");
    write();
    let before = pool.status();
    let new = write();
    old.verify();
    let after = pool.status();
    let counts = |status: &Status| (status.backend(0).read_bytes, status.backend(0).written_bytes);
    assert_eq!((counts(&after), after.survives), (counts(&before), 2));
    wait_until("the event has come", || pool.daemon().stderr().contains("is much slower"));
    wait_until("it has given up the catalog", || !pool.status().backend(0).has_catalog);
    pool.unmount();
    pool.verify_without_any(2, &[1, 2], || new.verify());
}

#[test]
fn a_daemon_that_was_stopped_does_not_blame_its_disks() {
    let pool = Pool::create_on(&[Disk::Tmpfs(256 * MIB); 5], "");
    pool.mount_with("io_timeout=2");
    Workload::new(&pool, 1).run_during(|progress| {
        for _ in 0..scaled(4, 20) {
            progress.wait_for_syncs(5);
            pool.daemon().signal(Signal::STOP);
            thread::sleep(Duration::from_millis(2500));
            pool.daemon().signal(Signal::CONT);
        }
        progress.wait_for_syncs(5);
    });
    let status = pool.status();
    assert!(
        status.backends.iter().all(|backend| backend.io_errors == 0 && backend.state == "online"),
        "{status:?}"
    );
}
