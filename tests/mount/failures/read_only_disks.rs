//! A disk is mounted read-only, or turns read-only after an error.

use crate::harness::*;

fn remount_disk(pool: &Pool, index: usize, access: &str) {
    pool.shell(&format!("mount -o remount,{access} disks/d{index}")).succeeds();
}

#[test]
fn a_read_only_disk_serves_reads_and_rejoins_once_it_can_be_written() {
    let pool = Pool::mounted_on_tmpfs(5, 64 * MIB, "--parity 1");
    let before = Files::assorted(&pool.at("before"), 1);
    pool.unmount();
    remount_disk(&pool, 0, "ro");
    pool.without(&[1], || {
        pool.mount();
        before.verify();
        Files::assorted(&pool.at("meanwhile"), 2);
        pool.twillfs("status mnt").exits(3).says("d0 is read-only");
    });
    wait_until("the other is back", || pool.status().backend(1).state == "online");
    let backends = pool.status().json["backends"].clone();
    assert_eq!(
        (&backends[0]["read_only"], &backends[1]["read_only"]),
        (&true.into(), &false.into())
    );
    assert!(!pool.daemon().stderr().contains("d0 is back"));

    remount_disk(&pool, 0, "rw");
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
}

#[test]
fn a_disk_that_stops_writing_after_an_error_is_still_read() {
    let pool = Pool::create_on(&[Disk::Ext4(64 * MIB); 3], "");
    pool.shell("mount -o remount,errors=remount-ro disks/d0").succeeds();
    pool.mount();
    let before = Files::assorted(&pool.at("before"), 1);
    pool.remount();
    pool.shell("echo test >/sys/fs/ext4/$(basename $(findmnt -no source d0))/trigger_fs_error")
        .succeeds();
    let after = Files::assorted(&pool.at("after"), 2);
    pool.twillfs("status mnt").exits(3).says("d0 is read-only");
    pool.remount();
    after.verify();
    pool.without(&[1], || before.verify());
}

#[test]
fn a_pool_on_read_only_disks_mounts_read_only_and_says_why() {
    let pool = Pool::mounted_on_tmpfs(3, 64 * MIB, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    (0..3).for_each(|index| remount_disk(&pool, index, "ro"));
    pool.twillfs("mount d0 d1 d2 mnt").succeeds().says("read-only").says("remount");
    files.verify();
    pool.shell("touch mnt/new").exits(1).says("Read-only file system");
    pool.twillfs("unmount mnt").succeeds();
}
