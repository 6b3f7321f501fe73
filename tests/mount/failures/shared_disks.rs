//! Backends that share a disk, which `status`, columns and catalog replicas all count once.

use serde_json::Value;

use crate::harness::*;

const SINGLE_DISK_WARNING: &str = "losing that disk loses the pool";

/// Mounts partitions of one loop device as these backends. The device goes with the last mount.
fn make_partitions(pool: &Pool, backends: &[usize]) {
    let indexes = backends.iter().map(usize::to_string).collect::<Vec<_>>().join(" ");
    pool.shell(&format!(
        "truncate -s 256M disks/image; device=$(losetup --find --show --partscan disks/image)
         trap 'losetup --detach $device' EXIT
         for index in {indexes}; do
             addpart $device $((++number)) $((number * 100000)) 100000
             # A container's /dev gets no new nodes.
             mknod disks/node$index b $(tr : ' ' </sys/class/block/${{device#/dev/}}p$number/dev)
             mkfs.ext4 -q -b 4096 disks/node$index
             mkdir d$index disks/d$index; mount disks/node$index disks/d$index
         done"
    ))
    .succeeds();
    backends.iter().for_each(|index| pool.replug(*index));
}

fn make_own_disks(pool: &Pool, backends: impl Iterator<Item = usize>) {
    backends.for_each(|index| pool.make_disk(index, Disk::Tmpfs(64 * MIB)));
}

fn disks_of(status: &Status, index: usize) -> &Value {
    &status.json["backends"][index]["disks"]
}

fn verify_without(pool: &Pool, lost: &[usize], files: &Files) {
    pool.without(lost, || {
        pool.mount_with("ro");
        files.verify();
        pool.unmount();
    });
}

#[test]
fn a_pool_with_two_partitions_of_one_disk_survives_losing_that_disk() {
    let pool = Pool::blank(4);
    make_partitions(&pool, &[0, 1]);
    make_own_disks(&pool, 2..4);
    pool.twillfs("create d0 d1 d2 d3").succeeds().says("share a device");
    pool.mount();
    let files = Files::assorted(&pool.at("files"), 1);
    let status = pool.status();
    assert_eq!((&*status.state, status.survives), ("healthy", 1));
    assert_eq!(status.json["single_disk"], false);
    assert!(disks_of(&status, 0)[0]["name"].as_str().unwrap().starts_with("loop"));
    assert_eq!(disks_of(&status, 0), disks_of(&status, 1));
    assert_ne!(disks_of(&status, 2), disks_of(&status, 3));
    pool.unmount();
    verify_without(&pool, &[0, 1], &files);
}

#[test]
fn metadata_backends_on_one_disk_do_not_hold_all_catalog_replicas() {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 4], "--parity 1");
    make_partitions(&pool, &[4, 5]);
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [MIB, 100]);
    pool.twillfs("add mnt --backend d4 d5 --as metadata --wait").succeeds().says("shares a device");
    pool.set_members(0..6);
    pool.wait_until_healthy();
    pool.unmount();
    verify_without(&pool, &[4, 5], &files);
}

#[test]
fn a_replacement_on_a_disk_that_is_in_use_costs_space_and_no_redundancy() {
    let pool = Pool::blank(4);
    make_partitions(&pool, &[0, 4]);
    make_own_disks(&pool, 1..4);
    pool.twillfs("create d0 d1 d2 d3").succeeds();
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [3 * MIB, 100]);
    pool.twillfs("replace mnt --backend d3 --with d4 --wait --force").succeeds();
    pool.set_members([0, 1, 2, 4]);
    assert_eq!(pool.status().survives, 1);
    pool.unmount();
    verify_without(&pool, &[0, 4], &files);
}

#[test]
fn a_pool_on_two_disks_is_not_mistaken_for_a_single_disk_pool_while_one_is_missing() {
    let pool = Pool::blank(3);
    make_own_disks(&pool, 2..3);
    pool.twillfs("create --parity 2 d0 d1 d2").succeeds().says("survives 1 failure.");
    pool.twillfs("status d0").exits(3).says("share a disk").says("twillfs replace");
    pool.unplug(2);
    let status = pool.status();
    assert_eq!((status.survives, &status.json["single_disk"]), (0, &false.into()));
}

#[test]
fn a_pool_on_a_single_disk_counts_backends_and_says_so_first() {
    let pool = Pool::create(5, "");
    let report = pool.twillfs("status d0").succeeds().stdout;
    assert!(report.lines().next().unwrap().contains(SINGLE_DISK_WARNING), "{report}");
    pool.unplug(4);
    let status = pool.status();
    assert_eq!((status.survives, &status.json["single_disk"]), (1, &true.into()));
}

#[test]
fn a_btrfs_on_two_devices_shows_both() {
    let pool = Pool::blank(0);
    pool.shell(
        "truncate -s 200M first second; mkdir btrfs
         devices=($(losetup --find --show first) $(losetup --find --show second))
         trap 'losetup --detach ${devices[@]}' EXIT
         mkfs.btrfs -q --mixed ${devices[@]}; mount -o device=${devices[1]} $devices btrfs",
    )
    .succeeds();
    pool.twillfs("create btrfs/a btrfs/b").succeeds();
    let status = Status::parse(&pool.twillfs("status --json btrfs/a"));
    assert_eq!(disks_of(&status, 0).as_array().unwrap().len(), 2);
    assert_eq!(status.json["single_disk"], true);
}

#[test]
fn subvolumes_of_one_btrfs_are_warned_of_and_counted_once() {
    let pool = Pool::blank(0);
    pool.shell(
        "truncate -s 300M image; mkfs.btrfs -q --mixed image; mkdir btrfs; mount -o loop image btrfs
         for name in a b c d e f; do btrfs subvolume create btrfs/$name; done",
    )
    .succeeds();
    pool.twillfs("create btrfs/{a..e}").succeeds().says("share a device");
    pool.twillfs("mount btrfs/{a..e} mnt").succeeds();
    assert_near("free space", pool.available_bytes(), 300 * MIB * 3 / 5, 15);
    pool.twillfs("add mnt --backend btrfs/f --dry-run").succeeds().says("shares a device");
    pool.twillfs("unmount mnt").succeeds();
}
