//! Making, finding and changing a pool whose backends get in the way.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::fixture::{Fixture, member_at, settings};
use super::injection::Injector;
use crate::backend::simulated::{Trouble, Unplug};
use crate::backend::{BLOCK_BYTES, FileName, LABEL_FILES, LOCK_FILE, LocalHost};
use crate::catalog::{Catalog, read_log};
use crate::pool::{Access, Change, Fault, Health, Member, MemberId, Pool, Refusal, Role, reserve};
use crate::pool::{MAX_MEMBERS, label};

const QUERY: &str = "heartbeat-query";

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Refusal>, words: &str) {
    let message = outcome.err().expect("it was accepted").to_string();
    assert!(message.contains(words), "no {words:?} in {message:?}");
}

fn absence_reason(member: &Member) -> String {
    match member.health() {
        Health::Missing(absence) | Health::Failing(absence) => absence.reason,
        present => panic!("it is {present:?}"),
    }
}

impl Fixture {
    /// Three disks with a pool that has been mounted again and closed.
    fn closed() -> Self {
        let fixture = Self::new(3);
        fixture.create(1).close().unwrap();
        fixture.open().close().unwrap();
        fixture
    }

    fn open_named(&self, disks: &[PathBuf]) -> Result<Arc<Pool>, Refusal> {
        Pool::open(self.host(), disks, Access::default(), None, read_log)
    }

    fn replace_label(&self, disk: &Path, slot: &str, new_label: impl FnOnce(&[u8]) -> Vec<u8>) {
        self.edit(disk, slot, |bytes| {
            *bytes = new_label(bytes);
            bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        });
    }
}

#[test]
fn a_pool_of_an_impossible_size_is_refused() {
    let fixture = Fixture::new(3);
    let create =
        |disks, width| Pool::create(fixture.host(), disks, &[], settings(width, 1), read_log);
    assert_refused(create(&fixture.disks[..1], 2), "would have 1");
    assert_refused(create(&fixture.disks, 4), "need 4 backends, not 3");

    let pool = fixture.create_pool(1);
    let newcomer = (pool.check_candidate(&fixture.add_disk()).unwrap(), Role::Active);
    let count = 2 * MAX_MEMBERS;
    let roles = vec![(MemberId(0), Role::Leaving); count];
    let replacements = Change { add: vec![newcomer; count], roles, ..Change::default() };
    assert_refused(pool.reconfigure(replacements), &format!("would have {}", count + 3));
}

#[test]
fn a_read_only_pool_cannot_be_reconfigured() {
    let fixture = Fixture::closed();
    let access = Access { read_only: true, ..Access::default() };
    let pool = Pool::open(fixture.host(), &fixture.disks, access, None, read_log).unwrap();
    assert_refused(pool.reconfigure(Change::default()), "read-only");
}

#[test]
fn paths_too_long_for_a_label_make_no_pool() {
    let mut fixture = Fixture::new(1);
    let empty = fixture.machine.image(&fixture.disks[0]);
    fixture.disks.push(format!("/{}", "x".repeat(600 << 10)).into());
    fixture.machine.restore(&fixture.disks[1], &empty);
    fixture.disks.iter().for_each(|disk| fixture.machine.set_capacity(disk, 8 << 20));
    let pool = fixture.create_pool(1);
    assert!(matches!(Catalog::open(Arc::clone(&pool)), Err(Fault::TooFewBackends { .. })));
    assert!(absence_reason(&pool.members()[1]).contains("too long"));
}

#[test]
fn a_failed_creation_removes_what_it_has_made_as_far_as_it_can() {
    for can_remove in [true, false] {
        let (scratch, injector) = (tempfile::tempdir().unwrap(), Injector::default());
        let top = scratch.path().canonicalize().unwrap().join("new");
        let disks = [top.join("a"), top.join("b")];
        let _unremovable = (!can_remove).then(|| {
            let lock = injector.on(&disks, "remove", LOCK_FILE).fail(Errno::PERM);
            (lock, injector.on(std::slice::from_ref(&top), "remove", "").fail(Errno::PERM))
        });
        let host = injector.wrap(Arc::new(LocalHost));
        let create = || Pool::create(host, &disks, &[], settings(2, 1), read_log);
        let outcome = injector.on(&disks[1..], "lock", "").fail(Errno::NOLCK).during(create);
        assert_refused(outcome, "No locks available");
        assert_eq!(top.exists(), !can_remove);
    }
}

