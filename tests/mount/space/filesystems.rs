//! The promises about full pools hold on each common filesystem. btrfs needs new space even to overwrite.

use std::fs;
use std::time::Duration;

use fastrand::Rng;

use super::assert_no_backend_went_offline;
use crate::harness::*;

const EXT4: Disk = Disk::Ext4(96 * MIB);
/// `mkfs.xfs` accepts nothing smaller.
const XFS: Disk = Disk::Xfs(300 * MIB);
const BTRFS: Disk = Disk::Btrfs(256 * MIB);

/// Takes all free space of every disk. A filesystem may find more after a sync, or for a small file.
fn fill_disks(pool: &Pool) {
    pool.shell(
        "for d in d?; do for size in 1M 4k 4k; do
           dd if=/dev/zero of=$d/hog bs=$size oflag=append conv=notrunc status=none || true; sync -f $d
         done; done",
    )
    .succeeds();
}

/// Every row that is accepted is stored, though the disks fill before its commit or its checkpoint.
fn accepted_changes_outlast_another_programs_files(disk: Disk) {
    let pool = Pool::create_on(&[disk; 3], "--parity 1");
    pool.mount_with("commit=600");
    let kept = Files::write(&pool.at("kept"), 1, [MIB]);
    let doomed = Files::write(&pool.at("doomed"), 2, [20 << 10; 1000]);
    pool.shell(
        "mkdir mnt/names; touch mnt/names/{1..3000}; value=$(head -c 30000 /dev/zero | tr '\\0' x)
         setfattr -n user.a -v $value mnt/names/{1..20}; head -c 100k /dev/urandom | tee expected > mnt/last",
    )
    .succeeds();
    fill_disks(&pool);
    pool.sync();
    for _ in 0..3 {
        pool.kill();
        fill_disks(&pool);
        pool.mount();
        pool.shell("cmp mnt/last expected; mv mnt/kept mnt/held; mv mnt/held mnt/kept; sync mnt")
            .succeeds();
        assert_eq!(pool.shell("ls mnt/names | wc -l").succeeds().stdout, "3000\n");
        pool.shell("head -c 8M /dev/urandom > mnt/new").exits(1).says("No space left");
    }
    doomed.verify();
    pool.shell("shuf -e mnt/doomed/* mnt/names/* | xargs -n 200 sh -c 'rm \"$@\" && sync mnt' rm")
        .succeeds();
    wait_until("the space is back", || pool.available_bytes() > 8 * MIB);
    Files::write(&pool.at("after"), 3, [4 * MIB]).verify();
    kept.verify();
    assert_no_backend_went_offline(&pool);
    pool.unmount_and_check(&[]);
}

fn a_pool_is_filled_and_emptied(disk: Disk) {
    let pool = Pool::create_on(&[disk; 3], "--parity 1");
    pool.mount();
    let first_bytes = pool.available_bytes();
    let large = Files::write(&pool.at("large"), 1, [first_bytes - 32 * MIB]);
    let mut small = Filling::write(&pool.at("small"), 2, 9000);
    pool.remount();
    Rng::with_seed(1).shuffle(&mut small.files);
    for batch in small.files.chunks(200) {
        batch.iter().for_each(|(path, ..)| fs::remove_file(path).unwrap());
        pool.sync();
    }
    large.verify();
    fs::remove_dir_all(pool.at("large")).unwrap();
    wait_at_most(Duration::from_secs(90), "the space is back", || {
        pool.available_bytes() >= first_bytes * 9 / 10
    });
    assert_no_backend_went_offline(&pool);
    pool.unmount_and_check(&[]);
}

#[test]
fn another_program_fills_ext4() {
    accepted_changes_outlast_another_programs_files(EXT4);
}

#[test]
fn another_program_fills_xfs() {
    accepted_changes_outlast_another_programs_files(XFS);
}

#[test]
fn another_program_fills_btrfs() {
    accepted_changes_outlast_another_programs_files(BTRFS);
}

#[test]
fn the_pool_fills_ext4() {
    a_pool_is_filled_and_emptied(EXT4);
}

#[test]
fn the_pool_fills_xfs() {
    a_pool_is_filled_and_emptied(XFS);
}

#[test]
fn the_pool_fills_btrfs() {
    a_pool_is_filled_and_emptied(BTRFS);
}

/// Each change is a few bytes, but dirties a page of its own, which btrfs writes to a new place.
#[test]
fn scattered_changes_are_checkpointed_on_btrfs_that_was_filled_after_a_crash() {
    let pool = Pool::create_on(&[Disk::Btrfs(512 * MIB); 2], "--parity 1");
    pool.mount();
    pool.shell(
        "cd mnt; touch {1..2500}; setfattr -n user.a -v $(head -c 3000 /dev/zero | tr '\\0' x) *",
    )
    .succeeds();
    pool.remount();
    pool.shell("setfattr -n user.b -v 1 mnt/*; sync mnt").succeeds();
    pool.kill();
    fill_disks(&pool);
    pool.mount();
    assert_eq!(pool.shell("getfattr --only-values -n user.b mnt/*").succeeds().stdout.len(), 2500);
    pool.shell("rm mnt/1; sync mnt").succeeds();
    pool.unmount_and_check(&[]);
}
