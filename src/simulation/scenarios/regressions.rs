//! What seeds have found, as scripts: a seed stops meaning the same once the code changes.

use std::time::Duration;

use crate::backend::simulated::{Machine, Unplug};
use crate::backend::{LABEL_FILES, RawPath};
use crate::catalog::read_log;
use crate::code::{Code, Raid5Layout, Shape};
use crate::engine::{Engine, Options};
use crate::fs::{Creator, InodeId};
use crate::jobs::{BackendSelector, BackendStatus, JobControl, Purpose, Request, Step};
use crate::pool::label::Label;
use crate::pool::{Access, Pool, Settings};
use crate::simulation::random::run::{Run, Stopped};
use crate::simulation::rig::{Rig, write};

/// Cuts the power during each I/O of `act` in turn, and requires the pool to heal every time.
fn cut_at_every_io(
    prepare: impl Fn(u64) -> (Run, Engine),
    act: impl Fn(&mut Run, &Engine) -> Result<(), Stopped>,
) {
    for changes in 0.. {
        let (mut run, engine) = prepare(changes);
        run.machine.kill_after(Some(changes));
        let outcome = act(&mut run, &engine);
        run.machine.cut_power();
        run.finish();
        if outcome.is_ok() {
            return;
        }
    }
}

fn replace_first_disk(run: &mut Run, engine: &Engine) -> Result<(), Stopped> {
    let (old, new) = (BackendSelector::new(&run.disks[0]), RawPath(run.add_disk()));
    assert!(run.request(engine, &Request::Replace { old, new })?);
    Ok(())
}

#[test]
fn a_crash_while_cancelling_leaves_no_job_that_cannot_end() {
    let prepare = |seed| {
        let (mut run, engine) = Run::with_files(seed, 3, 1);
        replace_first_disk(&mut run, &engine).unwrap();
        (run, engine)
    };
    cut_at_every_io(prepare, |run, engine| {
        run.outlive(engine.control(JobControl::Cancel)).map(Result::unwrap)
    });
}

#[test]
fn space_that_comes_in_the_middle_of_catching_up_is_not_missed() {
    for ticks in 0..6 {
        let (mut run, engine) = Run::with_files(0, 2, 1);
        engine.close().unwrap();
        let away = run.disks[1].clone();
        run.machine.unplug(&away, Unplug::Move);
        run.harmed.insert(away.clone());
        let engine = run.mount().unwrap();
        let fs = engine.filesystem();
        let file = fs.create_unnamed(InodeId::ROOT, 0o600, Creator::default()).unwrap().inode;
        fs.write(file, 0, &[1; 50_000]).unwrap();
        engine.store().commit().unwrap();
        run.machine.replug(&away);
        run.fill_disks();
        (0..ticks).for_each(|_| _ = run.tick(&engine).unwrap());
        run.disks.iter().for_each(|disk| run.machine.cure(disk));
        run.settle(&engine).unwrap();
        assert_eq!(engine.status().survives, 1, "after {ticks} ticks");
    }
}

#[test]
fn cancelling_a_conversion_to_one_parity_gives_the_second_back() {
    let (mut run, engine) = Run::with_files(0, 4, 2);
    let request =
        Request::Convert { code: None, parity: Some(1), width: None, framing: Default::default() };
    run.protection = 1;
    assert!(run.request(&engine, &request).unwrap());
    (0..12).for_each(|_| run.operate(&engine).unwrap());
    assert!(run.sync(&engine).unwrap());
    assert_eq!(engine.status().survives, 1);
    engine.control(JobControl::Cancel).unwrap();
    run.settle(&engine).unwrap();
    assert_eq!(engine.status().survives, 2);
}

