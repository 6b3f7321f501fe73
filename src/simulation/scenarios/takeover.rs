//! Two hosts and one pool on file servers, which forget the first host's locks.

use crate::backend::simulated::Unplug;
use crate::engine::{Engine, Options};
use crate::jobs::Event;
use crate::pool::{Access, Fault};
use crate::simulation::rig::{Rig, write};
use crate::simulation::workload::perform;

/// A pool on servers, and the first host, which has a write that it has not synced.
fn first_host(seed: u64, access: Access) -> (Rig, Engine) {
    let (rig, engine) = Rig::new(seed);
    engine.close().unwrap();
    rig.machine.make_disks_remote();
    let first = rig.open(access);
    perform(first.filesystem(), &write(1, 50 << 10)).unwrap();
    (rig, first)
}

fn restart_servers(rig: &Rig, count: usize) {
    for disk in &rig.disks[..count] {
        rig.machine.unplug(disk, Unplug::Cable);
        rig.machine.replug(disk);
    }
}

/// Requires that `first` stops and says so once, and changes no disk whatever it is asked.
#[track_caller]
fn gives_way(rig: &Rig, first: &Engine) {
    let changes = rig.machine.changes();
    (0..3).for_each(|_| first.pool().watch());
    rig.work(first);
    assert!(matches!(first.store().sync(), Err(Fault::TakenOver)));
    assert!(perform(first.filesystem(), &write(3, 100)).is_err());
    let status = first.status();
    assert!(status.taken_over && !status.writable);
    assert_eq!(first.take_events().iter().filter(|it| **it == Event::TakenOver).count(), 1);
    assert!(matches!(first.close(), Err(Fault::TakenOver)));
    assert_eq!(rig.machine.changes(), changes);
}

#[test]
fn a_host_goes_on_if_nobody_has_written_while_its_locks_were_lost() {
    let (mut rig, first) = first_host(0, Access::default());
    restart_servers(&rig, 3);
    let reader = rig.open(Access { read_only: true, ..Access::default() });
    rig.work(&first);
    assert!(matches!(first.store().sync(), Err(Fault::TooFewBackends { .. })));
    reader.close().unwrap();
    (0..3).for_each(|_| rig.work(&first));
    first.store().sync().unwrap();
    rig.tree = rig.tree.after(&write(1, 50 << 10));
    rig.survives_a_power_cut();
}

#[test]
fn a_host_gives_way_to_one_that_has_the_pool_or_has_had_it() {
    for has_left in [false, true] {
        let (mut rig, first) = first_host(0, Access::default());
        restart_servers(&rig, 3);
        let second = rig.open(Access::default());
        rig.change_and_sync(&second, &write(2, 70 << 10));
        if has_left {
            second.close().unwrap();
        }
        gives_way(&rig, &first);
        rig.survives_a_power_cut();
    }
}

#[test]
fn a_backend_that_the_first_host_has_kept_goes_to_the_second_even_with_degraded() {
    let (mut rig, first) = first_host(0, Access { degraded: true, ..Access::default() });
    restart_servers(&rig, 2);
    rig.machine.unplug(&rig.disks[2], Unplug::Move);
    let second = rig.open(Access::default());
    rig.change_and_sync(&second, &write(2, 70 << 10));
    rig.machine.replug(&rig.disks[2]);
    gives_way(&rig, &first);
    (0..3).for_each(|_| rig.work(&second));
    assert_eq!(second.status().survives, 1);
    rig.survives_a_power_cut();
}

/// Until the second host has claimed a majority the first goes on without those, and then it stops.
#[test]
fn the_second_host_may_die_at_any_write_of_its_mount() {
    let mut has_gone_on = false;
    for changes in 0.. {
        let (mut rig, first) = first_host(changes, Access::default());
        let elsewhere = rig.machine.fork();
        elsewhere.kill_after(Some(changes));
        let is_mounted = Engine::open(elsewhere.host(), &rig.disks, &Options::default()).is_ok();
        rig.disks.iter().for_each(|disk| rig.machine.restore(disk, &elsewhere.image(disk)));
        (0..3).for_each(|_| first.pool().watch());
        if first.pool().is_taken_over() {
            gives_way(&rig, &first);
        } else {
            assert!(!is_mounted);
            first.store().sync().unwrap();
            rig.tree = rig.tree.after(&write(1, 50 << 10));
            has_gone_on = true;
        }
        rig.survives_a_power_cut();
        if is_mounted {
            break;
        }
    }
    assert!(has_gone_on);
}
