//! Reading, scrubbing, sealing and moving segments whose columns fail or change meanwhile.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::io::Errno;

use super::fixture::{FILE_BYTES, Fixture, add_file, settings, verify_file};
use crate::backend::simulated::Unplug;
use crate::backend::{BLOCK_BYTES, FileName, Limits};
use crate::catalog::RowKey;
use crate::engine::{Engine, Options, Repair};
use crate::fs::{Creator, InodeId, Node, Tolerance};
use crate::pool::{FAST_RESPONSE, Fault, MemberId, Role};
use crate::simulation::secrets::planted_noise;
use crate::store::{Address, ColumnAssignment, ScrubFindings, Segment, Span, Store, Tier};

const COLUMNS: &str = "segments";

fn segments(engine: &Engine) -> Vec<Arc<Segment>> {
    engine.store().index().segments(Address(0), usize::MAX).unwrap()
}

fn last_segment(engine: &Engine) -> Arc<Segment> {
    segments(engine).pop().unwrap()
}

fn disk_of(engine: &Engine, segment: &Segment, column: usize) -> PathBuf {
    engine.pool().member(segment.members()[column]).unwrap().path()
}

fn with_column_on(segment: &Segment, column: usize, member: MemberId) -> ColumnAssignment {
    let mut members = segment.members();
    members[column] = member;
    ColumnAssignment { shape: segment.shape(), members, written_off: Vec::new() }
}

fn delete_file(engine: &Engine, name: &str) {
    engine.filesystem().unlink(InodeId::ROOT, name.as_ref()).unwrap();
    engine.store().commit().unwrap();
}

impl Fixture {
    /// The name of the newest column on a disk.
    fn column_on(&self, disk: &Path) -> String {
        self.machine.files(disk, COLUMNS).into_iter().max().unwrap()
    }
}

#[test]
fn a_store_that_is_closed_or_read_only_writes_nothing() {
    let fixture = Fixture::new(3);
    let engine = fixture.create(1);
    engine.close().unwrap();
    assert!(matches!(engine.store().admit(), Err(Fault::Closed)));
    let changes = fixture.machine.changes();
    let engine = Engine::open(fixture.host(), &fixture.disks, &Options::default().read_only());
    assert_eq!(engine.unwrap().store().writer.end_segment().unwrap(), Address(FILE_BYTES as u64));
    assert_eq!(fixture.machine.changes(), changes);
}

#[test]
fn a_change_that_adds_nothing_is_admitted_though_the_commit_that_is_due_finds_no_space() {
    let limits = Limits { uncommitted_spans: 0, ..Limits::default() };
    let fixture = Fixture { limits, ..Fixture::new(3) };
    let engine = fixture.create(1);
    add_file(&engine, "waiting", 1000);
    let full = fixture.on_all("write", COLUMNS).fail(Errno::NOSPC);
    full.during(|| engine.store().admit()).unwrap();
    assert!(engine.store().is_stalled());
}

#[test]
fn late_backends_are_read_only_if_parity_cannot_stand_in_for_them() {
    for late in [1, 3] {
        let fixture = Fixture::new(3);
        let engine = fixture.create(1);
        let members = engine.pool().members();
        members[..late].iter().for_each(|member| member.mark_late());
        verify_file(&engine, "file", FILE_BYTES).unwrap();
        assert_eq!(members[0].counters().read_bytes > 0, late == 3);
    }
}

#[test]
fn checksums_come_from_another_column_if_the_first_is_slow() {
    let fixture = Fixture::new(3).threaded();
    let engine = fixture.create(1);
    let disk = disk_of(&engine, &last_segment(&engine), 0);
    let hang = fixture.on(&disk, "read", COLUMNS).delay(20 * FAST_RESPONSE);
    hang.during(|| verify_file(&engine, "file", FILE_BYTES)).unwrap();
    assert_eq!(engine.store().take_suspects(), []);
}

#[test]
fn a_backend_that_is_found_gone_by_a_read_of_checksums_casts_no_doubt_on_the_segment() {
    let original = Fixture::new(3);
    let engine = original.create(1);
    let disk = disk_of(&engine, &last_segment(&engine), 0);
    // The checksums are asked of the first column, wherever the block itself lies.
    for offset in [0, FILE_BYTES as u64 / 2, FILE_BYTES as u64 - 1] {
        let fixture = original.fork();
        let engine = fixture.open();
        fixture.machine.unplug(&disk, Unplug::Cable);
        let located =
            engine.store().reader.locate(Span { start: Address(offset), len: 1 }).unwrap();
        located.read(drop).unwrap();
        assert_eq!(engine.store().take_suspects(), []);
    }
}

