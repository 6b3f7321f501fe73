//! `cp` within a pool, which shares bytes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Instant;

use crate::harness::*;

#[track_caller]
pub(crate) fn assert_used_and_shared(pool: &Pool, expected: (u64, u64)) {
    wait_until(&format!("used and shared are {expected:?}"), || {
        let status = pool.status();
        (status.used_bytes, status.shared_bytes) == expected
    });
}

#[test]
fn cp_moves_no_data_and_the_files_can_then_be_changed_independently() {
    let (pool, len) = (Pool::mounted(5, ""), scaled(40 * MIB, 10 * GIB) + 17);
    write_file(&pool.at("original"), 1, len);
    pool.remount();
    let started = Instant::now();
    pool.shell("cp mnt/original mnt/copy").succeeds();
    println!("copying {len} bytes took {:.2?}", started.elapsed());
    pool.sync();
    assert_eq!((pool.status().read_bytes(), pool.status().written_bytes()), (0, 0));
    assert_used_and_shared(&pool, (len, len));
    pool.twillfs("status mnt").says("copies save");

    let original = File::options().write(true).open(pool.at("original")).unwrap();
    original.write_all_at(&content(2, 0, 5000), MIB + 1).unwrap();
    drop(original);
    assert_used_and_shared(&pool, (len + 5000, len - 5000));
    fs::remove_file(pool.at("original")).unwrap();
    assert_used_and_shared(&pool, (len, 0));
    pool.remount();
    verify_file(&pool.at("copy"), 1, len);
    pool.unmount_and_check(&[]);
}

#[test]
fn a_copy_of_what_was_only_just_written_survives_a_kill_and_any_two_backends() {
    let pool = Pool::mounted(5, "");
    let original = File::create(pool.at("original")).unwrap();
    for offset in (0..3 * MIB).step_by(24 * KIB as usize).collect::<Vec<_>>().into_iter().rev() {
        original.write_all_at(&content(1, offset, 24 * KIB), offset).unwrap();
    }
    drop(original);
    pool.shell("cp mnt/original mnt/copy; rm mnt/original; sync mnt/copy").succeeds();
    pool.kill();
    pool.verify_without_any(2, &[0, 1, 2, 3, 4], || verify_file(&pool.at("copy"), 1, 3 * MIB));
}

#[test]
fn copies_stay_shared_through_every_migration() {
    let pool = Pool::mounted_on_tmpfs(4, 32 * MIB, "--parity 1");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.shell("for copy in $(seq 30); do cp -a mnt/files mnt/copy-$copy; done").succeeds();
    pool.migrate_every_way(32 * MIB, || {
        assert_used_and_shared(&pool, (files.total_bytes(), 30 * files.total_bytes()));
    });
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 4], || {
        files.verify();
        pool.shell("diff -r mnt/files mnt/copy-30").succeeds();
    });
}
