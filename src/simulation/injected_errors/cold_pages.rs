//! A call that waits for a page of the catalog delays no call that needs only cached rows.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::RwLock;

use super::fixture::{FILE_BYTES, Fixture, add_file, verify_file};
use crate::backend::Limits;
use crate::engine::Engine;
use crate::fs::{Creator, Filesystem, InodeId, Node, RenameMode};

/// Enough that those in the middle have pages of their own in every table.
const FILES: usize = 2000;
const COLD_NAME: &str = "1000";

/// A call, given the directory of the files and the inode of [`COLD_NAME`]. It checks its own outcome.
type ColdCall = fn(&Filesystem, InodeId, InodeId);

const COLD_CALLS: [ColdCall; 6] = [
    |fs, directory, file| assert_eq!(fs.lookup(directory, COLD_NAME.as_ref()).unwrap().inode, file),
    |fs, directory, _| assert_eq!(fs.list(directory, 0, usize::MAX).unwrap().len(), FILES),
    |fs, _, file| assert_eq!(fs.read(file, 0, &mut [0; 100]).unwrap(), COLD_NAME.len()),
    |fs, _, file| {
        fs.write(file, 2, b"xyz").unwrap();
        let mut bytes = [0; 5];
        assert_eq!((fs.read(file, 0, &mut bytes).unwrap(), &bytes), (5, b"10xyz"));
    },
    |fs, directory, file| {
        fs.unlink(directory, COLD_NAME.as_ref()).unwrap();
        assert!(fs.attributes(file).is_err());
    },
    |fs, directory, file| {
        let (from, to) = (COLD_NAME.as_ref(), "500".as_ref());
        fs.rename((directory, from), (directory, to), RenameMode::Replace).unwrap();
        assert_eq!(fs.lookup(directory, to).unwrap().inode, file);
    },
];

/// A pool with many files, their directory, and the inode of [`COLD_NAME`].
fn filled() -> (Fixture, InodeId, InodeId) {
    let limits = Limits { catalog_read_ahead_runs: 0, ..Limits::default() };
    let fixture = Fixture { limits, ..Fixture::new(2) };
    let engine = fixture.create(1);
    let fs = engine.filesystem();
    let make = |parent, name: &str, node| {
        fs.create(parent, name.as_ref(), node, 0o755, Creator::default()).unwrap().inode
    };
    let directory = make(InodeId::ROOT, "cold", Node::Directory);
    for name in (0..FILES).map(|number| number.to_string()) {
        fs.write(make(directory, &name, Node::File), 0, name.as_bytes()).unwrap();
    }
    let file = fs.lookup(directory, COLD_NAME.as_ref()).unwrap().inode;
    engine.close().unwrap();
    (fixture, directory, file)
}

fn warm_calls(engine: &Engine, name: &str) {
    add_file(engine, name, 100);
    verify_file(engine, "file", FILE_BYTES).unwrap();
}

/// Says whether other calls finish within `patience` while `cold_call` waits for the disks.
fn others_pass(
    fixture: &Fixture,
    cold_call: impl FnOnce(&Filesystem) + Send,
    patience: Duration,
) -> bool {
    let engine = &fixture.open();
    warm_calls(engine, "first");
    let spindle = Arc::new(RwLock::new(()));
    let (stopped, (report_read, read_began)) = (spindle.write(), mpsc::channel());
    let waited_for = Arc::clone(&spindle);
    let _injection = fixture.on_all("read", "catalog/pages").run(move || {
        _ = report_read.send(());
        drop(waited_for.read());
    });
    let have_passed = thread::scope(|scope| {
        scope.spawn(|| cold_call(engine.filesystem()));
        read_began.recv_timeout(Duration::from_secs(60)).expect("the call reads a page");
        let (report_end, ended) = mpsc::channel();
        scope.spawn(move || {
            warm_calls(engine, "second");
            _ = report_end.send(());
        });
        let have_passed = ended.recv_timeout(patience).is_ok();
        drop(stopped);
        have_passed
    });
    engine.close().unwrap();
    fixture.assert_intact();
    have_passed
}

#[test]
fn calls_on_cached_rows_pass_one_that_waits_for_a_disk() {
    let (fixture, directory, file) = filled();
    for call in COLD_CALLS {
        let cold_call = |fs: &Filesystem| call(fs, directory, file);
        assert!(others_pass(&fixture.fork().threaded(), cold_call, Duration::from_secs(20)));
    }
}

#[test]
fn a_call_that_may_not_restart_keeps_the_others_waiting() {
    let (fixture, directory, file) = filled();
    let limits = Limits { catalog_restarts: 0, ..fixture.limits };
    let fixture = Fixture { limits, ..fixture }.threaded();
    let cold_call = |fs: &Filesystem| COLD_CALLS[0](fs, directory, file);
    assert!(!others_pass(&fixture, cold_call, Duration::from_millis(200)));
}
