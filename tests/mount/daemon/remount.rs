//! `mount -o remount`, to read-only and back.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use super::link_helpers;
use crate::harness::*;

/// Calls the helper as `mount(8)` does, with the options of the mount table.
fn remount(pool: &Pool, options: &str) -> Outcome {
    pool.shell(&format!(
        "./mount.twillfs $(findmnt -no SOURCE mnt) mnt -o $(findmnt -no OPTIONS mnt),remount,{options}"
    ))
}

fn flags(pool: &Pool) -> String {
    pool.shell("findmnt -no VFS-OPTIONS mnt").succeeds().stdout.trim().to_owned()
}

#[test]
fn a_pool_that_is_remounted_read_only_is_durable_and_untouched_until_it_is_remounted_back() {
    let pool = Pool::create(3, "");
    link_helpers(&pool);
    pool.mount_with("commit=3600,allow_suid,allow_other");
    let files = Files::assorted(&pool.at("files"), 1);
    let mut writer = File::create(pool.at("open")).unwrap();
    writer.write_all(b"unsynced").unwrap();
    remount(&pool, "ro").exits(1).says("open for writing");
    drop(writer);

    let reader = File::open(pool.at("open")).unwrap();
    wait_until("no forked child holds the file", || remount(&pool, "ro").status.success());
    assert_eq!(flags(&pool), "ro,nodev,noatime");
    pool.shell("touch mnt/new").exits(1).says("Read-only");
    let before = pool.fingerprint(3);
    files.verify();
    pool.twillfs("scrub mnt").exits(1).says("read-only");
    thread::sleep(Duration::from_secs(2));
    assert!(pool.fingerprint(3) == before, "a read-only pool has written to its backends");
    pool.shell("twillfs extract d0 d1 d2 --to copy; grep unsynced copy/open").succeeds();

    remount(&pool, "rw,cache=1G").exits(1).says("unmount it");
    remount(&pool, "rw").succeeds();
    assert_eq!(flags(&pool), "rw,nodev,noatime");
    let later = Files::assorted(&pool.at("later"), 2);
    fs::remove_file(pool.at("open")).unwrap();
    pool.twillfs("snapshot create mnt").succeeds();
    let mut bytes = [0; 8];
    reader.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!(&bytes, b"unsynced");
    drop(reader);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(1, &[0, 1, 2], || {
        [&files, &later].iter().for_each(|files| files.verify())
    });
}

#[test]
fn a_read_only_mount_starts_writing_only_with_enough_backends_or_when_degraded() {
    let pool = Pool::create(4, "--parity 2");
    link_helpers(&pool);
    (0..2).for_each(|index| pool.unplug(index));
    pool.mount_with("ro");
    remount(&pool, "rw").exits(1).says("only 2 of its 4 backends");
    pool.shell("touch mnt/file").exits(1).says("Read-only");
    remount(&pool, "rw,degraded").succeeds();
    fs::write(pool.at("file"), "written").unwrap();
    pool.unmount_and_check(&[0, 1]);
}

#[test]
fn the_flags_of_a_bind_mount_are_changed_without_the_pool() {
    let pool = Pool::mounted(3, "");
    link_helpers(&pool);
    pool.shell("mkdir view; mount -B mnt view; ./mount.twillfs none view -o remount,bind,ro")
        .succeeds();
    pool.shell("touch mnt/file; touch view/other").exits(1).says("view/other");
}