#[test]
fn the_heartbeat_of_an_interrupted_addition_does_not_make_a_directory_foreign() {
    let scratch = tempfile::tempdir().unwrap();
    let disks = ["a", "b"].map(|name| scratch.path().join(name));
    fs::create_dir(&disks[0]).unwrap();
    let create = || Pool::create(Arc::new(LocalHost), &disks, &[], settings(2, 1), read_log);
    fs::write(disks[0].join("heartbeat-1"), "").unwrap();
    assert_refused(create(), "is not empty");
    fs::write(disks[0].join(LOCK_FILE), "").unwrap();
    create().unwrap();
}

#[test]
fn a_directory_that_cannot_be_looked_at_is_not_added() {
    let fixture = Fixture::closed().threaded();
    let access = Access { io_timeout: Duration::from_secs(3), ..Access::default() };
    let pool = Pool::open(fixture.host(), &fixture.disks, access, None, read_log).unwrap();
    let disk = fixture.add_disk();
    for method in ["resolve", "open", "list", "space"] {
        let denied = fixture.on(&disk, method, "").fail(Errno::ACCESS);
        assert_refused(denied.during(|| pool.check_candidate(&disk)), "Permission denied");
    }
    let _hang = fixture.on(&disk, "resolve", "").delay(20 * access.io_timeout);
    assert_refused(pool.check_candidate(&disk), "no answer within 3 s");
}

#[test]
fn a_directory_that_has_changed_since_it_was_vetted_is_not_added() {
    let fixture = Fixture::closed();
    let (pool, disk) = (fixture.open_pool().unwrap(), fixture.add_disk());
    let change = Change {
        add: vec![(pool.check_candidate(&disk).unwrap(), Role::Spare)],
        ..Change::default()
    };
    let add = || pool.reconfigure(change.clone());

    fixture.machine.afflict(&disk, Trouble::ReadOnly, 1.0);
    assert_refused(add(), "Read-only file system");
    fixture.machine.cure(&disk);

    let rival = fixture.backend(&disk);
    rival.lock(true).unwrap();
    assert_refused(add(), "is in use");
    rival.create(&FileName::direct(LABEL_FILES[0])).unwrap();
    drop(rival);
    let unreadable = fixture.on(&disk, "read", "label").fail(Errno::IO);
    assert_refused(unreadable.during(add), "Input/output error");
    assert_eq!(fixture.machine.files(&disk, "label"), [LABEL_FILES[0]]);
    assert_eq!(pool.members().len(), 3);
}

#[test]
fn a_new_member_whose_first_label_fails_joins_at_a_later_try() {
    let mut fixture = Fixture::closed();
    let engine = fixture.open();
    let member = fixture.add_member(engine.pool(), Role::Spare);
    let failure = fixture.on(&member.path(), "write", "label").fail(Errno::IO);
    failure.during(|| engine.store().commit()).unwrap();
    assert!(absence_reason(&member).contains("a write failed"));
    fixture.watch(engine.pool());
    engine.store().commit().unwrap();
    assert!(member.is_online());
    fixture.assert_intact();
}

#[test]
fn a_removed_backend_that_cannot_be_emptied_never_passes_for_a_member() {
    let mut fixture = Fixture::closed();
    let engine = fixture.open();
    let (pool, spare) = (engine.pool(), fixture.add_member(engine.pool(), Role::Spare));
    engine.store().commit().unwrap();
    pool.reconfigure(Change { remove: vec![spare.id()], ..Change::default() }).unwrap();
    let failure = fixture.on(&spare.path(), "list", "segments").fail(Errno::ACCESS);
    failure.during(|| engine.store().commit()).unwrap();

    let member = member_at(pool, &fixture.disks[0]);
    fixture.machine.restore(&member.path(), &fixture.machine.image(&spare.path()));
    fixture.watch(pool);
    assert!(absence_reason(&member).contains("was removed from the pool"));
}

