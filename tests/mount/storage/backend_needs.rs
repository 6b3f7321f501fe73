//! What a pool needs from its backends: few filesystem features, and no I/O while it is idle.

use std::fs;
use std::thread;
use std::time::Duration;

use crate::harness::*;

#[test]
fn backends_need_no_holes_xattrs_or_fallocate_and_few_inodes() {
    let pool = Pool::blank(3);
    pool.shell(
        "mkdir d1 d2; truncate -s 128M exfat.img ext2.img
         mkfs.exfat exfat.img
         mkfs.ext2 -q -N 64 ext2.img; mount -o loop ext2.img d1
         mount -t tmpfs -o size=128M,nr_inodes=32 tmpfs d2",
    )
    .succeeds();
    pool.shell("mkdir d0; mount -t exfat-fuse -o loop,umask=077 exfat.img d0").succeeds();
    pool.shell("setfattr -n user.probe d0").exits(1);
    pool.twillfs("create d0 d1 d2").succeeds();

    pool.mount();
    let many = Files::write(&pool.at("many"), 1, [2000; 500]);
    let assorted = Files::assorted(&pool.at("assorted"), 2);
    pool.shell("truncate -s 1T mnt/sparse; setfattr -n user.colour -v blue mnt/sparse").succeeds();
    let status = pool.status();
    assert!(status.backends.iter().all(|backend| backend.io_errors == 0), "{status:?}");
    pool.unmount();
    pool.check();

    pool.detach("d2");
    pool.mount();
    many.verify();
    assorted.verify();
    pool.shell("getfattr -n user.colour mnt/sparse").succeeds().says("blue");
}

/// The sectors that the device under a backend has read and written.
fn device_traffic(pool: &Pool, index: usize) -> String {
    let script = format!(
        "sync -f d{index}; awk '{{print $3, $7}}' /sys/dev/block/$(mountpoint -d d{index})/stat"
    );
    pool.shell(&script).succeeds().stdout
}

#[test]
fn an_idle_pool_lets_its_disks_spin_down() {
    let pool = Pool::create_on(&[Disk::Ext4(128 * MIB); 3], "");
    let traffic = || [0, 1, 2].map(|index| device_traffic(&pool, index));
    let at_first = traffic();
    pool.mount_with("commit=1");
    Files::assorted(&pool.at("files"), 1);
    fs::write(pool.at("unsynced"), "left to the timer").unwrap();
    thread::sleep(Duration::from_secs(3));

    let settled = traffic();
    assert_ne!(settled, at_first);
    for _ in 0..scaled(5, 120) {
        pool.shell("twillfs status mnt; df mnt; ls -l mnt; sync mnt; sleep 1").succeeds();
    }
    assert_eq!(traffic(), settled);
}
