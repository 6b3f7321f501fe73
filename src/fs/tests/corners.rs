//! Uncommon shapes of files, copies and snapshots.

use super::*;
use crate::catalog::Work;
use crate::fs::data::overlap::{self, Overlap};
use crate::fs::data::{shares, split};
use crate::store::Tier;

fn with_file(limits: Limits) -> (Arc<Filesystem>, InodeId) {
    let (_, fs) = Backends::simulate(&Machine::new(1), limits);
    let file = fs.make(ROOT, "file", Node::File);
    fs.write(file, 0, &[1; 100]).unwrap();
    fs.store.commit().unwrap();
    (fs, file)
}

fn first_extent(fs: &Filesystem) -> Extent {
    Extent::from_row(fs.catalog().scan::<Extents>(.., 1).unwrap().remove(0))
}

#[test]
fn a_hole_is_found_among_the_extents_of_one_batch() {
    let (fs, file) = with_file(Limits::default());
    [100, 200].into_iter().for_each(|offset| fs.write(file, offset, &[2]).unwrap());
    fs.store.commit().unwrap();
    fs.write(file, 101, &[3]).unwrap();
    assert_eq!(fs.seek_hole(file, 100).unwrap(), Some(102));
}

#[test]
fn shared_bytes_that_two_movers_have_read_are_moved_once() {
    let (fs, file) = with_file(Limits::default());
    let copy = fs.make(ROOT, "copy", Node::File);
    fs.copy_range((file, 0..100), (copy, 0)).unwrap();
    let shares = extents::owners_in(fs.catalog(), fs.written_span(), 9).unwrap();
    for batch in [(); 2].map(|()| fs.pin(shares.clone(), u64::MAX).unwrap()) {
        fs.relocate(batch, Tier::Move).unwrap();
    }
    assert_eq!((fs.store.unstored().len, fs.contents(copy)), (100, vec![1; 100]));
    fs.assert_consistent();
}

#[test]
fn a_range_without_bytes_changes_no_extent_and_no_share() {
    let (fs, file) = with_file(Limits::default());
    fs.copy_range((file, 0..100), (fs.make(ROOT, "copy", Node::File), 0)).unwrap();
    let (extent, mut txn) = (first_extent(&fs), fs.begin());
    assert_eq!(overlap::remove(&mut txn, extent, 100..200).unwrap(), 0);
    shares::add_reference(&mut txn, Span { start: extent.span.start + 50, len: 0 }).unwrap();
    let hole = Overlap::find(&txn, file, 100..101).unwrap();
    assert!(matches!(hole.rewrite(&mut txn, &[2]), Err(Error::Inconsistent(_))));
    txn.apply().unwrap();
    assert!(fs.trim_batch(file).unwrap());
    assert_eq!(first_extent(&fs), extent);
    fs.assert_consistent();
}

#[test]
fn an_extent_is_not_split_where_a_rollback_has_left_another_row() {
    let (fs, file) = with_file(Limits { batch_rows: 2, ..Limits::default() });
    let copy = fs.make(ROOT, "copy", Node::File);
    [10, 30, 50]
        .into_iter()
        .for_each(|at| _ = fs.copy_range((file, at..at + 1), (copy, at)).unwrap());
    fs.take_snapshot(None).unwrap();
    let (whole, mut txn) = (first_extent(&fs), fs.begin());
    txn.put::<Extents>(&(file, 70), &(whole.span.start, 1));
    assert_eq!(split::isolate(&mut txn, whole, 70..80).unwrap(), whole);
    assert_eq!(split::isolate(&mut txn, whole, 20..40).unwrap().range(), 20..40);
}

#[test]
fn bytes_that_only_snapshots_have_are_named_by_the_newest() {
    let (fs, file) = with_file(Limits::default());
    let [_, newest] = [(); 2].map(|()| fs.take_snapshot(None).unwrap().root);
    fs.punch_hole(file, 0..100).unwrap();
    let mut search = OwnerSearch::new(vec![fs.written_span()]);
    let extents = std::iter::from_fn(|| search.next_batch(&fs).unwrap()).flatten();
    let owners = extents.flat_map(|extent| fs.owners_of(extent).unwrap()).map(Owner::newest);
    assert_eq!(Vec::from_iter(owners), [fs.lookup(newest, name("file")).unwrap().inode]);
}

#[test]
fn a_snapshot_does_not_count_the_unfreed_bytes_of_a_deleted_snapshot() {
    let (fs, _) = with_file(Limits::default());
    fs.take_snapshot(Some(name("older"))).unwrap();
    let later = fs.make(ROOT, "later", Node::File);
    fs.write(later, 0, &[2; 100]).unwrap();
    fs.take_snapshot(Some(name("deleted"))).unwrap();
    fs.punch_hole(later, 0..100).unwrap();
    fs.delete_snapshot(name("deleted")).unwrap();
    assert_eq!(
        (fs.exclusive_bytes(name("older")).unwrap(), fs.snapshot_bytes().unwrap()),
        (0, 100)
    );
}

#[test]
fn a_new_name_of_a_modified_file_is_only_added() {
    let (fs, file) = with_file(Limits::default());
    fs.take_snapshot(Some(name("before"))).unwrap();
    fs.write(file, 0, &[2]).unwrap();
    fs.link(file, ROOT, name("link")).unwrap();
    let differences = fs.differences(name("before"), None).unwrap().map(Result::unwrap);
    assert_eq!(
        Vec::from_iter(differences.map(|found| (found.path, found.change))),
        [("file".into(), Change::Modified), ("link".into(), Change::Added)]
    );
}

#[test]
fn the_control_directory_appears_with_the_first_schedule_or_snapshot_and_stays() {
    let uses: [fn(&Filesystem); 2] = [
        |fs| fs.set_schedule(Schedule::of_counts([1; 5])).unwrap(),
        |fs| fs.delete_snapshot(&fs.take_snapshot(None).unwrap().name).unwrap(),
    ];
    for first_use in uses {
        let (backends, fs) = Backends::simulate(&Machine::new(1), Limits::default());
        fs.set_schedule(Schedule::default()).unwrap();
        assert!(matches!(fs.lookup(ROOT, name(".twillfs")), Err(Error::NotFound)));
        first_use(&fs);
        fs.set_schedule(Schedule::default()).unwrap();
        fs.lookup(ROOT, name(".twillfs")).unwrap();
        backends.crash(fs).lookup(ROOT, name(".twillfs")).unwrap();
    }
}

#[test]
fn a_pool_without_flags_or_shares_looks_up_neither() {
    let (fs, file) = with_file(Limits::default());
    let work = Work::of(|| {
        fs.begin().permit(file, Edit::Alter).unwrap();
        fs.sharing().unwrap();
    });
    assert_eq!(work.rows_read, 0);
}

#[test]
fn the_number_of_files_watched_for_defragmenting_is_bounded() {
    let (fs, _) = with_file(Limits::default());
    let note_use = |file| fs.recent_files.note_use(fs.store.pool(), InodeId(file), u64::MAX, 0..1);
    (0..10_000).for_each(note_use);
    assert!(fs.recent_files.contains(InodeId(0)) && !fs.recent_files.contains(InodeId(9999)));
}