#[test]
fn a_member_that_drops_out_just_before_the_labels_move_is_not_named_in_them() {
    let fixture = Fixture::closed();
    let engine = fixture.open();
    let (pool, mut participants) =
        (engine.pool(), engine.pool().labels().prepare_members().unwrap());
    let dropped = participants.links[2].clone();
    dropped.reject("on purpose".into());
    pool.labels().publish(&mut participants, &pool.anchor()).unwrap();
    assert!(!pool.is_current(dropped.member()));
    fixture.assert_intact();
}

#[test]
fn an_older_copy_counts_towards_an_interrupted_change_if_no_backend_is_missing() {
    let mut fixture = Fixture::closed();
    let (disk, backup) = (fixture.disks[2].clone(), fixture.machine.image(&fixture.disks[2]));
    let engine = fixture.open();
    fixture.add_member(engine.pool(), Role::Spare);
    let machine = Arc::clone(&fixture.machine);
    let crash = fixture.on(&disk, "write", "label").once().run(move || machine.kill());
    assert!(crash.during(|| engine.store().commit()).is_err());
    fixture.machine.restore(&disk, &backup);
    let pool = fixture.open_pool().unwrap();
    assert!(member_at(&pool, &disk).is_restored() && pool.members().len() == 4);
    assert!(pool.is_writable(), "{:?}", pool.warnings());
}

#[test]
fn a_label_that_is_too_new_refuses_the_pool_wherever_it_is_found() {
    let original = Fixture::closed();
    for (slot, named) in [(0, 3), (1, 2)] {
        let fixture = original.fork();
        fixture.replace_label(&fixture.disks[2], LABEL_FILES[slot], |_| label::frame(3, 0, b""));
        assert_refused(fixture.open_named(&fixture.disks[..named]), "format version 3");
    }
}

#[test]
fn a_label_whose_counter_would_run_out_is_read_and_not_written() {
    let fixture = Fixture::closed();
    fixture.replace_label(&fixture.disks[0], LABEL_FILES[0], |bytes| {
        let len = u32::from_le_bytes(*bytes[20..].first_chunk().unwrap()) as usize;
        let ((pool, member, _), rest): ((u64, [u8; 8], u64), _) =
            postcard::take_from_bytes(&bytes[32..][..len]).unwrap();
        let start = postcard::to_stdvec(&(pool, member, 1_u64 << 61)).unwrap();
        label::frame(label::FORMAT_VERSION, 0, &[&start, rest].concat())
    });
    assert_refused(fixture.open_pool(), "valid counters");
    fixture.assert_intact();
}

#[test]
fn a_search_says_why_it_found_no_pool() {
    let fixture = Fixture::closed();
    for (method, errno, words) in [
        ("resolve", Errno::LOOP, "no pool found: /disks/0: its label cannot be read: Too many"),
        ("lock", Errno::NOLCK, "no pool found: /disks/0: its label cannot be read: No locks"),
        ("open", Errno::ACCESS, "cannot use /disks/0: Permission denied"),
    ] {
        assert_refused(
            fixture.on_all(method, "").fail(errno).during(|| fixture.open_pool()),
            words,
        );
    }
    let twice = [fixture.disks[0].clone(), fixture.disks[0].clone()];
    assert_refused(fixture.open_named(&twice), "is given twice");
}

#[test]
fn a_backend_that_has_moved_is_no_clone_once_its_old_place_is_empty() {
    let fixture = Fixture::closed();
    let (old, new) = (&fixture.disks[0], [fixture.add_disk()]);
    fixture.machine.restore(&new[0], &fixture.machine.image(old));
    assert_refused(fixture.open_named(&new), "is a clone of /disks/0");
    fixture.machine.wipe(old);
    assert_eq!(fixture.open_named(&new).unwrap().present().len(), 3);
}

