//! Disks that die or corrupt data under a filesystem that stays mounted, and keeps answering from memory.

use std::fs;
use std::time::Duration;

use crate::harness::*;

const NOTICE_LIMIT: Duration = Duration::from_secs(10);

/// A mounted pool of three ext4 disks with one parity, which has files and nothing left to write.
fn idle_pool() -> (Pool, Files) {
    let pool = Pool::create_on(&[Disk::Ext4(64 * MIB); 3], "--parity 1");
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [MIB, 5000]);
    pool.remount();
    pool.wait_until_healthy();
    (pool, files)
}

fn loop_device(pool: &Pool, index: usize) -> String {
    pool.shell(&format!("findmnt -no source disks/d{index}")).succeeds().stdout.trim().to_owned()
}

fn expect_marked_failing(pool: &Pool, index: usize) {
    wait_at_most(NOTICE_LIMIT, "the dead disk no longer counts as redundancy", || {
        pool.status().survives == 0
    });
    let status = pool.status();
    assert_eq!((&*status.state, &*status.backend(index).state), ("degraded", "failing"));
}

/// Unmounts a backend's filesystem without `--lazy`, which fails while any descriptor is open.
fn unmount_disk(pool: &Pool, index: usize) {
    for name in [format!("d{index}"), format!("disks/d{index}")] {
        wait_until("the disk can be unmounted", || {
            pool.shell(&format!("umount {name}")).status.success()
        });
    }
}

fn mount_disk_and_rejoin(pool: &Pool, index: usize) {
    wait_until("the loop device is released", || {
        pool.shell(&format!("losetup --associated disks/d{index}.img")).stdout.is_empty()
    });
    pool.shell(&format!("mount -o loop disks/d{index}.img disks/d{index}")).succeeds();
    pool.replug(index);
    pool.wait_until_healthy();
}

#[test]
fn a_filesystem_that_shuts_down_while_idle_is_marked_failing_released_and_rejoins() {
    let (pool, files) = idle_pool();
    shut_down(&pool, 1);
    expect_marked_failing(&pool, 1);
    pool.twillfs("status mnt").exits(3).says("the next failure loses data");
    let meanwhile = Files::write(&pool.at("meanwhile"), 2, [MIB]);

    unmount_disk(&pool, 1);
    mount_disk_and_rejoin(&pool, 1);
    pool.without(&[0], || [files, meanwhile].iter().for_each(Files::verify));
}

#[test]
fn a_device_that_disappears_while_idle_is_marked_failing() {
    let (pool, files) = idle_pool();
    let device = loop_device(&pool, 1);
    pool.shell(&format!("truncate -s 0 disks/d1.img; losetup --set-capacity {device}")).succeeds();
    expect_marked_failing(&pool, 1);
    files.verify();
}

#[test]
fn a_disk_that_fails_every_request_unknown_to_the_kernel_is_marked_failing_once_it_is_read() {
    let (pool, files) = idle_pool();
    // The device keeps a size, and all of the backend's blocks lie beyond it.
    let device = loop_device(&pool, 1);
    pool.shell(&format!("truncate -s 4K disks/d1.img; losetup --set-capacity {device}")).succeeds();
    files.verify();
    expect_marked_failing(&pool, 1);
}

#[test]
fn a_disk_that_has_turned_read_only_is_still_read_and_can_be_unmounted() {
    let (pool, files) = idle_pool();
    let device = loop_device(&pool, 1);
    pool.shell(&format!(
        "mount -o remount,errors=remount-ro disks/d1
         echo test >/sys/fs/ext4/$(basename {device})/trigger_fs_error"
    ))
    .succeeds();
    Files::write(&pool.at("meanwhile"), 2, [MIB]);
    assert_eq!(pool.status().backend(1).state, "failing");
    pool.without(&[0], || files.verify());

    unmount_disk(&pool, 1);
    wait_until("the loss is noticed", || pool.status().backend(1).state == "missing");
    mount_disk_and_rejoin(&pool, 1);
    pool.unmount_and_check(&[]);
}

#[test]
fn watching_an_idle_disk_sends_it_no_read() {
    let (pool, _) = idle_pool();
    let statistics = loop_device(&pool, 1).replace("/dev", "/sys/block") + "/stat";
    let reads =
        || fs::read_to_string(&statistics).unwrap().split_whitespace().next().map(String::from);
    wait_until("three seconds of probes pass without a read", || {
        let before = reads();
        std::thread::sleep(Duration::from_secs(3));
        reads() == before
    });
}

#[test]
fn check_and_scrub_find_corruption_in_a_catalog_that_the_kernel_has_cached() {
    let (pool, files) = idle_pool();
    pool.unmount();
    // Each extent of the file is overwritten in the image, below the filesystem and its cache.
    pool.shell(
        r"cat d0/catalog/pages >/dev/null
          filefrag -sv d0/catalog/pages | tr -d .: | awk '$1 ~ /^[0-9]+$/ { print $4, $6 }' |
          while read -r first count; do
              dd if=/dev/urandom of=disks/d0.img bs=4096 seek=$first count=$count conv=notrunc
          done",
    )
    .succeeds();
    pool.twillfs("check d0 d1 d2").exits(3);

    pool.mount();
    pool.twillfs("scrub mnt --wait");
    assert!(pool.status().backend(0).checksum_errors > 0);
    files.verify();
    pool.unmount();
    restart(&pool, 0);
    pool.check();
}
