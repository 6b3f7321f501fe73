//! A full pool whose files share their data.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::*;
use crate::storage::copies::assert_used_and_shared;

#[test]
fn a_full_pool_of_copies_can_be_half_emptied_refilled_and_emptied() {
    let pool = Pool::mounted_on_tmpfs(5, 24 * MIB, "");
    let first_bytes = pool.available_bytes();
    let files = Files::write(&pool.at("files"), 1, [100 * KIB; 120]);
    pool.shell("cp -a mnt/files mnt/copies").succeeds();
    Filling::write(&pool.at("filling"), 2, 300 * KIB);
    // Each segment is left half live, so the next filling has the cleaner move shared bytes.
    pool.shell("rm mnt/files/*[02468] mnt/copies/*[02468]").succeeds();
    let more = Filling::write(&pool.at("more"), 3, 300 * KIB);
    assert!(more.total_bytes() > files.total_bytes() / 3, "{}", more.total_bytes());
    assert_eq!(pool.status().shared_bytes, files.total_bytes() / 2);
    pool.remount();
    pool.shell("diff -r mnt/files mnt/copies; rm -r mnt/*").succeeds();
    assert_used_and_shared(&pool, (0, 0));
    wait_until("the space is back", || pool.available_bytes() > first_bytes / 100 * 95);
    pool.unmount_and_check(&[]);
}

#[test]
fn copying_until_the_catalog_fills_the_pool_ends_in_enospc_and_can_be_undone() {
    let pool = Pool::mounted_on_tmpfs(3, 8 * MIB, "");
    let original = File::create(pool.at("original")).unwrap();
    (0..2000).for_each(|index| original.write_all_at(&[1], 2 * index).unwrap());
    drop(original);
    let error = (0..)
        .find_map(|index| fs::copy(pool.at("original"), pool.at(format!("copy-{index}"))).err());
    assert_eq!(error.unwrap().kind(), std::io::ErrorKind::StorageFull);
    pool.sync();
    pool.remount();
    pool.shell("cmp mnt/original mnt/copy-0; rm mnt/*").succeeds();
    assert_used_and_shared(&pool, (0, 0));
    pool.unmount_and_check(&[]);
}
