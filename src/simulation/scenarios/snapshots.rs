//! Snapshots with the power cut at every step, and the schedule under a clock that can be hurried.

use std::time::Duration;

use crate::backend::shown;
use crate::engine::Engine;
use crate::fs::{Origin, Schedule, Snapshot};
use crate::jobs::{Event, JobControl, Request, SnapshotSelection};
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::rig::{FILE, Rig, write};
use crate::simulation::workload::perform;

const HOUR: Duration = Duration::from_hours(1);

/// A closed pool with the snapshot `old`, and many changes since.
fn changed_since_old() -> Rig {
    let (mut rig, engine) = Rig::new(0);
    rig.change(&engine, &Operation::TakeSnapshot { name: "old".into() });
    rig.change(&engine, &write(1, 30 << 10));
    for index in 0..60 {
        rig.change(&engine, &Operation::Create { path: format!("/{index}"), kind: Kind::Symlink });
    }
    rig.change(&engine, &Operation::Rename { from: FILE.into(), to: "/moved".into() });
    engine.close().unwrap();
    rig
}

/// Changes a pool and cuts the power before anything more is done about it.
fn begin(rig: &mut Rig, operation: &Operation, start: impl Fn(&Engine)) {
    let engine = rig.open(Default::default());
    start(&engine);
    rig.tree = rig.tree.after(operation);
    engine.filesystem().sync().unwrap();
    rig.machine.cut_power();
    rig.survives_a_power_cut();
}

#[test]
fn a_rollback_that_has_begun_shows_its_target_after_a_cut_at_any_step() {
    let (mut rig, name, keep_as) = (changed_since_old(), "old", "undone");
    let operation = Operation::RollBack { name: name.into(), keep_as: keep_as.into() };
    begin(&mut rig, &operation, |engine| {
        let origin = Origin::Rollback(name.as_ref());
        engine.filesystem().add_snapshot(Some(keep_as.as_ref()), origin).unwrap();
    });
    let done = rig.cut_at_every_step(Rig::work);
    done.survives_a_power_cut();
    assert!(!done.open(Default::default()).filesystem().is_rolling_back());
}

#[test]
fn a_rollback_waits_on_disks_that_another_program_has_filled_and_ends_when_there_is_space() {
    let (mut rig, engine) = Rig::new(0);
    // Far more rows to put back than the reserves of these disks hold.
    let paths = || (0..60).map(|index| format!("/{index}"));
    for (seed, path) in (0..).zip(paths()) {
        rig.change(&engine, &Operation::Create { path: path.clone(), kind: Kind::File });
        rig.change(&engine, &Operation::SetXattr { path, noise: Noise { seed, len: 30 << 10 } });
    }
    rig.change(&engine, &Operation::TakeSnapshot { name: "old".into() });
    paths().for_each(|path| rig.change(&engine, &Operation::Remove { path, kind: Kind::File }));
    engine.close().unwrap();
    let operation = Operation::RollBack { name: "old".into(), keep_as: "undone".into() };
    begin(&mut rig, &operation, |engine| {
        let origin = Origin::Rollback("old".as_ref());
        engine.filesystem().add_snapshot(Some("undone".as_ref()), origin).unwrap();
    });
    rig.disks.iter().for_each(|disk| rig.machine.fill(disk, 0));

    let waiting = || {
        let engine = rig.open(Default::default());
        rig.work(&engine);
        let refusal = perform(engine.filesystem(), &write(1, 10)).unwrap_err();
        assert_eq!(refusal.errno(), libc::ENOSPC);
        assert!(engine.status().rollback_waiting);
        engine
    };
    waiting().close().unwrap();
    let engine = waiting();
    rig.survives_a_power_cut();
    rig.disks.iter().for_each(|disk| rig.machine.cure(disk));
    engine.control(JobControl::Pause).unwrap();
    rig.work(&engine);
    rig.change_and_sync(&engine, &write(1, 10));
    assert!(!engine.status().rollback_waiting);
    rig.survives_a_power_cut();
}

#[test]
fn a_deleted_snapshot_is_freed_after_a_cut_at_any_step() {
    for is_job in [false, true] {
        let mut rig = changed_since_old();
        let operation = Operation::DeleteSnapshots { names: vec!["old".into()] };
        let request = Request::DeleteSnapshots(SnapshotSelection::Through(shown("old")));
        begin(&mut rig, &operation, |engine| match is_job {
            true => drop(engine.request(&request, false).unwrap()),
            false => engine.filesystem().delete_snapshot("old".as_ref()).unwrap(),
        });
        let status = rig.cut_at_every_step(Rig::work).open(Default::default()).status();
        assert_eq!(
            (status.used_bytes, status.snapshot_bytes, status.jobs.len()),
            (100 << 10, 0, 0)
        );
    }
}