#[test]
fn a_scrub_finds_a_wrong_block_that_has_the_right_checksum() {
    /// The generator polynomial of CRC-64/NVME, which leaves the sum of a block as it is.
    const POLYNOMIAL: u128 = 0x9a6c_9329_ac4b_c9b5 << 1 | 1;
    for parity in [1, 2] {
        let fixture = Fixture::new(4);
        let engine = fixture.create(parity);
        let segment = last_segment(&engine);
        let disk = disk_of(&engine, &segment, 0);
        fixture.edit(&disk, &fixture.column_on(&disk), |bytes| {
            bytes.iter_mut().zip(POLYNOMIAL.to_le_bytes()).for_each(|(byte, flip)| *byte ^= flip);
        });
        let findings = engine.store().scrub(&segment, true).unwrap();
        // One parity cannot tell which block is wrong, and so none may be rewritten.
        assert_eq!((findings.repaired_blocks > 0, findings.lost), (parity == 2, vec![]));
        if parity == 2 {
            fixture.assert_intact();
        }
    }
}

#[test]
fn a_scrub_holds_nothing_against_a_backend_that_leaves_while_it_is_read() {
    let original = Fixture::new(3);
    let engine = original.create(1);
    let disk = disk_of(&engine, &last_segment(&engine), 0);
    for reads in 0.. {
        let fixture = original.fork();
        let (engine, machine, pulled) =
            (fixture.open(), Arc::clone(&fixture.machine), disk.clone());
        let pull_cable = move || machine.unplug(&pulled, Unplug::Cable);
        let injection =
            fixture.on(&disk, "read", COLUMNS).numbered(reads..usize::MAX).run(pull_cable);
        let findings = engine.store().scrub(&last_segment(&engine), true).unwrap();
        assert_eq!(findings, ScrubFindings::default());
        if !injection.has_struck() {
            return assert!(reads >= 2);
        }
    }
}

#[test]
fn a_scrub_fails_if_a_repair_finds_no_space() {
    let fixture = Fixture::new(3);
    let (engine, disk) = (fixture.create(1), &fixture.disks[0]);
    fixture.edit(disk, &fixture.column_on(disk), |bytes| bytes[0] ^= 1);
    let scrub = || engine.store().scrub(&last_segment(&engine), true);
    let full = fixture.on(disk, "write", COLUMNS).fail(Errno::NOSPC);
    assert!(matches!(full.during(scrub), Err(Fault::NoSpace)));
    assert_eq!(scrub().unwrap().repaired_blocks, 1);
}

#[test]
fn a_vanished_column_is_restored_around_what_is_lost_for_good() {
    let fixture = Fixture::new(3);
    let (engine, disks) = (fixture.create(1), &fixture.disks);
    fixture.machine.remove_file(&disks[0], &fixture.column_on(&disks[0]));
    fixture.edit(&disks[1], &fixture.column_on(&disks[1]), |bytes| bytes[0] ^= 1);
    let findings = engine.store().scrub(&last_segment(&engine), true).unwrap();
    let lost_bytes: u64 = findings.lost.iter().map(|span| span.len).sum();
    assert!((1..=2).contains(&(lost_bytes / BLOCK_BYTES as u64)), "{findings:?}");
    assert_eq!(fixture.machine.files(&disks[0], COLUMNS).len(), 1);
}

#[test]
fn a_segment_that_is_freed_during_its_repair_stays_freed() {
    let fixture = Fixture::new(3);
    let (engine, disk) = (Arc::new(fixture.create(1)), &fixture.disks[0]);
    let (segment, shared) = (last_segment(&engine), Arc::clone(&engine));
    fixture.machine.remove_file(disk, &fixture.column_on(disk));
    let deletion = fixture.on(disk, "create", COLUMNS).run(move || delete_file(&shared, "file"));
    let scrub = || engine.store().scrub(&segment, true).unwrap();
    assert_eq!(deletion.during(scrub).repaired_blocks, 0);
    assert_eq!(scrub(), ScrubFindings::default());
    engine.store().commit().unwrap();
    assert!(fixture.disks.iter().all(|disk| fixture.machine.files(disk, COLUMNS).is_empty()));
}

