//! A pool that is left alone: its scheduled scrubs, its error counts and its history.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::backend::simulated::{Damage, Unplug};
use crate::engine::{Engine, Options};
use crate::jobs::{BackgroundOptions, JobControl, Maintenance, Request};
use crate::simulation::rig::{Rig, write};

const DAY: Duration = Duration::from_hours(24);

/// Opens the pool as a mount does.
fn mount(rig: &Rig) -> Engine {
    let background = BackgroundOptions { scrubs: true, ..BackgroundOptions::default() };
    Engine::open(rig.machine.host(), &rig.disks, &Options { background, ..Options::default() })
        .unwrap()
}

fn mounted() -> (Rig, Engine) {
    let (rig, engine) = Rig::new(0);
    engine.close().unwrap();
    let engine = mount(&rig);
    (rig, engine)
}

/// Lets a day pass, and says whether a scrub ended in it.
fn pass_a_day(rig: &Rig, engine: &Engine) -> bool {
    let before = engine.status().last_scrub;
    rig.machine.pass_time(DAY);
    rig.work(engine);
    engine.store().commit().unwrap();
    engine.status().last_scrub != before
}

/// On which of the next `days` a scrub ends.
fn days_with_scrubs(rig: &Rig, engine: &Engine, days: u32) -> Vec<u32> {
    (1..=days).filter(|_| pass_a_day(rig, engine)).collect()
}

fn events(engine: &Engine) -> Vec<String> {
    engine.history().unwrap().into_iter().map(|entry| entry.event).collect()
}

#[test]
fn a_pool_scrubs_itself_every_thirty_days_and_writes_nothing_in_between() {
    let (rig, engine) = mounted();
    for _ in 0..3 {
        assert!(!pass_a_day(&rig, &engine));
        let changes = rig.machine.changes();
        assert_eq!(days_with_scrubs(&rig, &engine, 28), [0_u32; 0]);
        assert_eq!(rig.machine.changes(), changes);
        assert!(pass_a_day(&rig, &engine));
    }
    assert_eq!(events(&engine), ["job-started", "job-ended"].repeat(3));
}

#[test]
fn remounting_every_day_does_not_put_the_scrub_off() {
    let (rig, engine) = mounted();
    engine.close().unwrap();
    let scrubs_today = |_: &u32| {
        let engine = mount(&rig);
        let has_scrubbed = pass_a_day(&rig, &engine);
        engine.close().unwrap();
        has_scrubbed
    };
    assert_eq!(Vec::from_iter((1..=61).filter(scrubs_today)), [30, 60]);
}

#[test]
fn a_command_that_opens_the_pool_starts_no_scrub() {
    let (rig, engine) = Rig::new(0);
    assert_eq!(days_with_scrubs(&rig, &engine, 31), [0_u32; 0]);
}

#[test]
fn the_interval_is_stored_and_can_be_switched_off() {
    let (rig, mut engine) = mounted();
    for (days, expected) in [(10, vec![10, 20, 30]), (0, vec![])] {
        engine.maintain(&Maintenance::ScrubEvery { days: NonZeroU32::new(days) }).unwrap();
        rig.machine.cut_power();
        engine = mount(&rig);
        assert_eq!(days_with_scrubs(&rig, &engine, 35), expected);
    }
    assert_eq!(engine.status().next_scrub, None);
}

#[test]
fn a_scrub_that_is_due_waits_out_a_pause_and_a_week_after_a_cancellation() {
    let (rig, engine) = mounted();
    engine.control(JobControl::Pause).unwrap();
    assert_eq!(days_with_scrubs(&rig, &engine, 40), [0_u32; 0]);
    engine.control(JobControl::Resume).unwrap();
    while engine.status().jobs.is_empty() {
        engine.step();
    }
    engine.control(JobControl::Cancel).unwrap();
    engine.close().unwrap();
    assert_eq!(days_with_scrubs(&rig, &mount(&rig), 10), [7]);
}

#[test]
fn a_scrub_waits_while_no_parity_is_left() {
    let (rig, engine) = mounted();
    rig.machine.unplug(&rig.disks[0], Unplug::Move);
    assert_eq!(days_with_scrubs(&rig, &engine, 35), [0_u32; 0]);
    rig.machine.replug(&rig.disks[0]);
    assert_eq!(days_with_scrubs(&rig, &engine, 5).len(), 1);
}

#[test]
fn error_counts_survive_a_power_cut_and_a_clearing_does_too() {
    let (rig, engine) = mounted();
    let counts = |engine: &Engine| {
        let backend = engine.status().backends.into_iter().find(|it| it.path.0 == rig.disks[1]);
        backend.map(|it| (it.checksum_errors, it.errors_since_scrub)).unwrap()
    };
    rig.machine.damage(&rig.disks[1], Damage::FlippedBit, "segments");
    engine.request(&Request::Scrub, false).unwrap();
    pass_a_day(&rig, &engine);
    assert_eq!(counts(&engine), (1, 0));
    rig.machine.cut_power();

    let engine = mount(&rig);
    assert_eq!(counts(&engine), (1, 0));
    assert_eq!(events(&engine), ["command", "errors", "job-ended"]);
    engine.maintain(&Maintenance::ClearErrors { backend: None }).unwrap();
    rig.machine.cut_power();
    assert_eq!(counts(&mount(&rig)), (0, 0));
}

#[test]
fn a_flood_of_commands_is_bounded_and_pushes_no_failure_out_of_the_history() {
    let (mut rig, engine) = mounted();
    rig.machine.unplug(&rig.disks[0], Unplug::Move);
    rig.work(&engine);
    let kept = engine.pool().limits().history_entries;
    for rate in 1..=kept + 10 {
        engine.control(JobControl::Limit(Some(rate))).unwrap();
        engine.step();
    }
    rig.change_and_sync(&engine, &write(1, 10));
    let history = engine.history().unwrap();
    assert_eq!(history.len() as u64, 1 + kept);
    assert_eq!(history[0].event, "backend-lost");
    assert_eq!(history[1].message, "Limit the jobs to 11 B/s.");
}

#[test]
fn a_scheduled_scrub_can_lose_power_at_any_step() {
    let (rig, engine) = mounted();
    rig.machine.pass_time(30 * DAY);
    while engine.status().jobs.is_empty() {
        engine.step();
    }
    engine.close().unwrap();
    let engine = mount(&rig.cut_at_every_step(Rig::work));
    assert!(engine.status().last_scrub.is_some());
    assert_eq!(events(&engine), ["job-started", "job-ended"]);
}
