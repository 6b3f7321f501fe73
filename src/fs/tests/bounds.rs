//! How much work operations take on large inputs, counted in rows.

use super::copies::noise;
use super::{Backends, FRAGMENTS, ROOT, name};
use crate::backend::Limits;
use crate::backend::simulated::Machine;
use crate::catalog::{Rows, Work, read_log};
use crate::fs::tables::{Extents, Owners};
use crate::fs::{Filesystem, InodeId, Node, Origin};
use crate::pool::{Access, Pool};
use crate::store::Store;

/// The rows of this many shares are three times what one transaction may change.
const SHARES: u64 = 6000;
/// Eight rows for each extent or share of a batch.
const TRANSACTION_ROWS: u64 = 8 * 512;

impl Filesystem {
    /// Copies every second byte of `source`, which makes a share of each byte.
    fn split_into_shares(&self, source: InodeId) {
        let sieve = self.make(ROOT, "sieve", Node::File);
        for index in 0..SHARES / 2 {
            self.copy_range((source, 2 * index..2 * index + 1), (sieve, index)).unwrap();
        }
    }

    fn extents_shown_by(&self, file: InodeId) -> usize {
        let extents = self.with_view_of(file, |view, own| {
            Ok(view.scan::<Extents>((own, 0)..(own, u64::MAX), usize::MAX)?)
        });
        extents.unwrap().len()
    }

    fn delete_everything(&self) {
        for entry in self.list(ROOT, 0, usize::MAX).unwrap() {
            self.unlink(ROOT, &entry.name).unwrap();
        }
        self.snapshots().iter().for_each(|snapshot| self.delete_snapshot(&snapshot.name).unwrap());
        while self.free_deleted_snapshots().unwrap() {}
    }

    #[track_caller]
    fn assert_empty(&self) {
        assert_eq!((self.capacity().used_bytes, self.version_count()), (0, 0));
        assert!(self.catalog().last::<Owners>(..).unwrap().is_none());
        self.assert_consistent();
    }
}

#[track_caller]
fn assert_small_transactions(operation: impl FnOnce()) {
    let work = Work::of(operation);
    assert!(work.largest_transaction_rows <= TRANSACTION_ROWS, "{work:?}");
}

#[test]
fn a_write_under_a_snapshot_changes_only_the_shares_near_it() {
    let ((_backends, fs), mut bytes) = (Backends::create(), noise(1, SHARES as usize));
    let file = fs.make_with("file", b"short");
    let oldest = fs.find(fs.keep("oldest"), "file");
    fs.write(file, 0, &bytes).unwrap();
    fs.split_into_shares(file);
    let (newest, original) = (fs.find(fs.keep("newest"), "file"), bytes.clone());

    for offset in [3000, 5, 5990] {
        assert_small_transactions(|| fs.write(file, offset as u64, b"x").unwrap());
        bytes[offset] = b'x';
        assert!(fs.contents(file) == bytes && fs.contents(newest) == original);
        assert_eq!(fs.extents_shown_by(oldest), 1);
    }
    fs.assert_consistent();
    assert_small_transactions(|| fs.unlink(ROOT, name("file")).unwrap());
    assert!(fs.contents(newest) == original && fs.contents(oldest) == b"short");
    fs.assert_consistent();
    assert_small_transactions(|| fs.delete_everything());
    fs.assert_empty();
}

#[test]
fn a_version_that_has_come_to_hold_many_shares_is_measured_and_freed_in_steps() {
    let (_backends, fs) = Backends::create();
    fs.make_with("file", &noise(1, SHARES as usize));
    let old = fs.find(fs.keep("kept"), "file");
    fs.unlink(ROOT, name("file")).unwrap();
    fs.split_into_shares(old);

    let work = Work::of(|| assert_eq!(fs.exclusive_bytes(name("kept")).unwrap(), SHARES / 2));
    assert!(work.longest_hold_rows < SHARES / 2, "{work:?}");
    fs.delete_snapshot(name("kept")).unwrap();
    assert_small_transactions(|| _ = fs.free_deleted_snapshots().unwrap());
    fs.assert_consistent();
    assert_small_transactions(|| while fs.free_deleted_snapshots().unwrap() {});
    assert_eq!(fs.capacity().used_bytes, SHARES / 2);
    fs.delete_everything();
    fs.assert_empty();
}