#[test]
fn a_segment_is_not_sealed_twice_or_over_a_column_that_is_cut_short() {
    let fixture = Fixture::new(3);
    let engine = fixture.create(1);
    let (store, changes) = (engine.store(), fixture.machine.changes());
    store.seal(&last_segment(&engine)).unwrap();
    assert_eq!(fixture.machine.changes(), changes);

    add_file(&engine, "unsealed", 50_000);
    store.writer.end_segment_unsealed().unwrap();
    let segment = last_segment(&engine);
    let disk = disk_of(&engine, &segment, 0);
    fixture.edit(&disk, &fixture.column_on(&disk), |bytes| bytes.truncate(BLOCK_BYTES));
    store.seal(&segment).unwrap();
    assert!(!last_segment(&engine).is_sealed());
    assert_eq!(store.take_suspects(), [segment]);
}

#[test]
fn a_run_of_moves_ends_before_the_first_whose_target_is_absent() {
    let mut fixture = Fixture::new(3);
    let engine = fixture.create(1);
    add_file(&engine, "second", 50_000);
    engine.store().writer.end_segment().unwrap();
    let [present, absent] = [(); 2].map(|()| fixture.add_member(engine.pool(), Role::Spare));
    engine.store().commit().unwrap();
    fixture.machine.unplug(&absent.path(), Unplug::Move);
    fixture.watch(engine.pool());
    let segments = segments(&engine);
    let run = [(&*segments[0], &present), (&*segments[1], &absent)]
        .map(|(segment, target)| (segment, with_column_on(segment, 0, target.id())));
    assert!(
        matches!(&engine.store().rewrite_columns(&run).unwrap()[..], [Ok(lost)] if lost.is_empty())
    );
    assert!(matches!(engine.store().rewrite_columns(&run[1..]).unwrap()[..], [Err(_)]));
    assert_eq!(last_segment(&engine), segments[1]);
    assert_eq!(engine.store().sweep(absent.id(), true).unwrap(), [""; 0]);
}

#[test]
#[should_panic(expected = "cannot be derived from")]
fn columns_that_would_change_the_stripes_are_a_bug() {
    let engine = Fixture::new(3).create(1);
    let (segment, shape) = (last_segment(&engine), settings(2, 1).shape);
    let columns = ColumnAssignment { shape, members: segment.members(), written_off: Vec::new() };
    _ = engine.store().rewrite_columns(&[(&segment, columns)]);
}

#[test]
fn no_column_moves_while_the_checksums_cannot_be_read() {
    let mut fixture = Fixture::new(4);
    let engine = fixture.create(1);
    // Two of its four columns have no block, and so can be rebuilt without any checksum.
    add_file(&engine, "tiny", 1);
    engine.store().writer.end_segment().unwrap();
    let spare = fixture.add_member(engine.pool(), Role::Spare);
    engine.store().commit().unwrap();
    let segment = last_segment(&engine);
    let _unreadable = fixture.on_all("read", COLUMNS).fail(Errno::IO);
    for column in 0..4 {
        engine
            .store()
            .rewrite_columns(&[(&segment, with_column_on(&segment, column, spare.id()))])
            .unwrap();
        assert_eq!(last_segment(&engine), segment);
    }
}

#[test]
fn a_sweep_leaves_the_files_of_other_programs() {
    let fixture = Fixture::new(3);
    let (engine, disk) = (fixture.create(1), &fixture.disks[0]);
    fixture.backend(disk).create(&FileName::direct("segments/0/notes")).unwrap();
    assert_eq!(engine.store().sweep(engine.pool().members()[0].id(), true).unwrap(), [""; 0]);
    assert_eq!(fixture.machine.files(disk, COLUMNS).len(), 2);
}

