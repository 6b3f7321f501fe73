//! The daemon's start and end.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn a_background_daemon_keeps_no_resource_of_its_caller() {
    let pool = Pool::create(3, "");
    // The pipe ends only when no process has it open.
    pool.shell("ulimit -Sn 256; twillfs mount d0 d1 d2 mnt 2>&1 | cat").succeeds();
    let pid = pool.status().pid.unwrap();
    let link = |name| fs::read_link(format!("/proc/{pid}/{name}")).unwrap();
    assert_eq!(link("cwd").as_os_str(), "/");
    assert_eq!(link("fd/2").as_os_str(), "/dev/null");
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let [soft, hard, ..] = files.split_whitespace().collect::<Vec<_>>()[..] else {
        panic!("{files}")
    };
    assert_eq!(soft, hard);
    pool.twillfs("unmount mnt").succeeds();
}

#[test]
fn unmount_returns_with_everything_durable_and_the_locks_free() {
    let pool = Pool::create(3, "");
    pool.mount_with("commit=3600");
    pool.shell("head -c 20M /dev/urandom | tee expected >mnt/file").succeeds();
    pool.shell("twillfs unmount mnt; for lock in d?/lock; do flock --nonblock $lock true; done")
        .succeeds();
    pool.daemon().signal(Signal::KILL);
    pool.mount();
    pool.shell("cmp expected mnt/file").succeeds();
}

#[test]
fn unmount_reports_a_flush_that_failed() {
    let pool = Pool::create(3, "");
    pool.mount_with("nosyncfs,commit=3600");
    pool.shell("echo doomed >mnt/file").succeeds();
    (0..3).for_each(|index| pool.unplug(index));
    pool.twillfs("unmount mnt").exits(1).says("could not be made durable");
    pool.daemon().wait().exits(1);
    assert!(!pool.is_mount_point("mnt"));
}

#[test]
fn the_next_command_waits_for_the_flush_after_a_plain_umount() {
    let pool = Pool::create(3, "");
    let write_then = |next: &str| {
        let script =
            "head -c 30M /dev/urandom | tee expected >mnt/file; umount --internal-only mnt";
        pool.shell(&format!("{script}; twillfs {next}")).succeeds();
    };
    pool.mount_with("nosyncfs,commit=3600");
    write_then("mount -o nosyncfs,commit=3600 d0 mnt");
    pool.shell("cmp expected mnt/file").succeeds();
    write_then("check d0 d1 d2");
}

#[test]
fn a_flush_is_waited_for_however_long_it_takes() {
    let pool = Pool::blank(3);
    fs::create_dir(pool.home(0)).unwrap();
    let server = pool.serve("bindfs -f disks/d0 d0", "d0");
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount_with("nosyncfs,commit=3600");
    pool.shell("echo late >mnt/file").succeeds();
    server.signal(Signal::STOP);
    pool.shell("umount --internal-only mnt").succeeds();

    let waiters = [pool.start("twillfs unmount mnt"), pool.start("twillfs check d1 d2")];
    std::thread::sleep(Duration::from_secs(7));
    assert!(waiters.iter().all(Process::is_running), "{}", waiters[1].stderr());
    server.signal(Signal::CONT);
    for waiter in waiters {
        waiter.wait().succeeds();
    }
}

#[test]
fn a_mounted_pool_is_refused_at_once_with_its_mount_point() {
    let pool = Pool::mounted(3, "");
    let place = format!("already mounted at {}", pool.mount_point().display());
    for command in
        ["mount d1 disks", "check d0 d1 d2", "status d2", "scrub d0 d1", "extract d0 --to out"]
    {
        within(Duration::from_secs(4), command, || pool.twillfs(command)).exits(1).says(&place);
    }
}

#[test]
fn a_dead_mount_is_explained_and_cleared() {
    let pool = Pool::mounted(3, "");
    let _held = File::create(pool.at("file")).unwrap();
    pool.kill_leaving_mount();
    for command in ["status mnt", "wait mnt/", "mount d0 d1 d2 mnt"] {
        pool.twillfs(command).exits(1).says("has died").says("twillfs unmount");
    }
    pool.twillfs("unmount ./mnt/").succeeds().says("had died");
    pool.mount();
}

#[test]
fn a_lazily_unmounted_pool_is_flushed_when_its_last_user_leaves() {
    let pool = Pool::mounted(3, "");
    let mut file = File::create(pool.at("file")).unwrap();
    pool.twillfs("unmount --lazy mnt").succeeds();
    let remedy = format!("kill {}", pool.daemon().pid());
    pool.twillfs("mount d0 d1 d2 mnt").exits(1).says("still serves").says(&remedy);

    file.write_all(b"last words").unwrap();
    drop(file);
    pool.daemon().wait().succeeds();
    pool.mount();
    assert_eq!(fs::read(pool.at("file")).unwrap(), b"last words");
}

#[test]
fn unmount_does_not_claim_success_while_a_bind_mount_remains() {
    let pool = Pool::mounted(3, "");
    pool.shell("mkdir bound; mount --bind mnt bound").succeeds();
    pool.twillfs("unmount mnt").exits(1).says("still mounted at").says("bound");
    pool.twillfs("unmount bound").succeeds();
    pool.daemon().wait().succeeds();
}
