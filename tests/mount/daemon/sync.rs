//! `sync`, `syncfs` and `umount` on root's mount, and the loop devices that they take.
//!
//! A plain `sync` reaches every test's pool, so a test that needs unsynced data mounts `nosyncfs`.

use std::fs;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

const NO_TIMER: &str = "commit=3600";

fn mount_type(pool: &Pool) -> String {
    pool.shell("findmnt -n -o FSTYPE mnt").succeeds().stdout.trim().to_owned()
}

#[test]
fn sync_and_syncfs_make_everything_durable_whoever_calls_them() {
    let pool = Pool::create(3, "");
    pool.mount_with(NO_TIMER);
    for command in ["sync -f mnt", "sync", &format!("{AS_NOBODY} sync")] {
        pool.shell(&format!("head -c 1M /dev/urandom | tee expected >mnt/file; {command}"))
            .succeeds();
        pool.kill();
        pool.mount_with(NO_TIMER);
        pool.shell("cmp expected mnt/file").succeeds();
    }
    pool.shell(&format!("{AS_NOBODY} ls mnt")).exits(2).says("Permission denied");
}

#[test]
fn umount_with_no_helper_waits_for_the_flush_and_a_lazy_unmount_does_not() {
    let pool = Pool::blank(3);
    fs::create_dir(pool.home(0)).unwrap();
    let server = pool.serve("bindfs -f disks/d0 d0", "d0");
    pool.twillfs("create d0 d1 d2").succeeds();
    let hold_up_flush = |text: &str| {
        pool.mount_with(NO_TIMER);
        pool.shell(&format!("echo {text} >>mnt/file")).succeeds();
        server.signal(Signal::STOP);
    };

    hold_up_flush("first");
    let umount = pool.start("umount --internal-only $PWD/mnt");
    wait_until("the mount is gone", || !pool.is_mount_point("mnt"));
    thread::sleep(Duration::from_secs(1));
    assert!(umount.is_running(), "{}", umount.wait());
    server.signal(Signal::CONT);
    umount.wait().succeeds();
    pool.daemon().signal(Signal::KILL);
    pool.daemon().wait();

    hold_up_flush("second");
    within(Duration::from_secs(20), "a lazy unmount", || pool.twillfs("unmount --lazy mnt"))
        .succeeds();
    assert!(pool.daemon().is_running());
    server.signal(Signal::CONT);
    pool.daemon().wait().succeeds();
    pool.mount();
    assert_eq!(fs::read_to_string(pool.at("file")).unwrap(), "first\nsecond\n");
}

#[test]
fn a_killed_daemon_holds_up_no_sync_and_leaves_no_loop_device() {
    let pool = Pool::mounted(3, "");
    // A loop device gets a new sequence number whenever it is set up or freed.
    let file = pool.shell("echo -n /sys/dev/block/$(mountpoint -d mnt)/diskseq").succeeds().stdout;
    let in_use = fs::read_to_string(&file).unwrap();

    pool.kill_leaving_mount();
    pool.shell("sync; twillfs unmount mnt").succeeds();
    wait_until("it is freed", || fs::read_to_string(&file).ok().as_ref() != Some(&in_use));
}

/// Such a kernel's `sync` only writes back the block device, as an `fsync` of that device does.
#[test]
fn before_linux_6_18_writing_back_the_loop_device_commits_the_pool() {
    let pool = Pool::create(3, "");
    let (_founder, namespace) = start_mount_namespace(&pool);
    let (root, enter) = (pool.root().display(), format!("nsenter --mount={namespace}"));
    let inside = |script: &str| pool.shell(&format!("{enter} bash -ec 'cd {root}; {script}'"));
    let mount = || {
        let daemon =
            pool.start(&format!("{enter} twillfs mount -f -o {NO_TIMER} {root}/d0 {root}/mnt"));
        wait_until("the pool is mounted", || daemon.stderr().contains("mounted pool"));
        daemon
    };
    inside("echo 6.1.0 >release; mount --bind release /proc/sys/kernel/osrelease").succeeds();
    let daemon = mount();
    let number = inside("mountpoint -d mnt").succeeds().stdout;
    let index: u32 = number.trim().strip_prefix("7:").unwrap().parse().unwrap();
    // Twice, since the first write-back could use up the dirty page.
    let write = format!("head -c 1M /dev/urandom | tee expected >mnt/file; sync /dev/loop{index}");
    inside(&format!("{write}; {write}")).succeeds();
    daemon.signal(Signal::KILL);
    daemon.wait();
    inside("twillfs unmount mnt").succeeds();

    let daemon = mount();
    inside("cmp expected mnt/file; echo >mnt/more; umount -i mnt; flock -n d0/lock true")
        .succeeds();
    daemon.wait().succeeds();
    for index in [index, index + 1] {
        assert!(!fs::exists(format!("/sys/block/loop{index}")).unwrap());
    }
}

