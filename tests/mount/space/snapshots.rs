//! A pool that snapshots keep full.

use std::fs;
use std::io::ErrorKind;

use crate::harness::*;
use crate::snapshots::schedule::first_scheduled;

#[test]
fn a_pool_that_a_snapshot_keeps_full_says_so_and_is_freed_by_deleting_it() {
    let pool = Pool::mounted_on_tmpfs(5, 24 * MIB, "");
    let first_bytes = pool.available_bytes();
    let filling = Filling::write(&pool.at("files"), 1, 700 * KIB);
    pool.snapshot("full");
    pool.shell("rm -r mnt/files").succeeds();
    wait_until("the files are gone", || pool.status().snapshot_bytes == filling.total_bytes());
    assert_eq!(
        pool.snapshot_json("list mnt")["snapshots"][0]["exclusive_bytes"],
        filling.total_bytes()
    );
    pool.shell("head -c 8M /dev/urandom >mnt/more").exits(1).says("No space");
    pool.twillfs("status mnt").says("snapshots hold").says("twillfs snapshot delete");

    // A write frees what it needs by itself.
    pool.shell("twillfs jobs mnt pause; twillfs snapshot delete mnt --name full").succeeds();
    pool.shell("head -c 8M /dev/urandom >mnt/more; rm mnt/more").succeeds();
    pool.finish_jobs();
    wait_until("the space is back", || pool.available_bytes() > first_bytes / 100 * 95);
    pool.unmount_and_check(&[]);
}

#[test]
fn deleting_under_a_snapshot_never_wedges_a_pool_that_is_full_of_tiny_files() {
    let pool = Pool::mounted_on_tmpfs(3, 8 * MIB, "");
    let first_bytes = pool.available_bytes();
    let mut filling = Filling::write(&pool.at("files"), 1, 600);
    pool.snapshot("full");
    fastrand::Rng::with_seed(1).shuffle(&mut filling.files);
    let refusal = filling.files.iter().find_map(|(path, ..)| fs::remove_file(path).err());
    assert_eq!(refusal.expect("the versions fill the catalog").kind(), ErrorKind::StorageFull);
    pool.sync();
    pool.kill();
    pool.mount();
    let (path, seed, len) = &filling.files[0];
    let name = path.file_name().unwrap();
    verify_file(&pool.at(".twillfs/snapshots/full/files").join(name), *seed, *len);
    pool.shell("twillfs snapshot delete mnt --name full --wait; rm -r mnt/files").succeeds();
    wait_until("the space is back", || pool.available_bytes() > first_bytes / 100 * 95);
    pool.unmount_and_check(&[]);
}

#[test]
fn a_full_pool_gets_its_space_back_as_scheduled_snapshots_expire() {
    let pool = Pool::create_on(&[Disk::Tmpfs(32 * MIB); 5], "");
    pool.mount_with_clock(0);
    pool.shell("cat /dev/urandom >mnt/recording").exits(1).says("No space left");
    pool.twillfs("snapshot schedule mnt --hourly 2").succeeds();
    let first = first_scheduled(&pool);
    fs::remove_file(pool.at("recording")).unwrap();
    pool.set_clock(1);
    wait_until("the deletion is in a snapshot", || pool.status().json["snapshots"] == 2);
    pool.set_clock(2);
    wait_until("the first has expired", || !first.exists());
    write_file(&pool.at("next"), 1, 8 * MIB);
}
