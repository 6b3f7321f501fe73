//! Steps that matter only when events come in an order that a random run seldom finds.

use crate::backend::simulated::Unplug;
use crate::engine::{Engine, Options};
use crate::pool::Access;
use crate::simulation::model::{Noise, Operation};
use crate::simulation::rig::{FILE, Rig, write};

/// The epoch claim. A mount that dies may leave its label on one backend only. If that backend
/// misses the next mount, its label must not rank with those of the others when it returns.
#[test]
fn a_label_that_reached_one_backend_does_not_outrank_a_later_mount() {
    // The backends' random ids would settle a tie, so one pool might be lucky.
    for seed in 0..3 {
        let (rig, engine) = Rig::new(seed);
        engine.close().unwrap();
        for changes in 0.. {
            let interrupted = rig.fork();
            interrupted.machine.kill_after(Some(changes));
            if Engine::open(interrupted.machine.host(), &rig.disks, &Options::default()).is_ok() {
                break;
            }
            interrupted.machine.cut_power();
            for disk in &rig.disks {
                let mut later = interrupted.fork();
                later.machine.unplug(disk, Unplug::Cable);
                let engine = later.open(Access::default());
                later.change_and_sync(&engine, &write(1, 100));
                later.machine.cut_power();
                later.machine.replug(disk);
                later.survives_a_power_cut();
            }
        }
    }
}

/// A simulated checkpoint runs only once it is waited for, so commits overtake it until the second
/// log file is full too, or until the loss of a backend calls for another checkpoint.
#[test]
fn a_log_file_is_reused_only_after_its_checkpoint() {
    for loses_backend_at in [None, Some(6), Some(7)] {
        let (mut rig, engine) = Rig::new(0);
        for round in 0..20 {
            if loses_backend_at == Some(round) {
                rig.machine.unplug(&rig.disks[0], Unplug::Cable);
            }
            let noise = Noise { seed: round, len: 60 << 10 };
            rig.change_and_sync(&engine, &Operation::SetXattr { path: FILE.into(), noise });
            rig.survives_a_power_cut();
        }
        engine.close().unwrap();
        rig.survives_a_power_cut();
    }
}

/// A commit that fails has already taken the bytes and the counts that its rows go with. An inline write
/// would make those rows durable with only what came later.
#[test]
fn the_sync_after_a_failed_commit_makes_up_for_it() {
    let truncate = Operation::Truncate { path: FILE.into(), len: 50 << 10 };
    for unfinished in [truncate, write(1, 100), write(1, 40 << 10)] {
        let (mut rig, engine) = Rig::new(0);
        rig.change(&engine, &unfinished);
        rig.disks[1..].iter().for_each(|disk| rig.machine.unplug(disk, Unplug::Cable));
        rig.pass_a_minute(&engine);
        assert!(engine.store().commit().is_err());

        rig.disks[1..].iter().for_each(|disk| rig.machine.replug(disk));
        rig.pass_a_minute(&engine);
        rig.change_and_sync(&engine, &write(2, 10));
        rig.survives_a_power_cut();
    }
}