#[test]
fn a_writer_answers_a_query_and_the_host_that_asked_gives_way() {
    let fixture = Fixture::closed();
    let (pool, backend) = (fixture.open_pool().unwrap(), fixture.backend(&fixture.disks[0]));
    backend.create(&FileName::direct(QUERY)).unwrap();
    pool.watch();
    assert!(!backend.exists(QUERY).unwrap());
    pool.close();

    fixture.machine.make_disks_remote();
    let answer = move || backend.remove(QUERY).unwrap();
    let answered = fixture.on(&fixture.disks[0], "sync", QUERY).run(answer);
    assert_refused(answered.during(|| fixture.open_pool()), "in use on the host simulated");
    let unnamed = Refusal::InUseElsewhere { path: "/a".into(), host: String::new() };
    assert_refused::<()>(Err(unnamed), "in use on another host");
}

#[test]
fn a_host_gives_way_to_one_that_mounts_at_the_same_moment() {
    let fixture = Fixture::closed();
    fixture.machine.make_disks_remote();
    let rival = fixture.backend(&fixture.disks[0]);
    let beat = move || rival.create(&FileName::direct("heartbeat-rival")).unwrap();
    let race = fixture.on_all("write", "heartbeat").once().run(beat);
    assert_refused(race.during(|| fixture.open_pool()), "/disks/0 is in use on");
}

#[test]
fn heartbeats_that_cannot_be_read_or_written_on_one_backend_do_not_keep_a_pool_closed() {
    let original = Fixture::closed();
    original.machine.make_disks_remote();
    original.open().close().unwrap();
    let disk = &original.disks[0];
    original.backend(disk).create(&FileName::direct("heartbeat-crashed")).unwrap();
    for (method, errno) in [("read", Errno::NOENT), ("read", Errno::IO), ("create", Errno::NOSPC)] {
        let fixture = original.fork();
        let failure = fixture.on(disk, method, "heartbeat").fail(errno);
        assert_eq!(failure.during(|| fixture.open_pool()).unwrap().present().len(), 3);
    }
}

#[test]
fn a_backend_stays_missing_while_it_cannot_be_told_whether_another_host_has_taken_it() {
    let fixture = Fixture::closed();
    let (engine, disk) = (fixture.open(), &fixture.disks[0]);
    let member = member_at(engine.pool(), disk);
    fixture.machine.unplug(disk, Unplug::Cable);
    fixture.machine.replug(disk);
    let rival = fixture.backend(disk);
    rival.lock(true).unwrap();
    fixture.on(disk, "is_remote", "").fail(Errno::STALE).during(|| fixture.watch(engine.pool()));
    assert!(absence_reason(&member).contains("Stale file handle"));
    drop(rival);
    (0..4).for_each(|_| fixture.watch(engine.pool()));
    assert!(member.is_readable());
}

#[test]
fn a_reserve_file_tolerates_its_removal_and_a_disk_that_fills_while_it_grows() {
    let fixture = Fixture::closed();
    let disk = &fixture.disks[0];
    let backend = fixture.host().open(disk).unwrap();
    let draw = || reserve::release(&*backend, 1, 0);
    assert!(fixture.on(disk, "truncate", "").fail(Errno::NOENT).during(draw).unwrap());
    assert!(fixture.on(disk, "truncate", "").fail(Errno::IO).during(draw).is_err());
    let before_bytes = reserve::len_bytes(&*backend).unwrap();
    let full = fixture.on(disk, "write", "").numbered(1..2).fail(Errno::NOSPC);
    assert!(full.during(|| reserve::grow(&*backend, before_bytes + (1 << 20), 0)).is_err());
    assert_eq!(reserve::len_bytes(&*backend).unwrap(), before_bytes);
}

#[test]
fn columns_on_a_member_that_takes_no_new_ones_leave_the_space_for_those_as_it_is() {
    let mut fixture = Fixture::closed();
    let engine = fixture.open();
    let (pool, spare) = (engine.pool(), fixture.add_member(engine.pool(), Role::Spare));
    engine.store().commit().unwrap();
    assert_eq!(pool.free_space().debit(spare.id(), 1 << 20), pool.free_space());
}