#[test]
fn sync_may_be_called_while_the_daemon_starts_and_stops() {
    let pool = Pool::create(3, "");
    pool.shell(r"printf '#!/bin/sh\nsync; touch %s/synced\n' $PWD >text; install text program")
        .succeeds();
    pool.unplug(2);
    for stop in ["umount -i mnt", "kill $daemon"] {
        pool.mount_with("on_event=./program");
        wait_until("the program has run", || fs::remove_file(pool.path("synced")).is_ok());
        let daemon = pool.daemon().pid();
        pool.shell(&format!(
            "daemon={daemon}; head -c 20M /dev/urandom >mnt/file; {stop} & sync; wait $!"
        ))
        .succeeds();
        pool.daemon().wait().succeeds();
    }
}

#[test]
fn sync_reaches_a_pool_whose_backends_lie_on_another() {
    let pool = Pool::create(3, "");
    let mount_both = || {
        pool.mount_with(NO_TIMER);
        pool.shell("test -e mnt/a || twillfs create mnt/{a,b,c}").succeeds();
        pool.serve(&format!("twillfs mount -f -o {NO_TIMER} mnt/a upper"), "upper")
    };
    let upper = mount_both();
    pool.shell("head -c 1M /dev/urandom | tee expected >upper/file; sync").succeeds();
    upper.signal(Signal::KILL);
    pool.kill();
    upper.wait();
    pool.detach("upper");

    let upper = mount_both();
    pool.shell("cmp expected upper/file; echo >upper/more; umount -i upper").succeeds();
    upper.wait().succeeds();
    pool.unmount();
}

#[test]
fn the_mount_is_plain_on_request_or_with_a_warning_where_there_is_no_loop_device() {
    let pool = Pool::mounted(3, "");
    assert_eq!(mount_type(&pool), "fuseblk.twillfs");
    pool.unmount();
    pool.mount_with("nosyncfs");
    assert_eq!(mount_type(&pool), "fuse.twillfs");
    pool.unmount();
    assert!(!pool.daemon().stderr().contains("loop"));

    make_jail(&pool);
    pool.shell("mount -t proc proc proc; touch dev/{fuse,null}; mount -B /dev/fuse dev/fuse; mount -B /dev/null dev/null")
        .succeeds();
    let daemon = pool.serve("chroot . /twillfs mount -f d0 d1 d2 mnt", "mnt");
    assert_eq!(mount_type(&pool), "fuse.twillfs");
    pool.twillfs("unmount mnt").succeeds();
    daemon.wait().succeeds().says("sync and umount will not wait").says("nosyncfs");
}

#[test]
fn a_pool_that_lacks_a_majority_is_read_only_on_its_superblock_alone() {
    let flags = |pool: &Pool| {
        let table = pool.shell("findmnt -n --raw -o VFS-OPTIONS,FS-OPTIONS mnt").succeeds().stdout;
        table.split(' ').map(|options| &options[..2]).collect::<Vec<_>>().join(" ")
    };
    let pool = Pool::mounted_without(&[0, 1, 2], "");
    assert_eq!(flags(&pool), "rw ro");
    pool.shell("touch mnt/file").exits(1).says("Read-only");
    pool.unmount();
    pool.mount_with("ro");
    assert_eq!(flags(&pool), "ro ro");
}
