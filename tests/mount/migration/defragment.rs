//! `twillfs defragment`.

use std::fs::File;
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use crate::harness::*;

pub(crate) const FILE_BYTES: u64 = 6 * MIB;
const PIECE_BYTES: u64 = 128 * KIB;

/// Writes two files at once, in pieces that come in no order and are each synced.
pub(crate) fn download(pool: &Pool, names: [&str; 2]) {
    let files = names.map(|name| File::create(pool.at(name)).unwrap());
    let mut offsets: Vec<_> = (0..FILE_BYTES).step_by(PIECE_BYTES as usize).collect();
    Rng::with_seed(1).shuffle(&mut offsets);
    for offset in offsets {
        for file in &files {
            file.write_all_at(&content(1, offset, PIECE_BYTES), offset).unwrap();
        }
        files[0].sync_all().unwrap();
    }
}

/// How many files' worth of data `defragment` with these arguments rewrites.
pub(crate) fn rewritten_by(pool: &Pool, arguments: &str) -> u64 {
    let before_bytes = pool.status().written_bytes();
    pool.twillfs(&format!("defragment mnt --wait {arguments}")).succeeds();
    (pool.status().written_bytes() - before_bytes) * 3 / 5 / (FILE_BYTES - MIB / 4)
}

#[test]
fn the_named_files_are_rewritten_once_and_no_program_can_tell() {
    let pool = Pool::create(5, "");
    pool.mount_with("defragment=never");
    pool.shell("mkdir -p mnt/films/old").succeeds();
    let names = ["films/old/a", "b", "c", "d"];
    download(&pool, [names[0], names[1]]);
    download(&pool, [names[2], names[3]]);
    let facts = "cd mnt; find . -exec stat -c '%n %i %s %b %x %y %z %w' {} +";
    let before = pool.shell(facts).succeeds().stdout;

    assert_eq!(rewritten_by(&pool, "--dry-run"), 0);
    assert_eq!(rewritten_by(&pool, "--path mnt/films --path mnt/b"), 2);
    assert_eq!(rewritten_by(&pool, ""), 2);
    assert_eq!(rewritten_by(&pool, ""), 0);
    pool.remount();
    assert_eq!(pool.shell(facts).succeeds().stdout, before);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 1], || {
        names.iter().for_each(|name| verify_file(&pool.at(name), 1, FILE_BYTES))
    });
}

#[test]
fn a_path_that_is_not_in_the_pool_is_refused() {
    let pool = Pool::mounted(3, "");
    pool.twillfs("defragment mnt --path mnt/nothing").exits(1).says("No such file");
    pool.twillfs("defragment mnt --path d0").exits(1).says("is not in the pool");
    pool.unmount();
    pool.twillfs("defragment d0 d1 d2 --path mnt").exits(2).says("mount the pool first");
    pool.twillfs("defragment d0 d1 d2").succeeds();
}

#[test]
fn the_job_resumes_after_a_kill_and_skips_files_that_are_deleted_meanwhile() {
    let pool = Pool::mounted(5, "");
    download(&pool, ["kept", "deleted"]);
    pool.twillfs("jobs mnt pause").succeeds();
    pool.twillfs("defragment mnt --path mnt/kept --path mnt/deleted").succeeds();
    pool.shell("rm mnt/deleted; sync mnt").succeeds();
    pool.kill();
    pool.mount();
    pool.twillfs("status mnt").says("defragment");
    pool.shell("twillfs jobs mnt resume; twillfs wait mnt").succeeds();
    assert_eq!(rewritten_by(&pool, ""), 0);
    verify_file(&pool.at("kept"), 1, FILE_BYTES);
    pool.unmount_and_check(&[]);
}