#[test]
fn space_that_only_a_reader_holds_is_waited_for() {
    let wait_for_readers = |store: &Store| store.reservations.wait_for_readers();
    let reserve = |store: &Store| {
        store.reserve(store.usage().ready_bytes + FILE_BYTES as u64 / 2, Tier::Write).is_ok()
    };
    for wait in [wait_for_readers, reserve] {
        let fixture = Fixture::new(3).threaded();
        let engine = fixture.create(1);
        let located = engine.store().reader.locate(last_segment(&engine).span()).unwrap();
        delete_file(&engine, "file");
        thread::scope(|scope| {
            let waiter = scope.spawn(|| wait(engine.store()));
            thread::sleep(Duration::from_millis(200));
            assert!(!waiter.is_finished());
            drop(located);
            assert!(waiter.join().unwrap());
        });
        assert!(fixture.disks.iter().all(|disk| fixture.machine.files(disk, COLUMNS).is_empty()));
    }
}

#[test]
fn a_file_that_is_written_alone_from_the_middle_on_reaches_the_disks_in_order() {
    let fixture = Fixture::new(3);
    fixture.disks.iter().for_each(|disk| fixture.machine.set_capacity(disk, 8 << 30));
    let engine = fixture.create(1);
    let fs = engine.filesystem();
    let file = fs.create(InodeId::ROOT, "tail".as_ref(), Node::File, 0o600, Creator::default());
    let (file, written) = (file.unwrap().inode, || engine.store().unstored().start);
    let before = (written(), fixture.machine.changes());
    fs.write(file, 1, &planted_noise(6 << 20, 8, &mut fastrand::Rng::with_seed(1))).unwrap();
    assert!(fixture.machine.changes() > before.1, "nothing was written before the commit");
    engine.store().commit().unwrap();
    assert_eq!(written() - before.0, 6 << 20);
    assert!(!fs.window_from(file, 0).unwrap().unwrap().is_fragmented(Tolerance::Strict));
}

/// Durably copies the first row of the table with `tag` to `key`, and stops the process.
fn duplicate_row(fixture: &Fixture, engine: &Engine, tag: u8, key: RowKey) {
    let catalog = engine.store().catalog();
    let (mut commit, mut rows) = (catalog.start_commit(), catalog.begin());
    let first = RowKey::starting(tag, &()).onward(&rows, 1).unwrap().remove(0);
    let value = first.read(&rows).unwrap();
    rows.set(key, value);
    commit.cut(rows, || ());
    commit.finish().unwrap();
    fixture.machine.kill();
}

fn repair(fixture: &Fixture) -> Vec<String> {
    let repair = Repair::prepare(fixture.host(), &fixture.disks, None, false).unwrap();
    let losses = repair.losses.iter().map(ToString::to_string).collect();
    repair.commit().unwrap();
    losses
}

#[test]
fn rows_that_describe_no_segment_are_reported_and_repaired_without_loss() {
    const SEGMENTS: u8 = 1;
    const GROUPS: u8 = 4;
    for (tag, words) in [(SEGMENTS, "a segment's row"), (GROUPS, "an unknown shape")] {
        let fixture = Fixture::new(3);
        duplicate_row(&fixture, &fixture.create(1), tag, RowKey::starting(tag, &99_u64));
        let audit = Store::open(fixture.open_pool().unwrap(), 1 << 20).unwrap().audit();
        assert!(format!("{audit:?}").contains(words), "{audit:?}");
        fixture.machine.kill();
        assert_eq!(repair(&fixture), [""; 0]);
        fixture.assert_intact();
    }
}

#[test]
fn a_repair_keeps_inline_writes_unless_one_of_them_is_missing() {
    const INLINE_WRITES: u8 = 8;
    for is_stored in [false, true] {
        let fixture = Fixture::new(3);
        let engine = fixture.create(1);
        add_file(&engine, "inline", 1000);
        engine.store().sync().unwrap();
        if is_stored {
            // Its segment is logged, and the commit that would delete its row is not.
            engine.store().writer.end_segment().unwrap();
            engine.store().catalog().start_commit().finish().unwrap();
            fixture.machine.kill();
            assert_eq!(repair(&fixture), [""; 0]);
            verify_file(&fixture.open(), "inline", 1000).unwrap();
        } else {
            duplicate_row(
                &fixture,
                &engine,
                INLINE_WRITES,
                RowKey::starting(INLINE_WRITES, &2_u64),
            );
            let losses = repair(&fixture);
            assert!(matches!(&losses[..], [loss] if loss.contains("inline: some of its data")));
        }
        fixture.assert_intact();
    }
}
