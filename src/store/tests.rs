//! The store and all below it, on real directories.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use super::base::{Address, Segment, Span};
use super::facade::Store;
use super::frames::FrameRow;
use super::repair::ColumnAssignment;
use super::space::Tier;
use super::space::rows::Frames;
use super::write::FlushGoal;
use crate::backend::LocalHost;
use crate::catalog::{Rows, Table, read_log};
use crate::code::{Code, Raid5Layout, Shape};
use crate::pool::{Access, Change, Fault, Pool, Refusal, Role, Settings};

/// Stands in for extents: the span that holds the bytes made from a seed.
struct Blobs;
impl Table for Blobs {
    const TAG: u8 = 200;
    type Key = u64;
    type Value = Span;
}

struct Disks {
    root: tempfile::TempDir,
    count: usize,
}

impl Disks {
    fn create(code: Code, width: usize, parity: usize) -> (Self, Arc<Store>) {
        let disks = Self { root: tempfile::tempdir().unwrap(), count: width };
        let shape = Shape::new(code, Raid5Layout::default(), width, parity).unwrap();
        let pool = Pool::create(
            Arc::new(LocalHost),
            &disks.paths(),
            &[],
            Settings { shape, element_bytes: None },
            read_log,
        )
        .unwrap();
        (disks, Store::open(pool, 32 << 20).unwrap())
    }

    fn path(&self, index: usize) -> PathBuf {
        self.root.path().join(index.to_string())
    }

    fn paths(&self) -> Vec<PathBuf> {
        (0..self.count).map(|index| self.path(index)).collect()
    }

    fn open(&self, access: Access) -> Result<Arc<Store>, Refusal> {
        Ok(Store::open(
            Pool::open(Arc::new(LocalHost), &self.paths(), access, None, read_log)?,
            32 << 20,
        )?)
    }

    fn unplug(&self, indexes: &[usize]) {
        indexes.iter().for_each(|at| fs::rename(self.path(*at), self.path(*at + 100)).unwrap());
    }

    fn replug(&self, indexes: &[usize]) {
        indexes.iter().for_each(|at| fs::rename(self.path(*at + 100), self.path(*at)).unwrap());
    }

    fn columns(&self, index: usize) -> Vec<PathBuf> {
        let files = fs::read_dir(self.path(index).join("segments/0")).unwrap();
        files.map(|file| file.unwrap().path()).collect()
    }
}