/// A mounted pool with a snapshot that was taken by hand, and a schedule.
fn scheduled(counts: [u32; 5]) -> (Rig, Engine) {
    let (mut rig, engine) = Rig::new(0);
    rig.change(&engine, &Operation::TakeSnapshot { name: "by hand".into() });
    engine.filesystem().set_schedule(Schedule::of_counts(counts)).unwrap();
    engine.close().unwrap();
    let engine = rig.open(Default::default());
    (rig, engine)
}

/// Returns the scheduled snapshots that there are afterwards.
fn pass(time: Duration, rig: &Rig, engine: &Engine) -> Vec<Snapshot> {
    rig.machine.pass_time(time);
    rig.work(engine);
    engine.store().commit().unwrap();
    let mut snapshots = engine.filesystem().snapshots();
    assert_eq!(snapshots.remove(0).name, "by hand");
    snapshots
}

#[test]
fn the_schedule_follows_changes_spares_what_was_taken_by_hand_and_lets_idle_disks_sleep() {
    let (mut rig, engine) = scheduled([3, 0, 0, 0, 0]);
    assert_eq!(pass(HOUR, &rig, &engine).len(), 1);
    for hour in 1..=6 {
        rig.change(&engine, &write(hour, 10 << 10));
        assert_eq!(pass(HOUR, &rig, &engine).len(), 1 + hour.min(2) as usize);
    }
    assert_eq!(engine.status().snapshot_bytes, 30 << 10);
    assert_eq!([(); 3].map(|()| pass(HOUR, &rig, &engine).len()), [2, 1, 1]);
    assert_eq!(engine.status().snapshot_bytes, 10 << 10);
    assert_eq!(engine.take_events(), []);
    let before = (pass(HOUR, &rig, &engine), rig.machine.changes());
    (0..30).for_each(|_| assert_eq!((pass(HOUR, &rig, &engine), rig.machine.changes()), before));
}

#[test]
fn ten_years_that_pass_at_once_cost_one_snapshot_however_often_the_pool_is_remounted() {
    let (mut rig, mut engine) = scheduled([0, 5, 0, 0, 0]);
    for day in 0..5 {
        rig.change(&engine, &write(day, 10 << 10));
        pass(24 * HOUR, &rig, &engine);
    }
    assert_eq!(pass(3650 * 24 * HOUR, &rig, &engine).len(), 4);
    for _ in 0..3 {
        engine.close().unwrap();
        engine = rig.open(Default::default());
        assert_eq!(pass(Duration::ZERO, &rig, &engine).len(), 4);
    }
    assert_eq!(pass(24 * HOUR, &rig, &engine).len(), 3);
}

#[test]
fn a_snapshot_expires_only_a_while_after_its_last_reader_has_left() {
    let (mut rig, engine) = scheduled([1, 0, 0, 0, 0]);
    let (fs, first) = (engine.filesystem(), pass(HOUR, &rig, &engine).remove(0));
    fs.hold(first.root).unwrap();
    rig.change(&engine, &write(1, 10 << 10));
    assert_eq!([(); 3].map(|()| pass(HOUR, &rig, &engine).len()), [2; 3]);
    fs.release(first.root);
    assert_eq!(pass(HOUR / 6, &rig, &engine)[0], first);
    assert!(!pass(HOUR / 6, &rig, &engine).contains(&first));
}

#[test]
fn a_schedule_that_has_stopped_is_reported_and_its_last_snapshot_expires_in_its_time() {
    let (mut rig, engine) = scheduled([3, 0, 0, 0, 0]);
    pass(HOUR, &rig, &engine);
    pass(100 * HOUR, &rig, &engine);
    rig.change_and_sync(&engine, &write(1, 10 << 10));
    rig.disks.iter().for_each(|disk| rig.machine.fill(disk, 0));
    engine.close().unwrap();
    let engine = rig.open(Default::default());
    assert_eq!(pass(HOUR, &rig, &engine).len(), 1);
    assert!(engine.take_events().iter().any(|it| matches!(it, Event::SnapshotFailed { .. })));
    let since = engine.status().snapshot_overdue_since.unwrap();
    engine.close().unwrap();

    let engine = rig.open(Default::default());
    assert_eq!([(); 2].map(|()| pass(HOUR, &rig, &engine).len()), [1, 0]);
    assert_eq!(engine.status().snapshot_overdue_since, Some(since));
    rig.disks.iter().for_each(|disk| rig.machine.cure(disk));
    assert_eq!(pass(HOUR, &rig, &engine).len(), 1);
    assert_eq!(engine.status().snapshot_overdue_since, None);
}