#[test]
fn a_rollback_removes_and_restores_extents_of_many_shares_in_steps() {
    let ((_backends, fs), bytes) = (Backends::create(), noise(1, SHARES as usize));
    let file = fs.make(ROOT, "file", Node::File);
    (0..40).for_each(|index| fs.write(file, 1 + index * 149, b"sparse").unwrap());
    let (sparse, sparse_bytes) = (fs.find(fs.keep("sparse"), "file"), fs.contents(file));
    fs.write(file, 0, &bytes).unwrap();
    fs.split_into_shares(file);
    let dense = fs.find(fs.keep("dense"), "file");

    for (target, expected) in [("sparse", &sparse_bytes), ("dense", &bytes)] {
        assert_small_transactions(|| _ = fs.roll_back(name(target), None).unwrap());
        assert!(fs.contents(file) == *expected, "after the rollback to {target}");
        assert!(fs.contents(dense) == bytes && fs.contents(sparse) == sparse_bytes);
        assert_eq!(fs.diff(target, None), [""; 0]);
        fs.assert_consistent();
    }
    fs.delete_everything();
    fs.assert_empty();
}

#[test]
fn a_rollback_that_is_interrupted_within_an_extent_of_many_shares_is_finished() {
    let limits = Limits { batch_rows: 2, catalog_layer_bytes: 2 << 10, ..Limits::default() };
    let machine = Machine::new(1);
    let (backends, fs) = Backends::simulate(&machine, limits);
    let (file, sieve) = (fs.make(ROOT, "file", Node::File), fs.make(ROOT, "sieve", Node::File));
    // Two extents of 24 shares each, of which neither starts where the other does.
    for (offset, text) in [(7, "target"), (0, "present")] {
        fs.punch_hole(file, 0..99).unwrap();
        fs.write(file, offset, &noise(offset, 24)).unwrap();
        for at in (offset..offset + 24).step_by(2) {
            fs.copy_range((file, at..at + 1), (sieve, at)).unwrap();
        }
        fs.keep(text);
    }
    let contents =
        |fs: &Filesystem, text| fs.contents(fs.find(fs.snapshot(name(text)).unwrap().root, "file"));
    let (target, present) = (contents(&fs, "target"), contents(&fs, "present"));
    fs.add_snapshot(Some(name("undone")), Origin::Rollback(name("target"))).unwrap();
    fs.sync().unwrap();
    machine.cut_power();

    for changes in (0..).step_by(19) {
        let copy = machine.fork();
        copy.kill_after(Some(changes));
        let pool = Pool::open(
            copy.host_with(limits, None),
            &backends.paths,
            Access::default(),
            None,
            read_log,
        );
        let store = pool.ok().and_then(|pool| Store::open(pool, 32 << 20).ok());
        let is_finished = store.is_some_and(|store| Filesystem::open(store).is_ok());
        copy.kill_after(None);
        copy.cut_power();

        let fs = backends.open_on(copy.host_with(limits, None));
        assert!(!fs.is_rolling_back() && fs.contents(file) == target, "after {changes} changes");
        let shown = ["target", "present", "undone"].map(|text| contents(&fs, text));
        assert_eq!(shown.each_ref(), [&target, &present, &present], "after {changes} changes");
        fs.assert_consistent();
        fs.delete_everything();
        fs.assert_empty();
        if is_finished {
            assert!(changes > 50, "the rollback took too few commits to be cut halfway");
            break;
        }
    }
}

