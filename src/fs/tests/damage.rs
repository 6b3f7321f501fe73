//! Rows that are malformed or contradict each other: only the calls that need them fail.

use super::*;
use crate::catalog::{self, RowKey, Table, Version};
use crate::fs::tables::{Inodes, Orphans, Shares, Snapshots};

fn with_small_batches(machine: &Machine) -> (Backends, Arc<Filesystem>) {
    Backends::simulate(machine, Limits { batch_rows: 2, ..Limits::default() })
}

impl Filesystem {
    /// Changes rows with no regard for the others.
    pub(super) fn tamper(&self, change: impl FnOnce(&mut catalog::Transaction)) {
        let mut rows = self.catalog().begin();
        change(&mut rows);
        rows.apply();
    }

    /// A file with `count` extents of one byte, at the even offsets.
    pub(super) fn make_striped(&self, text: &str, count: u64) -> InodeId {
        let file = self.make(ROOT, text, Node::File);
        (0..count).for_each(|index| self.write(file, 2 * index, &[7]).unwrap());
        self.store.commit().unwrap();
        file
    }
}

pub(super) fn malform<T: Table>(rows: &mut catalog::Transaction, key: &T::Key) {
    rows.set(RowKey::of::<T>(key), Some(Vec::new()));
}

#[test]
fn the_audit_goes_through_all_segments_and_ends_its_list_at_a_thousand() {
    let (_backends, fs) = with_small_batches(&Machine::new(1));
    for text in ["a", "b", "c"] {
        fs.make_striped(text, 1);
        fs.written_span();
    }
    fs.store.commit().unwrap();
    fs.assert_consistent();
    fs.tamper(|rows| (100..1200).for_each(|id| rows.put::<Orphans>(&InodeId(id), &())));
    assert_eq!(fs.findings().len(), 1000);
}

#[test]
fn a_truncation_takes_effect_though_a_malformed_extent_keeps_its_space() {
    let (backends, fs) = with_small_batches(&Machine::new(1));
    let [damaged, intact] = ["damaged", "sound"].map(|text| fs.make_striped(text, 8));
    fs.tamper(|rows| malform::<Extents>(rows, &(damaged, 14)));
    fs.set_attributes(damaged, Changes { size_bytes: Some(1), ..Changes::default() }).unwrap();
    fs.begin_truncating(intact, 1);
    let fs = backends.crash(fs);
    assert!(!fs.reclaim_backlog());
    assert_eq!(fs.attributes(damaged).unwrap().size_bytes, 1);
    let trims = fs.catalog().scan::<Trims>(.., 9).unwrap();
    assert!(matches!(trims[..], [(id, _)] if id == damaged), "{trims:?}");
}

#[test]
fn a_backlog_that_cannot_be_listed_is_given_up_and_the_pool_opens() {
    let (backends, fs) = with_small_batches(&Machine::new(1));
    let file = fs.make_striped("file", 1);
    fs.tamper(|rows| rows.set(RowKey::of::<Orphans>(&ROOT).next(), Some(Vec::new())));
    let fs = backends.crash(fs);
    assert!(!fs.reclaim_backlog());
    assert_eq!(fs.contents(file), [7]);
}

#[test]
fn cleaning_reports_an_owner_that_it_cannot_read_and_keeps_the_bytes() {
    let (_backends, fs) = with_small_batches(&Machine::new(1));
    let file = fs.make_striped("file", 1);
    fs.written_span();
    fs.tamper(|rows| malform::<Owners>(rows, &(Address(0), file, 0)));
    fs.store.commit().unwrap();
    assert_eq!(fs.clean_ahead(|_| true).err().map(|error| error.errno()), Some(libc::EIO));
    assert_eq!(fs.contents(file), [7]);
}

#[test]
fn a_move_into_a_cycle_of_directories_ends_with_an_error() {
    let (_backends, fs) = with_small_batches(&Machine::new(1));
    let [_, circle] = ["moved", "circle"].map(|text| fs.make(ROOT, text, Node::Directory));
    let inode = Inode::load(fs.catalog(), circle).unwrap();
    fs.tamper(|rows| {
        rows.put::<Inodes>(&circle, &Inode { primary_name: Some((circle, 1)), ..inode })
    });
    let outcome = fs.rename((ROOT, name("moved")), (circle, name("moved")), RenameMode::Replace);
    assert!(matches!(outcome, Err(Error::Inconsistent(id)) if id == circle));
}

#[test]
fn a_search_for_owners_ends_with_an_error_at_an_impossible_offset() {
    let (_backends, fs) = with_small_batches(&Machine::new(1));
    let file = fs.make_striped("file", 1);
    fs.copy_range((file, 0..1), (file, 9)).unwrap();
    fs.tamper(|rows| rows.put::<Owners>(&(extents::FIRST_ALIAS, file, u64::MAX), &1));
    assert!(matches!(fs.owners(fs.written_span()), Err(Error::Inconsistent(id)) if id == file));
}

#[test]
fn a_snapshot_with_an_impossible_number_is_damage() {
    let (_backends, fs) = with_small_batches(&Machine::new(1));
    fs.take_snapshot(None).unwrap();
    let (_, record) = fs.catalog().last::<Snapshots>(..).unwrap().unwrap();
    fs.tamper(|rows| rows.put::<Snapshots>(&1, &record));
    let error = Filesystem::open(Arc::clone(&fs.store)).err().unwrap();
    assert!(error.to_string().contains("the list of snapshots"), "{error}");
}

#[test]
fn an_absurd_share_does_not_keep_the_rest_of_a_deleted_snapshot() {
    let (_backends, fs) = with_small_batches(&Machine::new(1));
    let file = fs.make_striped("file", 3);
    fs.take_snapshot(Some(name("deleted"))).unwrap();
    fs.punch_hole(file, 0..9).unwrap();
    fs.tamper(|rows| rows.put::<Shares>(&extents::FIRST_ALIAS.0, &(Address(0), 1, 0, 0)));
    fs.delete_snapshot(name("deleted")).unwrap();
    assert!(!fs.keep_freeing_snapshots(99).unwrap());
    assert_eq!(fs.capacity().used_bytes, 1);
}

#[test]
fn a_rollback_ends_at_a_version_of_no_file_and_passes_over_one_that_is_only_padded() {
    for is_foreign in [false, true] {
        let (_backends, fs) = with_small_batches(&Machine::new(1));
        let file = fs.make_striped("file", 1);
        fs.copy_range((file, 0..1), (file, 9)).unwrap();
        let (number, _) = fs.take_snapshot(Some(name("target"))).unwrap().root.split();
        let key = match is_foreign {
            true => RowKey::starting(200, &file),
            false => RowKey::of::<Extents>(&(file, 0)),
        };
        let value = [key.read(fs.catalog()).unwrap().unwrap_or_default(), vec![0]].concat();
        fs.tamper(|rows| Version { key, number: number.unwrap(), value: Some(value) }.put(rows));
        assert_eq!(fs.roll_back(name("target"), None).is_err(), is_foreign);
        assert_eq!(fs.contents(file)[..2], [7, 0]);
    }
}
