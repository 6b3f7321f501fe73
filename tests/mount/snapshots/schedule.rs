//! The schedule of a mounted pool, under a clock that the test sets.

use std::fs::{self, File};
use std::path::PathBuf;

use crate::harness::*;

/// Waits for the first scheduled snapshot, and returns where it is.
pub(crate) fn first_scheduled(pool: &Pool) -> PathBuf {
    let find = || {
        let list = pool.snapshot_json("list mnt");
        let found =
            list["snapshots"].as_array()?.iter().find(|snapshot| snapshot["scheduled"] == true)?;
        Some(pool.at(".twillfs/snapshots").join(found["name"].as_str()?))
    };
    wait_until("the schedule has taken a snapshot", || find().is_some());
    find().unwrap()
}

/// Changes the tree, sets the clock, and waits for the snapshot that is due then.
fn advance_to(pool: &Pool, hours: i64) {
    let newest = || pool.status().json["last_snapshot"].as_u64().unwrap();
    let before = newest();
    fs::write(pool.at("log"), hours.to_string()).unwrap();
    pool.set_clock(hours);
    wait_until("the next snapshot is taken", || newest() > before + 1800);
}

#[test]
fn a_snapshot_that_was_taken_by_hand_does_not_stand_in_for_a_scheduled_one() {
    let pool = Pool::mounted(3, "");
    fs::write(pool.at("thesis"), "years of work").unwrap();
    pool.snapshot("backup");
    pool.twillfs("snapshot schedule mnt --daily 30").succeeds();
    let scheduled = first_scheduled(&pool);
    pool.shell("rm mnt/thesis; twillfs snapshot delete mnt --name backup --wait").succeeds();
    assert_eq!(fs::read_to_string(scheduled.join("thesis")).unwrap(), "years of work");
}

#[test]
fn an_open_directory_or_file_keeps_its_snapshot_from_expiring() {
    let pool = Pool::create(3, "");
    pool.mount_with_clock(0);
    pool.shell("touch mnt/file; twillfs snapshot schedule mnt --hourly 1").succeeds();
    let first = first_scheduled(&pool);
    let directory = File::open(&first).unwrap();
    advance_to(&pool, 1);
    let second = pool.at(".twillfs/snapshots").join(
        pool.snapshot_json("list mnt")["snapshots"][1]["name"].as_str().expect("both are there"),
    );
    let file = File::open(second.join("file")).unwrap();
    advance_to(&pool, 2);
    advance_to(&pool, 3);
    wait_until("the one that nobody reads is gone", || pool.status().json["snapshots"] == 3);
    assert!(first.exists() && second.exists());

    drop((directory, file));
    advance_to(&pool, 4);
    advance_to(&pool, 5);
    wait_until("both have expired", || !first.exists() && !second.exists());
}