#[test]
fn deleting_many_snapshots_reads_each_version_a_few_times() {
    let (_backends, fs) = Backends::create();
    let file = fs.make(ROOT, "file", Node::File);
    for number in 0..300 {
        fs.keep(&number.to_string());
        (0..4).for_each(|row| fs.write(file, (number * 4 + row) * 2, &[1]).unwrap());
    }
    let versions = fs.version_count() as u64;
    (1..300).for_each(|number| fs.delete_snapshot(name(&number.to_string())).unwrap());
    let work = Work::of(|| while fs.free_deleted_snapshots().unwrap() {});
    assert!(work.rows_read < 10 * versions, "{work:?} for {versions} versions");
    assert_eq!(fs.version_count(), 300 * 4 + 1);
    fs.assert_consistent();
}

#[test]
fn a_snapshot_that_is_deleted_while_a_later_one_is_being_freed_leaves_no_version() {
    let (_backends, fs) = Backends::create();
    let file = fs.make(ROOT, "file", Node::File);
    ["first", "second"].into_iter().for_each(|text| _ = fs.keep(text));
    (0..500).for_each(|index| fs.write(file, 2 * index, &[1]).unwrap());
    fs.delete_snapshot(name("second")).unwrap();
    assert!(fs.free_deleted_snapshots().unwrap());
    fs.drop_snapshot("first");
    assert_eq!(fs.version_count(), 0);
}

#[test]
fn seeking_through_a_sparse_file_reads_a_few_rows_for_each_extent() {
    let (_backends, fs) = Backends::create();
    let (file, mut offset, mut extents) = (fs.make_fragmented(), 0, 0);
    let work = Work::of(|| {
        while let Some(data) = fs.seek_data(file, offset).unwrap() {
            (offset, extents) = (fs.seek_hole(file, data).unwrap().unwrap(), extents + 1);
        }
    });
    assert!(extents == FRAGMENTS && work.rows_read < 20 * extents, "{work:?}");
}

#[test]
fn comparing_a_file_of_many_extents_lets_writers_in_between() {
    let (_backends, fs) = Backends::create();
    let file = fs.make(ROOT, "file", Node::File);
    (0..4000).for_each(|index| fs.write(file, 2 * index, &[1]).unwrap());
    fs.keep("before");
    fs.link(file, ROOT, name("link")).unwrap();
    let work = Work::of(|| assert_eq!(fs.diff("before", None), ["link Added"]));
    assert!(work.longest_hold_rows < 2000, "{work:?}");
}

#[test]
fn reading_a_snapshot_lets_writers_in_between_the_rows_that_it_does_not_show() {
    let limits = Limits { batch_rows: 16, ..Limits::default() };
    let (_backends, fs) = Backends::simulate(&Machine::new(1), limits);
    let (file, directory) =
        (fs.make(ROOT, "file", Node::File), fs.make(ROOT, "d", Node::Directory));
    fs.write(file, 1 << 30, b"end").unwrap();
    (0..=1000).for_each(|index| _ = fs.make(directory, &index.to_string(), Node::File));
    fs.keep("full");
    (0..1000).for_each(|index| fs.unlink(directory, name(&index.to_string())).unwrap());
    let root = fs.keep("sparse");
    (0..1000).for_each(|index| fs.write(file, index << 20, b"later").unwrap());

    let (old, copy) = (fs.find(root, "file"), fs.make(ROOT, "copy", Node::File));
    let work = Work::of(|| {
        assert_eq!(fs.seek_data(old, 0).unwrap(), Some(1 << 30));
        assert_eq!(fs.copy_range((old, 0..u64::MAX), (copy, 0)).unwrap(), (1 << 30) + 3);
        let listed = fs.list(fs.find(root, "d"), 0, 100).unwrap();
        assert_eq!(Vec::from_iter(listed.iter().map(|entry| &entry.name)), ["1000"]);
    });
    assert!(work.longest_hold_rows < 800, "{work:?}");
    assert_eq!(fs.seek_data(copy, 0).unwrap(), Some(1 << 30));
}
