//! Another program fills every disk while accepted data is still in memory.

use std::ffi::OsStr;

use crate::backend::RawPath;
use crate::engine::Engine;
use crate::jobs::{PoolState, Purpose, Request, SnapshotSelection};
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::rig::Rig;

/// A mounted pool with a snapshot, in which `fsync` fails because `/download` has nowhere to go.
fn stalled_pool() -> (Rig, Engine) {
    stalled_pool_with(800 << 10)
}

fn stalled_pool_with(waiting_bytes: usize) -> (Rig, Engine) {
    let (mut rig, engine) = Rig::new(0);
    rig.change(&engine, &Operation::TakeSnapshot { name: "old".into() });
    rig.change(&engine, &Operation::Create { path: "/download".into(), kind: Kind::File });
    engine.store().commit().unwrap();
    // On large disks, more is accepted than the reserves can take.
    rig.disks.iter().for_each(|disk| rig.machine.set_capacity(disk, 64 << 30));
    engine.pool().measure_space();
    engine.store().commit().unwrap();
    let noise = Noise { seed: 1, len: waiting_bytes / 2 };
    for offset in [noise.len + 8192, 4096] {
        rig.change(&engine, &Operation::Write { path: "/download".into(), offset, noise });
    }
    rig.disks.iter().for_each(|disk| rig.machine.fill(disk, 0));
    assert_eq!(engine.filesystem().sync().unwrap_err().errno(), libc::ENOSPC);
    (rig, engine)
}

fn add(rig: &mut Rig, count: usize, purpose: Option<Purpose>) -> Request {
    let disks: Vec<_> = (0..count).map(|_| rig.machine.add_disk()).collect();
    rig.disks.extend(disks.clone());
    Request::Add { backends: disks.into_iter().map(RawPath).collect(), purpose }
}

#[test]
fn status_is_not_healthy_while_accepted_data_cannot_be_written() {
    let (rig, engine) = stalled_pool();
    let status = engine.status();
    assert!(status.state == PoolState::Degraded && status.commits_stalled && !status.writable);
    rig.disks.iter().for_each(|disk| rig.machine.cure(disk));
    engine.pool().watch();
    engine.store().commit().unwrap();
    assert_eq!(engine.status().state, PoolState::Healthy);
    rig.survives_a_power_cut();
}

#[test]
fn backends_that_are_added_take_the_data_that_had_nowhere_to_go() {
    let (mut rig, engine) = stalled_pool();
    engine.request(&add(&mut rig, 2, Some(Purpose::Capacity)), false).unwrap();
    engine.filesystem().sync().unwrap();
    rig.survives_a_power_cut();
}

#[test]
fn backends_on_one_disk_take_that_data_too_and_it_is_spread_once_there_is_space() {
    // This is more than the old disks gain by passing their copies of the catalog on.
    let (mut rig, engine) = stalled_pool_with(3 << 20);
    let request = add(&mut rig, 2, Some(Purpose::Capacity));
    rig.disks[3..].iter().for_each(|disk| rig.machine.make_partition(disk, 100));
    engine.request(&request, false).unwrap();
    engine.filesystem().sync().unwrap();
    assert_eq!(engine.status().survives, 0);
    rig.survives_a_power_cut();

    rig.disks.iter().for_each(|disk| rig.machine.cure(disk));
    (0..4).for_each(|_| rig.work(&engine));
    assert_eq!(engine.status().survives, 1, "{:?}", engine.status());
}

#[test]
fn backends_can_be_added_one_at_a_time_until_they_are_enough() {
    for purpose in [Some(Purpose::Capacity), None] {
        let (mut rig, engine) = stalled_pool();
        let reply = engine.request(&add(&mut rig, 1, purpose), false).unwrap();
        assert!(reply.warnings.iter().any(|it| it.contains("not durable")), "{reply:?}");
        while engine.filesystem().sync().is_err() {
            assert!(rig.disks.len() < 6, "a stripe needs no more backends than these");
            rig.work(&engine);
            engine.request(&add(&mut rig, 1, purpose), false).unwrap();
        }
        rig.survives_a_power_cut();
    }
}

#[test]
fn a_crash_after_an_addition_that_was_not_enough_keeps_the_backend_and_the_synced_tree() {
    let (mut rig, engine) = stalled_pool();
    engine.request(&add(&mut rig, 1, Some(Purpose::Capacity)), false).unwrap();
    rig.machine.cut_power();
    let engine = rig.open(Default::default());
    assert_eq!(engine.status().backends.len(), 4);
    rig.change_and_sync(&engine, &Operation::Remove { path: "/download".into(), kind: Kind::File });
    rig.survives_a_power_cut();
}

#[test]
fn a_snapshot_is_deleted_while_accepted_data_cannot_be_written() {
    let (mut rig, engine) = stalled_pool();
    let reply = engine.request(
        &Request::DeleteSnapshots(SnapshotSelection::Through(RawPath("old".into()))),
        false,
    );
    assert!(reply.unwrap().warnings.iter().any(|it| it.contains("not durable")));
    assert!(engine.filesystem().snapshot(OsStr::new("old")).is_err());
    rig.tree = rig.tree.after(&Operation::DeleteSnapshots { names: vec!["old".into()] });
    rig.work(&engine);
    rig.change_and_sync(&engine, &Operation::Remove { path: "/download".into(), kind: Kind::File });
    rig.survives_a_power_cut();
}