#[test]
fn data_short_of_parity_is_repaired_once_there_is_space() {
    let (mut run, engine) = Run::with_files(0, 2, 1);
    let disk = run.disks[0].clone();
    run.harmed.insert(disk.clone());
    run.machine.unplug(&disk, Unplug::Move);
    (0..40).for_each(|_| run.operate(&engine).unwrap());
    engine.close().unwrap();
    run.machine.replug(&disk);
    run.machine.fill(&disk, 900 << 10);
    let engine = run.mount().unwrap();
    run.settle(&engine).unwrap();
    assert_eq!(engine.status().survives, 0);
    run.machine.cure(&disk);
    run.settle(&engine).unwrap();
    assert_eq!(engine.status().survives, 1);
}

/// The label that a killed process wrote last may not be durable, so the one before it has to last
/// until it is.
#[test]
fn a_kill_and_then_a_power_cut_leave_every_backend_a_label() {
    let (run, _engine) = Run::with_files(0, 2, 1);
    let killed_while_mounting = |machine: &Machine, changes| {
        let copy = machine.fork();
        copy.kill_after(Some(changes));
        let is_mounted = Engine::open(copy.host(), &run.disks, &run.options).is_ok();
        (!is_mounted).then_some(copy)
    };
    let access = Access { read_only: true, ..Access::default() };
    for first in (0..).map_while(|changes| killed_while_mounting(&run.machine, changes)) {
        for second in (0..).map_while(|changes| killed_while_mounting(&first, changes)).take(20) {
            for copy in (0..60).map(|_| second.fork()) {
                copy.cut_power();
                let pool = Pool::open(copy.host(), &run.disks, access, None, read_log).unwrap();
                assert_eq!(pool.warnings(), [""; 0]);
            }
        }
    }
}

#[test]
fn the_one_label_that_a_backend_has_left_is_not_the_first_to_be_overwritten() {
    for slot in LABEL_FILES {
        for changes in 0.. {
            let (run, engine) = Run::with_files(0, 3, 1);
            run.machine.remove_file(&run.disks[0], slot);
            run.machine.kill_after(Some(changes));
            let process = run.machine.process();
            if engine.close().is_ok() && run.machine.process() == process {
                break;
            }
            for copy in (0..20).map(|_| run.machine.fork()) {
                copy.cut_power();
                let backend = copy.host().open(&run.disks[0]).unwrap();
                assert!(Label::read(&*backend).is_ok(), "no label is left after {changes} writes");
            }
        }
    }
}

#[test]
fn a_spare_that_comes_after_one_that_was_too_small_takes_over() {
    let (mut rig, engine) = Rig::new(0);
    rig.change_and_sync(&engine, &write(1, 8 << 20));
    let add_spare = |capacity_bytes| {
        let disk = rig.machine.add_disk();
        rig.machine.set_capacity(&disk, capacity_bytes);
        let add = Request::Add { backends: vec![RawPath(disk)], purpose: Some(Purpose::Spare) };
        engine.request(&add, false).unwrap();
    };
    let survives_after_a_day = || {
        rig.pass_a_minute(&engine);
        rig.machine.pass_time(Duration::from_hours(24));
        (0..10).for_each(|_| rig.work(&engine));
        engine.status().survives
    };
    add_spare(3 << 20);
    rig.machine.unplug(&rig.disks[0], Unplug::Cable);
    assert_eq!(survives_after_a_day(), 0);
    add_spare(32 << 20);
    assert_eq!(survives_after_a_day(), 1);
}

#[test]
fn what_is_accepted_after_a_backend_has_failed_fits_on_the_rest() {
    let (rig, engine) = Rig::new(0);
    let fs = engine.filesystem();
    let file = fs.create_unnamed(InodeId::ROOT, 0o600, Creator::default()).unwrap().inode;
    let append = |index: u64| fs.write(file, index << 18, &[1; 1 << 18]);
    append(0).unwrap();
    // Stripes now hold half as much, and no time passes in which the space would be measured.
    rig.machine.unplug(&rig.disks[0], Unplug::Cable);
    let refusal = (1..).find_map(|index| append(index).err()).unwrap();
    assert_eq!(refusal.errno(), libc::ENOSPC);
    fs.sync().unwrap();
}

