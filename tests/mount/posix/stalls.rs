//! However many changes wait for a disk that hangs, what the daemon has cached can still be read.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::open_direct;
use crate::harness::*;

/// More than the daemon has threads to serve requests.
const PROGRAMS: usize = 24;

/// The filesystem under backend 0, on which every write waits until this is dropped.
struct Frozen<'a>(&'a Pool);

impl<'a> Frozen<'a> {
    fn new(pool: &'a Pool) -> Self {
        pool.shell("fsfreeze --freeze disks/d0").succeeds();
        Self(pool)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.shell("fsfreeze --unfreeze disks/d0").succeeds();
    }
}

/// Has each of many programs make a `change` in a directory of its own, where it has an empty
/// `file`. All of them have to wait for the frozen disk, and reading must not.
fn reads_pass(options: &str, change: impl Fn(&Path) + Sync) {
    let pool = Pool::create_on(&[Disk::Ext4(128 * MIB), Disk::Plain, Disk::Plain], "");
    pool.mount();
    let directories: Vec<_> = (0..PROGRAMS).map(|number| pool.at(number.to_string())).collect();
    for directory in &directories {
        fs::create_dir(directory).unwrap();
        File::create(directory.join("file")).unwrap();
    }
    fs::write(pool.at("film"), [7; 4096]).unwrap();
    pool.unmount();
    pool.mount_with(&format!("io_timeout=120,{options}"));
    let read = || {
        let mut options = File::options();
        let film = options.read(true).custom_flags(libc::O_DIRECT).open(pool.at("film")).unwrap();
        let mut bytes = [0; 4096];
        film.read_exact_at(&mut bytes, 0).unwrap();
        assert_eq!(bytes, [7; 4096]);
        assert_eq!(fs::read_dir(pool.mount_point()).unwrap().count(), PROGRAMS + 1);
        rustix::fs::statfs(pool.mount_point()).unwrap();
    };
    read();

    let (started, finished) = (AtomicUsize::new(0), AtomicUsize::new(0));
    thread::scope(|scope| {
        let _frozen = Frozen::new(&pool);
        for directory in &directories {
            scope.spawn(|| {
                started.fetch_add(1, SeqCst);
                change(directory);
                finished.fetch_add(1, SeqCst);
            });
        }
        wait_until("all programs have started", || started.load(SeqCst) == PROGRAMS);
        let reader = scope.spawn(|| {
            for _ in 0..10 {
                thread::sleep(Duration::from_millis(100));
                read();
            }
        });
        wait_at_most(Duration::from_secs(30), "the reads have returned", || reader.is_finished());
        assert!(finished.load(SeqCst) <= 4, "the changes did not wait for the disk");
    });
    pool.unmount_and_check(&[]);
}

#[test]
fn reads_pass_programs_that_wait_in_fsync() {
    reads_pass("async", |directory| {
        let mut file = File::create(directory.join("file")).unwrap();
        file.write_all(&[1; 50_000]).unwrap();
        file.sync_all().unwrap();
    });
}

#[test]
fn reads_pass_synchronous_changes_to_names_and_attributes() {
    reads_pass("dirsync", |directory| fs::create_dir(directory.join("new")).unwrap());
    reads_pass("async", |directory| {
        open_direct(&directory.join("file"), libc::O_SYNC).set_len(1).unwrap();
    });
}

#[test]
fn reads_pass_writers_that_wait_for_dirty_memory() {
    reads_pass("cache=2M", |directory| {
        let mut file = File::create(directory.join("file")).unwrap();
        (0..8).for_each(|_| file.write_all(&[1; 128 << 10]).unwrap());
    });
}
