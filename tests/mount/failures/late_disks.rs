//! A pool comes up read-only, because most of its disks are late.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::*;

fn wait_until_writable(pool: &Pool, path: &str) {
    wait_until("it takes writes", || fs::write(pool.path(path), "written").is_ok());
}

#[test]
fn the_pool_becomes_writable_when_late_disks_arrive_and_shows_their_newer_tree() {
    let pool = Pool::mounted(5, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.shell("cd mnt; echo old | tee held closed gone; sync held").succeeds();
    pool.kill();
    pool.without(&[0, 1], || {
        pool.mount();
        pool.shell("cd mnt; echo new | tee held closed added; rm gone; chmod 600 closed")
            .succeeds();
        pool.unmount();
    });

    (2..5).for_each(|index| pool.unplug(index));
    pool.mount();
    pool.shell("mkdir bound; mount -B mnt bound; cat mnt/{closed,gone}; ! ls mnt/added").succeeds();
    let held = File::open(pool.at("held")).unwrap();
    let read_held = || {
        let mut bytes = [0; 3];
        held.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap()
    };
    assert_eq!(&read_held(), b"old");
    pool.shell("touch mnt/early").exits(1).says("Read-only");

    (2..5).for_each(|index| pool.replug(index));
    wait_until_writable(&pool, "bound/late");
    wait_until("the open file is renewed", || &read_held() == b"new");
    let seen = pool.shell("cd mnt; cat closed added; stat -c %a closed; ! ls gone").succeeds();
    assert_eq!(seen.stdout, "new\nnew\n600\n");
    fs::remove_file(pool.at("held")).unwrap();
    pool.wait_until_healthy();
    assert_eq!(&read_held(), b"new");
    files.verify();

    drop(held);
    pool.detach("bound");
    pool.unmount_and_check(&[]);
}

#[test]
fn disks_may_arrive_one_by_one_under_a_reader_and_at_other_paths() {
    let pool = Pool::mounted(5, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    (1..5).for_each(|index| pool.unplug(index));
    pool.set_members([0, 1, 7]);
    pool.mount();
    let reader =
        pool.start("sh -c 'while ls -lR mnt >/dev/null; do test -e stop && exit; done; false'");
    pool.replug(1);
    wait_until("the second is seen", || pool.status().backend(1).state == "online");
    pool.shell("touch mnt/early").exits(1).says("Read-only");
    fs::rename(pool.home(2), pool.backend(7)).unwrap();
    wait_until_writable(&pool, "mnt/late");
    fs::write(pool.path("stop"), "").unwrap();
    reader.wait().succeeds();
    files.verify();
}

#[test]
fn the_pool_stays_read_only_if_the_late_disks_have_diverged() {
    let pool = Pool::create(4, "--parity 2");
    for (missing, name) in [([0, 1], "right"), ([2, 3], "left")] {
        pool.without(&missing, || {
            pool.mount_with("degraded");
            fs::write(pool.at(name), name).unwrap();
            pool.unmount();
        });
    }
    pool.without(&[2, 3], || pool.mount());
    wait_until("it says why", || {
        pool.daemon().stderr().contains("staying read-only: the pool has diverged")
    });
    pool.shell("cat mnt/left; touch mnt/new").exits(1).says("left").says("Read-only");
}

#[test]
fn the_pool_becomes_writable_with_its_disks_unless_it_was_mounted_read_only() {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 3], "");
    for options in ["ro", "rw"] {
        pool.shell("for disk in disks/d?; do mount -o remount,ro $disk; done").succeeds();
        pool.mount_with(options);
        pool.shell("for disk in disks/d?; do mount -o remount,rw $disk; done").succeeds();
        if options == "ro" {
            pool.shell("sleep 2.5; touch mnt/file").exits(1).says("Read-only");
        } else {
            wait_until_writable(&pool, "mnt/file");
        }
        pool.unmount();
    }
}