/// With one backend left there is no parity to pad, so any segment with a dead byte is worth
/// cleaning, and those that the cleaner writes end in some.
#[test]
fn a_write_to_a_full_pool_does_not_clean_for_ever() {
    for seed in 0..4 {
        let (mut run, engine) = Run::with_files(seed, 2, 1);
        run.machine.set_capacity(&run.disks[0], 3 << 20);
        run.machine.unplug(&run.disks[1], Unplug::Cable);
        engine.pool().measure_space();
        // A cleaner that goes round and round is stopped, and the write then fails otherwise.
        run.machine.kill_after(Some(20_000));
        let fs = engine.filesystem();
        let file = fs.create_unnamed(InodeId::ROOT, 0o600, Creator::default()).unwrap().inode;
        let mut add = |index: u64| {
            fs.write(file, index << 20, &vec![1; run.rng.usize(10 << 10..60 << 10)])?;
            fs.sync()
        };
        let refusal = (0..).find_map(|index| add(index).err()).unwrap();
        assert_eq!(refusal.errno(), libc::ENOSPC, "seed {seed}");
    }
}

#[test]
fn a_pool_whose_making_was_cut_short_opens_or_can_be_made_again() {
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), 3, 1).unwrap();
    let (settings, options) = (Settings { shape, element_bytes: None }, Options::default());
    let degraded =
        Options { access: Access { degraded: true, ..Access::default() }, ..options.clone() };
    for changes in 0.. {
        let machine = Machine::new(changes);
        let disks: Vec<_> = (0..3).map(|_| machine.add_disk()).collect();
        let create = || Engine::create(machine.host(), &disks, &[], settings, &options);
        machine.kill_after(Some(changes));
        let was_made = create().is_ok();
        machine.cut_power();
        let opens = Engine::open(machine.host(), &disks, &degraded).is_ok();
        assert!(opens || (!was_made && create().is_ok()), "stuck after {changes} changes");
        if was_made {
            return;
        }
    }
}

#[test]
fn a_job_that_rests_to_keep_to_a_limit_does_not_put_the_background_tasks_to_sleep() {
    let (mut rig, engine) = Rig::new(0);
    rig.change_and_sync(&engine, &write(1, 4 << 20));
    engine.control(JobControl::Limit(Some(1))).unwrap();
    engine.request(&Request::Scrub, false).unwrap();
    let done_bytes = || engine.status().jobs[0].done_bytes;
    rig.work(&engine);
    let first_bytes = done_bytes();
    rig.work(&engine);
    assert!(first_bytes > 0 && done_bytes() == first_bytes);
    assert_eq!(engine.step(), Step::Worked { pause: Duration::from_secs(1) });
    engine.control(JobControl::Limit(None)).unwrap();
    engine.step();
    assert!(done_bytes() > first_bytes);
}

#[test]
fn a_crash_while_several_backends_are_added_leaves_none_of_them_missing() {
    let (rig, engine) = Rig::new(1);
    engine.close().unwrap();
    for changes in 0.. {
        let mut copy = rig.fork();
        let (engine, process) = (copy.open(Access::default()), copy.machine.process());
        let added = [(); 2].map(|()| copy.machine.add_disk());
        added.iter().for_each(|disk| copy.machine.set_capacity(disk, 32 << 20));
        copy.machine.kill_after(Some(changes));
        let backends = added.iter().cloned().map(RawPath).collect();
        _ = engine.request(&Request::Add { backends, purpose: Some(Purpose::Spare) }, false);
        let is_uncut = copy.machine.process() == process;
        copy.machine.kill();
        copy.disks.extend(added);
        let status = copy.open(Access::default()).status();
        assert!(!status.backends.iter().any(BackendStatus::is_offline), "{status:#?}");
        if is_uncut {
            return assert_eq!(status.backends.len(), 5);
        }
    }
}
