//! Times stay exact, and reading leaves no trace.

use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{Mapping, healthy_then_degraded, open_for_update};
use crate::harness::*;

#[test]
fn times_keep_their_nanoseconds_in_any_century() {
    for pool in healthy_then_degraded() {
        let times = [
            UNIX_EPOCH - Duration::new(2_000_000_000, 1),
            UNIX_EPOCH - Duration::from_nanos(1),
            UNIX_EPOCH + Duration::new(1_700_000_000, 123_456_789),
            UNIX_EPOCH + Duration::new(20_000_000_000, 999_999_999),
        ];
        let started = SystemTime::now();
        for (index, &time) in times.iter().enumerate() {
            // As `cp -p` does: write, set the times, and only then close.
            let mut file = File::create(pool.at(index.to_string())).unwrap();
            file.write_all(b"contents").unwrap();
            file.set_times(FileTimes::new().set_accessed(time).set_modified(time)).unwrap();
        }
        let lifetime = started..SystemTime::now();

        pool.remount();
        for (index, &time) in times.iter().enumerate() {
            let found = fs::metadata(pool.at(index.to_string())).unwrap();
            assert_eq!((found.accessed().unwrap(), found.modified().unwrap()), (time, time));
            assert!(lifetime.contains(&found.created().unwrap()));
        }
    }
}

#[test]
fn a_late_write_back_of_mapped_pages_keeps_the_time_that_was_set() {
    for pool in healthy_then_degraded() {
        let time = UNIX_EPOCH + Duration::new(1_000_000_000, 1);
        let file = open_for_update(&pool.at("file"));
        file.set_len(8192).unwrap();
        let mapping = Mapping::new(&file, 8192);
        mapping.store(0, 1);
        file.set_modified(time).unwrap();
        file.sync_all().unwrap();
        assert_eq!(file.metadata().unwrap().modified().unwrap(), time);

        // A store that comes after the time was set is a modification like any other.
        mapping.store(5000, 2);
        drop((mapping, file));
        pool.remount();
        assert!(fs::metadata(pool.at("file")).unwrap().modified().unwrap() > time);
    }
}

#[test]
fn reading_writes_nothing_to_any_backend() {
    let pool = Pool::mounted(3, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.remount();
    pool.sync();
    let backends = [0, 1, 2].map(|index| Tree::read(&pool.backend(index)));

    files.verify();
    pool.shell("ls -lR mnt; getfattr -R -d mnt; df mnt").succeeds();
    pool.sync();
    for (index, before) in backends.iter().enumerate() {
        before.verify(&pool.backend(index));
    }
}
