//! Changing the member list while backends drop out and the power fails. Without `-o degraded`, two sets
//! of backends that have none in common must never both acknowledge a write.

use std::path::{Path, PathBuf};

use crate::backend::RawPath;
use crate::backend::simulated::{Machine, Unplug};
use crate::engine::{Engine, Options};
use crate::jobs::{BackendSelector, Purpose, Request};
use crate::pool::Access;
use crate::simulation::rig::{Rig, write};
use crate::simulation::workload::perform;

fn add(rig: &mut Rig, count: usize, purpose: Purpose) -> Request {
    let disks: Vec<_> = (0..count).map(|_| rig.machine.add_disk()).collect();
    disks.iter().for_each(|disk| rig.machine.set_capacity(disk, 32 << 20));
    rig.disks.extend(disks.clone());
    Request::Add { backends: disks.into_iter().map(RawPath).collect(), purpose: Some(purpose) }
}

fn remove(disk: &Path) -> Request {
    Request::Remove { backend: BackendSelector::new(disk), purpose: Purpose::Capacity }
}

fn acknowledges_a_write(engine: &Engine) -> bool {
    perform(engine.filesystem(), &write(1, 100)).is_ok() && engine.filesystem().sync().is_ok()
}

/// Whether a copy of `machine` that has only the disks of `side` mounts and acknowledges a write.
fn writes_alone(machine: &Machine, disks: &[PathBuf], side: &[PathBuf]) -> bool {
    let copy = machine.fork();
    for disk in disks {
        if side.contains(disk) { copy.replug(disk) } else { copy.unplug(disk, Unplug::Move) }
    }
    Engine::open(copy.host(), side, &Options::default()).is_ok_and(|it| acknowledges_a_write(&it))
}

/// Makes `request` just after the disks at `lost` have dropped out, with the power cut at every
/// third write in turn. Those disks must not be able to write if the rest did or can.
#[track_caller]
fn never_splits(rig: &Rig, request: &Request, lost: &[usize], how: Unplug) {
    let there: Vec<_> = lost.iter().map(|index| rig.disks[*index].clone()).collect();
    let here: Vec<_> = rig.disks.iter().filter(|disk| !there.contains(disk)).cloned().collect();
    for changes in (0..).step_by(3) {
        let copy = rig.fork();
        let engine = copy.open(Access::default());
        there.iter().for_each(|disk| copy.machine.unplug(disk, how));
        let process = copy.machine.process();
        copy.machine.kill_after(Some(changes));
        let outcome = engine.request(request, false);
        log::info!("{outcome:?}");
        let has_written = acknowledges_a_write(&engine);
        let has_finished = copy.machine.process() == process;
        copy.machine.cut_power();
        let writes = |side| writes_alone(&copy.machine, &copy.disks, side);
        assert!(!writes(&there) || !(has_written || writes(&here)), "split at write {changes}");
        if has_finished {
            return;
        }
    }
}

/// An unmounted pool of three backends and two parities, any one of which holds all the data.
fn three_way_mirror() -> Rig {
    let (rig, engine) = Rig::new(0);
    engine
        .request(
            &Request::Convert {
                code: None,
                parity: Some(2),
                width: None,
                framing: Default::default(),
            },
            false,
        )
        .unwrap();
    rig.work(&engine);
    engine.close().unwrap();
    rig
}

#[test]
fn backends_that_are_added_do_not_make_a_majority_of_a_minority() {
    for (count, purpose) in [(1, Purpose::Spare), (2, Purpose::Spare), (2, Purpose::Metadata)] {
        let mut rig = three_way_mirror();
        let request = add(&mut rig, count, purpose);
        never_splits(&rig, &request, &[1, 2], Unplug::Move);
    }
}

/// The labels reach the new backends first, so a crash can leave the old ones unaware of them.
#[test]
fn a_crash_while_backends_are_added_does_not_leave_two_majorities() {
    let mut rig = three_way_mirror();
    let request = add(&mut rig, 2, Purpose::Metadata);
    for changes in 0.. {
        let copy = rig.fork();
        let engine = copy.open(Access::default());
        copy.machine.kill_after(Some(changes));
        let is_added = engine.request(&request, false).is_ok();
        copy.machine.cut_power();
        let writes = |side: &[usize]| {
            let side: Vec<_> = side.iter().map(|index| copy.disks[*index].clone()).collect();
            writes_alone(&copy.machine, &copy.disks, &side)
        };
        if !copy.machine.files(&copy.disks[4], "label").is_empty() {
            assert!(!(writes(&[0, 3, 4]) && writes(&[1, 2])), "split at write {changes}");
        }
        if is_added {
            assert!(writes(&[0, 3, 4]), "the old member list still counts");
            return;
        }
    }
}

/// An unmounted pool of two backends for data, and a spare at `disks[2]`.
fn mirror_with_a_spare() -> Rig {
    let (mut rig, engine) = Rig::new(0);
    engine.request(&remove(&rig.disks.pop().unwrap()), false).unwrap();
    (0..2).for_each(|_| rig.work(&engine));
    engine.request(&add(&mut rig, 1, Purpose::Spare), false).unwrap();
    assert_eq!(engine.status().backends.len(), 3);
    engine.close().unwrap();
    rig
}

#[test]
fn a_backend_that_is_removed_does_not_make_a_majority_with_one_that_missed_that() {
    let rig = mirror_with_a_spare();
    // A spare that has only been moved could still be emptied.
    never_splits(&rig, &remove(&rig.disks[2]), &[1, 2], Unplug::Cable);
}

#[test]
fn a_removal_that_lacks_a_quorum_is_refused_and_the_pool_goes_on_writing() {
    let rig = mirror_with_a_spare();
    for is_noticed in [false, true] {
        let copy = rig.fork();
        let engine = copy.open(Access::default());
        copy.machine.unplug(&copy.disks[1], Unplug::Move);
        if is_noticed {
            engine.pool().watch();
        }
        let refusal = engine.request(&remove(&copy.disks[2]), false).unwrap_err();
        assert!(refusal.to_string().contains("too few backends"), "{refusal}");
        assert!(acknowledges_a_write(&engine));

        copy.machine.replug(&copy.disks[1]);
        copy.work(&engine);
        engine.request(&remove(&copy.disks[2]), false).unwrap();
        assert_eq!(engine.status().backends.len(), 2);
    }
}

#[test]
fn most_of_the_backends_can_leave_at_once() {
    let (mut rig, engine) = Rig::new(0);
    engine.request(&add(&mut rig, 4, Purpose::Metadata), false).unwrap();
    for disk in &rig.disks[3..] {
        engine.request(&remove(disk), false).unwrap();
    }
    (0..3).for_each(|_| rig.work(&engine));
    assert_eq!(engine.status().backends.len(), 3, "{:?}", engine.status());
    assert!(acknowledges_a_write(&engine));
}
