//! Migrations and defragmentation of a full pool.

use std::fs;

use crate::harness::*;
use crate::migration::defragment::{FILE_BYTES, download, rewritten_by};
use crate::migration::third_parity::verify_without_three;

#[test]
fn a_pool_that_fills_up_during_a_migration_finishes_it_once_space_is_freed() {
    let pool = Pool::mounted_on_tmpfs(5, 32 * MIB, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [50 * MIB]);
    pool.start_slowly("convert mnt --parity 2", files.total_bytes());
    pool.twillfs("jobs mnt pause").succeeds();
    let filling = Filling::write(&pool.at("filling"), 2, MIB);
    pool.shell("twillfs jobs mnt limit 0; twillfs jobs mnt resume").succeeds();
    pool.twillfs("wait mnt").exits(1).says("no free space");
    files.verify();
    filling.verify();
    fs::remove_dir_all(pool.at("filling")).unwrap();
    pool.wait_until_healthy();
    assert_eq!(pool.status().survives, 2);
    files.verify();
    pool.unmount();
    pool.check();
}

#[test]
fn a_spare_and_a_metadata_backend_can_be_removed_from_a_full_pool() {
    let pool = Pool::mounted_on_tmpfs(4, 16 * MIB, "");
    for (index, purpose) in [(4, "spare"), (5, "metadata"), (6, "metadata")] {
        pool.make_disk(index, Disk::Tmpfs(16 * MIB));
        pool.twillfs(&format!("add mnt --backend d{index} --as {purpose} --wait")).succeeds();
    }
    let filling = Filling::write(&pool.at("files"), 1, 100 * KIB);
    assert_eq!(pool.status().replicas(), [5, 6]);
    for index in 4..7 {
        pool.twillfs(&format!("remove mnt --backend d{index} --wait")).succeeds();
        assert!(is_empty(&pool.backend(index)));
    }
    pool.unmount_and_check(&[]);
    pool.verify_without_any(1, &[0, 1, 2, 3], || filling.verify());
}

#[test]
fn a_full_pool_is_promoted_once_the_new_backend_is_large_enough() {
    let pool = Pool::mounted_on_tmpfs(4, 32 * MIB, "--parity 1");
    let filling = Filling::write(&pool.at("files"), 1, MIB);
    pool.make_disk(5, Disk::Tmpfs(16 * MIB));
    pool.twillfs("add mnt --backend d5").exits(1).says("MiB more");
    assert!(is_empty(&pool.backend(5)));
    assert_eq!(pool.status().parity, 1);

    pool.make_disk(4, Disk::Tmpfs(32 * MIB));
    pool.twillfs("add mnt --backend d4 --wait").succeeds();
    pool.set_members(0..5);
    pool.unmount();
    pool.verify_without_any(2, &[1, 3], || filling.verify());
}

#[test]
fn a_cancelled_promotion_of_a_full_pool_resumes_when_it_is_requested_again() {
    let pool = Pool::mounted_on_tmpfs(5, 32 * MIB, "--parity 2");
    let filling = Filling::write(&pool.at("files"), 1, MIB);
    pool.make_disk(5, Disk::Tmpfs(32 * MIB));
    let request = "add mnt --backend d5 --as parity";
    pool.start_slowly(request, filling.total_bytes());
    pool.twillfs("jobs mnt cancel").succeeds();
    assert_eq!(pool.status().parity, 2);
    pool.twillfs(request).succeeds();
    pool.finish_jobs();
    pool.twillfs(request).exits(1).says("already belongs to this pool");
    pool.set_members(0..6);
    verify_without_three(&pool, || filling.verify());
}

#[test]
fn a_full_pool_takes_a_third_parity_fills_again_and_survives_three_losses() {
    let pool = Pool::mounted_on_tmpfs(5, 32 * MIB, "--parity 2");
    let mut first = Filling::write(&pool.at("first"), 1, MIB);
    pool.make_disk(6, Disk::Tmpfs(16 * MIB));
    pool.twillfs("add mnt --backend d6 --as parity").exits(1).says("MiB more");
    assert!(is_empty(&pool.backend(6)));

    pool.make_disk(5, Disk::Tmpfs(32 * MIB));
    pool.twillfs("add mnt --backend d5 --as parity --wait").succeeds();
    pool.set_members(0..6);
    let freed_bytes = first.delete_half();
    let second = Filling::write(&pool.at("second"), 2, MIB);
    assert!(second.total_bytes() > freed_bytes * 3 / 4, "{} written", second.total_bytes());
    verify_without_three(&pool, || [&first, &second].into_iter().for_each(Filling::verify));
}

#[test]
fn a_full_pool_that_cannot_take_a_parity_is_told_how_to_grow() {
    let pool = Pool::mounted_on_tmpfs(3, 64 * MIB, "");
    pool.shell(
        "head -c $(($(df --output=avail -B1 mnt | tail -1) * 9 / 10)) /dev/urandom >mnt/file",
    )
    .succeeds();
    pool.make_disk(3, Disk::Tmpfs(64 * MIB));
    pool.twillfs("add mnt --backend d3 --dry-run").exits(1).says("--as capacity");
    pool.twillfs("add mnt --backend d3 --dry-run --as capacity").succeeds();
}

#[test]
fn defragmenting_needs_far_less_free_space_than_the_files_take() {
    let pool = Pool::mounted_on_tmpfs(5, 16 * MIB, "");
    download(&pool, ["a", "b"]);
    let filling = Filling::write(&pool.at("files"), 2, MIB);
    filling.files[..3].iter().for_each(|(path, ..)| fs::remove_file(path).unwrap());
    assert!(rewritten_by(&pool, "--path mnt/a --path mnt/b") >= 2);
    ["a", "b"].iter().for_each(|name| verify_file(&pool.at(name), 1, FILE_BYTES));
    pool.unmount_and_check(&[]);
}
