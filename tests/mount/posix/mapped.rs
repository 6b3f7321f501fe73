//! Stores to a mapping that is still open, which the kernel has not written back by itself.

use std::fs::{self, File};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{Mapping, open_for_update};
use crate::harness::*;

const FILE_BYTES: usize = 256 << 10;

/// Maps `mnt/file`, which is made of zeros.
fn map_zeros(pool: &Pool) -> (File, Mapping) {
    fs::write(pool.at("file"), vec![0; FILE_BYTES]).unwrap();
    let file = open_for_update(&pool.at("file"));
    let mapping = Mapping::new(&file, FILE_BYTES);
    (file, mapping)
}

fn fill(mapping: &Mapping, byte: u8) {
    (0..FILE_BYTES).for_each(|offset| mapping.store(offset, byte));
}

#[test]
fn a_snapshot_and_a_diff_have_the_stores_from_before() {
    let pool = Pool::mounted(3, "");
    let (_file, mapping) = map_zeros(&pool);
    for byte in 1..=2 {
        fill(&mapping, byte);
        pool.twillfs(&format!("snapshot create mnt --name {byte}")).succeeds();
    }
    fill(&mapping, 3);
    pool.twillfs("snapshot diff mnt --from 2").succeeds().says("file");
    for byte in 1..=2 {
        let kept = fs::read(pool.at(format!(".twillfs/snapshots/{byte}/file"))).unwrap();
        assert!(kept == [byte; FILE_BYTES], "snapshot {byte} lacks stores");
    }
}

#[test]
fn a_scheduled_snapshot_has_the_stores_from_before() {
    let pool = Pool::mounted(3, "");
    let (_file, mapping) = map_zeros(&pool);
    fill(&mapping, 1);
    pool.twillfs("snapshot schedule mnt --daily 2").succeeds();
    let first = || fs::read_dir(pool.at(".twillfs/snapshots")).ok()?.next();
    wait_until("the schedule has taken a snapshot", || first().is_some());
    assert!(fs::read(first().unwrap().unwrap().path().join("file")).unwrap() == [1; FILE_BYTES]);
}

#[test]
fn an_import_does_not_take_a_mapped_file_for_what_it_was_before() {
    let pool = Pool::mounted(3, "");
    let (_file, mapping) = map_zeros(&pool);
    pool.shell("mkdir source; cp -p mnt/file source").succeeds();
    fill(&mapping, 1);
    pool.twillfs("import source --to mnt --move").succeeds();
    assert!(fs::read(pool.at("file.conflict-1")).unwrap() == [0; FILE_BYTES]);
    assert!(fs::read(pool.at("file")).unwrap() == [1; FILE_BYTES]);
}

#[test]
fn only_the_stores_after_a_time_was_set_move_it() {
    let pool = Pool::mounted(3, "");
    let (file, mapping) = map_zeros(&pool);
    let modified = || fs::metadata(pool.at("file")).unwrap().modified().unwrap();
    let long_ago = UNIX_EPOCH + Duration::from_secs(1_000_000_000);

    file.set_modified(long_ago).unwrap();
    let before_stores = SystemTime::now();
    fill(&mapping, 1);
    file.sync_all().unwrap();
    assert!(modified() >= before_stores, "stores after a time was set have left it alone");

    fill(&mapping, 2);
    file.set_modified(long_ago).unwrap();
    drop((mapping, file));
    pool.remount();
    assert_eq!(modified(), long_ago);
    assert!(fs::read(pool.at("file")).unwrap() == [2; FILE_BYTES]);
}