fn bytes(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn write(store: &Store, seed: u64, len: u64) {
    let _reservation = store.reserve(len, Tier::Write).unwrap();
    let mut transaction = store.begin().unwrap();
    let span = transaction.append(&bytes(seed, len));
    transaction.put::<Blobs>(&seed, &span);
    transaction.apply();
}

fn delete(store: &Store, seed: u64) {
    let mut transaction = store.begin().unwrap();
    transaction.release(transaction.get::<Blobs>(&seed).unwrap().unwrap());
    transaction.delete::<Blobs>(&seed);
    transaction.apply();
}

fn written_bytes(store: &Store) -> u64 {
    store.pool().members().iter().map(|member| member.counters().written_bytes).sum()
}

fn write_mixture(store: &Store) {
    for (seed, len) in [1, 4096, 5000, 70_000, 900_000, 5_000_000].into_iter().enumerate() {
        write(store, seed as u64, len);
        store.commit().unwrap();
    }
}

/// Checks every blob, and returns how many there are.
fn verify(store: &Store) -> Result<usize, Fault> {
    let blobs = store.catalog().scan::<Blobs>(.., usize::MAX)?;
    for (seed, span) in &blobs {
        let out = store.reader.locate(*span)?.read_to_vec()?;
        assert!(out == bytes(*seed, span.len), "blob {seed} differs");
    }
    Ok(blobs.len())
}

fn crash(store: Arc<Store>) {
    store.pool().close();
}

fn read_only() -> Access {
    Access { read_only: true, ..Access::default() }
}

#[test]
fn what_was_committed_survives_a_crash_and_any_two_backends() {
    for (code, width) in [(Code::Code56, 4), (Code::Short, 5), (Code::PCode, 6), (Code::Rdp, 6)] {
        let (disks, store) = Disks::create(code, width, 2);
        write_mixture(&store);
        write(&store, 99, 100);
        assert_eq!(verify(&store).unwrap(), 7);
        crash(store);
        for pair in (0..width).flat_map(|first| (0..first).map(move |second| [first, second])) {
            disks.unplug(&pair);
            assert_eq!(verify(&disks.open(read_only()).unwrap()).unwrap(), 6);
            disks.replug(&pair);
        }
    }
}

#[test]
fn small_synced_writes_survive_in_the_log_of_any_one_replica() {
    let (disks, store) = Disks::create(Code::Code56, 5, 2);
    for seed in 0..10 {
        write(&store, seed, 1000);
        store.sync().unwrap();
    }
    delete(&store, 0);
    store.sync().unwrap();
    assert_eq!(written_bytes(&store), 0);
    let members = store.pool().members();
    let replicas: Vec<_> = (0..5).filter(|&at| store.pool().has_replica(&members[at])).collect();
    assert_eq!(replicas.len(), 4);
    drop(members);
    crash(store);
    for replica in replicas {
        let others: Vec<_> = (0..5).filter(|&at| at != replica).collect();
        disks.unplug(&others);
        assert_eq!(verify(&disks.open(read_only()).unwrap()).unwrap(), 9);
        disks.replug(&others);
    }

    let store = disks.open(Access::default()).unwrap();
    assert_eq!(store.usage().live_bytes, 9000);
    store.commit().unwrap();
    assert!(written_bytes(&store) > 0);
    crash(store);
    let store = disks.open(Access::default()).unwrap();
    assert_eq!((verify(&store).unwrap(), store.usage().live_bytes), (9, 9000));
    assert_eq!(store.unstored().len, 0);
}

#[test]
fn a_chunk_may_reach_its_segment_while_its_inline_write_is_logged() {
    let (disks, store) = Disks::create(Code::Code56, 5, 2);
    write(&store, 1, 1000);
    let mut commit = store.catalog().start_commit();
    assert!(store.writer.stage_with_inline_write(&mut commit, u64::MAX));
    write(&store, 2, 100_000);
    let end = store.writer.dirty.chunks().close_chunk();
    store.writer.lock().segments().flush(FlushGoal::Sync(end)).unwrap();
    commit.finish().unwrap();
    drop(commit);
    crash(store);

    for seed in [2, 3] {
        let store = disks.open(Access::default()).unwrap();
        write(&store, seed, 1000);
        store.sync().unwrap();
        crash(store);
    }
    let store = disks.open(Access::default()).unwrap();
    assert_eq!((verify(&store).unwrap(), store.usage().live_bytes), (3, 3000));
    assert_eq!(store.audit().unwrap(), [""; 0]);
}

#[test]
fn many_rows_pass_through_checkpoints_and_reach_a_member_that_was_missing() {
    let (disks, store) = Disks::create(Code::Code56, 3, 2);
    disks.unplug(&[0]);
    (0..100_000).for_each(|seed| write(&store, seed, 10));
    disks.replug(&[0]);
    store.pool().watch();
    store.commit().unwrap();
    assert!(store.pool().members().iter().all(|member| member.is_online()));
    assert_eq!(store.catalog().verify(false).unwrap().found, 0);
    assert_eq!(store.audit().unwrap(), [""; 0]);
    store.close().unwrap();
    disks.unplug(&[1, 2]);
    let alone = disks.open(read_only()).unwrap();
    assert_eq!(alone.catalog().scan::<Blobs>(.., usize::MAX).unwrap().len(), 100_000);
}

#[test]
fn data_that_loses_a_backend_before_its_sync_still_gets_full_parity() {
    let (disks, store) = Disks::create(Code::Code56, 5, 2);
    write(&store, 1, 3_000_000);
    disks.unplug(&[2]);
    store.close().unwrap();
    disks.unplug(&[0, 1]);
    assert_eq!(verify(&disks.open(read_only()).unwrap()).unwrap(), 1);
}

#[test]
fn writes_wait_out_the_loss_of_every_backend() {
    let (disks, store) = Disks::create(Code::Code56, 3, 1);
    write_mixture(&store);
    write(&store, 50, 2_000_000);
    disks.unplug(&[0, 1, 2]);
    assert!(matches!(store.commit(), Err(Fault::TooFewBackends { .. })));
    disks.replug(&[0, 1, 2]);
    while store.commit().is_err() {
        store.pool().watch();
    }
    crash(store);
    assert_eq!(verify(&disks.open(Access::default()).unwrap()).unwrap(), 7);
}

#[test]
fn scrubbing_repairs_corrupt_truncated_and_missing_columns() {
    let (disks, store) = Disks::create(Code::Code56, 5, 2);
    write_mixture(&store);
    store.close().unwrap();
    let damages: [fn(PathBuf); 3] = [
        |file| fs::write(&file, bytes(7, fs::metadata(&file).unwrap().len())).unwrap(),
        |file| fs::write(file, "").unwrap(),
        |file| fs::remove_file(file).unwrap(),
    ];
    for (first, damage) in damages.into_iter().enumerate() {
        [first, first + 2].into_iter().flat_map(|index| disks.columns(index)).for_each(damage);
        fs::write(disks.path(first).join("catalog/pages"), bytes(8, 1 << 20)).unwrap();
        let store = disks.open(Access::default()).unwrap();
        assert_eq!(verify(&store).unwrap(), 6);
        let suspects = store.take_suspects();
        let findings = store.scrub(&suspects[0], true).unwrap();
        assert!(
            findings.bad_blocks > 0 && findings.repaired_blocks == findings.bad_blocks,
            "{findings:?}"
        );
        assert_eq!(store.scrub(&suspects[0], false).unwrap(), Default::default());
        assert_eq!(store.catalog().verify(false).unwrap().found, 0);
        store.close().unwrap();
    }
}

#[test]
fn a_directory_that_another_pool_took_since_it_was_vetted_is_left_alone() {
    let (_disks, store) = Disks::create(Code::Code56, 4, 1);
    let (others, other) = Disks::create(Code::Code56, 4, 1);
    let late = store.pool().check_candidate(&others.path(4)).unwrap();
    let add = vec![(other.pool().check_candidate(&others.path(4)).unwrap(), Role::Spare)];
    other.pool().reconfigure(Change { add, ..Change::default() }).unwrap();
    other.commit().unwrap();
    other.close().unwrap();
    drop(other);

    let add = vec![(late, Role::Active)];
    let refusal = store.pool().reconfigure(Change { add, ..Change::default() }).unwrap_err();
    assert!(refusal.to_string().contains("another pool"), "{refusal}");
    assert!(matches!(
        store.pool().check_candidate(&others.path(4)),
        Err(Refusal::AlreadyMember { .. })
    ));
    store.close().unwrap();
}

#[test]
fn promotion_reads_the_data_once_and_writes_a_third_of_it() {
    let (mut disks, store) = Disks::create(Code::Code56, 4, 1);
    write(&store, 1, 12 << 20);
    store.writer.end_segment().unwrap();
    let add = vec![(store.pool().check_candidate(&disks.path(4)).unwrap(), Role::Active)];
    let new = store.pool().reconfigure(Change { add, ..Change::default() }).unwrap()[0];
    store.commit().unwrap();
    let segments = store.index().segments(Address(0), 100).unwrap();
    let promoted = |segment: &Segment| ColumnAssignment {
        written_off: Vec::new(),
        shape: segment.shape().promoted().unwrap(),
        members: [segment.members(), vec![new]].concat(),
    };
    let run: Vec<_> = segments.iter().map(|segment| (&**segment, promoted(segment))).collect();
    let lost: Vec<_> =
        store.rewrite_columns(&run).unwrap().into_iter().map(Result::unwrap).collect();
    assert_eq!(lost, vec![[]; run.len()]);
    let read_bytes: u64 =
        store.pool().members().iter().map(|member| member.counters().read_bytes).sum();
    assert_eq!(
        (read_bytes, store.pool().member(new).unwrap().counters().written_bytes),
        (12 << 20, 4 << 20)
    );
    store.close().unwrap();
    disks.count = 5;
    disks.unplug(&[0, 1]);
    assert_eq!(verify(&disks.open(read_only()).unwrap()).unwrap(), 1);
}

#[test]
fn a_dead_segment_is_freed_once_its_last_reader_is_done() {
    let (disks, store) = Disks::create(Code::Code56, 3, 1);
    write(&store, 1, 1 << 20);
    store.commit().unwrap();
    let span = store.catalog().get::<Blobs>(&1).unwrap().unwrap();
    let located = store.reader.locate(span).unwrap();
    delete(&store, 1);
    store.commit().unwrap();

    assert!(located.read_to_vec().unwrap() == bytes(1, 1 << 20));
    store.commit().unwrap();
    assert!((0..3).all(|index| disks.columns(index).is_empty()));
    assert_eq!((store.usage().live_bytes, store.usage().dead_bytes), (0, 0));
    assert_eq!(store.audit().unwrap(), [""; 0]);
}

#[test]
fn halves_that_were_both_written_are_never_merged() {
    let (disks, store) = Disks::create(Code::Code56, 2, 1);
    store.close().unwrap();
    for away in [0, 1] {
        disks.unplug(&[away]);
        assert!(disks.open(Access::default()).unwrap().pool().is_read_only());
        disks.open(Access { degraded: true, ..Access::default() }).unwrap().close().unwrap();
        disks.replug(&[away]);
    }
    assert!(matches!(disks.open(Access::default()), Err(Refusal::Diverged { .. })));
}

#[test]
fn a_member_that_is_behind_cannot_take_over_from_the_only_current_one() {
    let (disks, store) = Disks::create(Code::Code56, 2, 1);
    disks.unplug(&[1]);
    write_mixture(&store);
    disks.unplug(&[0]);
    disks.replug(&[1]);
    store.pool().watch();
    assert!(matches!(store.commit(), Err(Fault::TooFewBackends { .. })));
    disks.replug(&[0]);
    store.pool().watch();
    store.close().unwrap();
    assert_eq!(verify(&disks.open(Access::default()).unwrap()).unwrap(), 6);
}

#[test]
fn columns_that_cannot_be_read_for_the_moment_are_not_replaced_by_zeros() {
    let (disks, store) = Disks::create(Code::Code56, 2, 1);
    write_mixture(&store);
    store.close().unwrap();
    let store = disks.open(Access::default()).unwrap();
    // Reading a directory fails, as reading from a dock with a loose cable does.
    let columns = [disks.columns(0), disks.columns(1)].concat();
    for column in &columns {
        fs::rename(column, column.with_extension("aside")).unwrap();
        fs::create_dir(column).unwrap();
    }
    let segment = store.index().segments(Address(0), 1).unwrap().remove(0);
    let swapped: Vec<_> = segment.members().into_iter().rev().collect();
    let run = [(
        &*segment,
        ColumnAssignment { shape: segment.shape(), members: swapped, written_off: Vec::new() },
    )];
    assert_eq!(store.rewrite_columns(&run).unwrap().remove(0).unwrap(), [segment.span()]);
    store.commit().unwrap();
    for column in &columns {
        fs::remove_dir(column).unwrap();
        fs::rename(column.with_extension("aside"), column).unwrap();
    }
    assert_eq!(verify(&store).unwrap(), 6);
}

#[test]
fn two_members_that_trade_places_at_once_keep_a_path_each() {
    let (disks, store) = Disks::create(Code::Code56, 5, 2);
    disks.unplug(&[0, 1]);
    store.pool().watch();
    fs::rename(disks.path(100), disks.path(1)).unwrap();
    fs::rename(disks.path(101), disks.path(0)).unwrap();
    let members = store.pool().members();
    while !members.iter().all(|member| member.is_readable()) {
        store.pool().watch();
    }
    assert_eq!([members[0].path(), members[1].path()], [disks.path(1), disks.path(0)]);
}

#[test]
fn rows_of_the_frame_index_that_are_out_of_order_give_an_error() {
    let (disks, store) = Disks::create(Code::Code56, 4, 2);
    let spans = [1, 2, 3].map(|byte| {
        let mut transaction = store.begin().unwrap();
        let span = transaction.append(&[byte; 64 << 10]);
        transaction.apply();
        store.commit().map(|()| span).unwrap()
    });
    store.close().unwrap();
    let store = disks.open(Access::default()).unwrap();
    let read = || store.reader.locate(Span::between(spans[0].start, spans[1].end()))?.read_to_vec();
    let mut rows = store.catalog().begin();
    let first = rows.get::<Frames>(&spans[0].start).unwrap().unwrap();
    rows.put::<Frames>(&spans[0].start, &FrameRow { first_block: 2, ..first });
    rows.apply();
    assert!(matches!(read(), Err(Fault::Damaged { .. })));
    assert!(store.audit().unwrap()[0].contains("index of its frames"));
}
