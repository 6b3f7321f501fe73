//! Pools whose catalog has taken all the space, and has to free some with none to work in.

use std::ffi::OsStr;

use crate::backend::simulated::Trouble;
use crate::engine::{Engine, Options};
use crate::fs::{Creator, Error, InodeId, Node};
use crate::pool::{Access, Fault, Refusal, reserve};
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::rig::{FILE, Rig};

const ORIGINAL_EXTENTS: u64 = 1000;

fn create(engine: &Engine, name: &str) -> Result<InodeId, Error> {
    let (fs, name) = (engine.filesystem(), OsStr::new(name));
    Ok(fs.create(InodeId::ROOT, name, Node::File, 0o600, Creator::default())?.inode)
}

/// Copies a file of many extents until the pool is full, and returns the names of all it made.
/// The rows are tiny, and each copy's go to every page of one table.
fn fill_with_copies(engine: &Engine) -> Vec<String> {
    let (fs, mut names) = (engine.filesystem(), vec!["original".to_owned()]);
    let original = create(engine, &names[0]).unwrap();
    (0..ORIGINAL_EXTENTS).for_each(|index| fs.write(original, 2 * index, &[1]).unwrap());
    loop {
        let name = names.len().to_string();
        let copied = create(engine, &name).and_then(|copy| {
            names.push(name);
            fs.copy_range((original, 0..u64::MAX), (copy, 0))
        });
        match copied {
            Ok(_) => {}
            Err(Error::Storage(Fault::NoSpace)) => return names,
            Err(error) => panic!("a copy failed: {error}"),
        }
    }
}

/// Another program takes all free space, and has taken all but the last 128 KiB of the reserve files.
fn leave_no_space(rig: &Rig) {
    for disk in &rig.disks {
        reserve::release(&*rig.machine.host().open(disk).unwrap(), u64::MAX, 128 << 10).unwrap();
        rig.machine.fill(disk, 0);
    }
}

fn catalog_bytes(rig: &Rig) -> u64 {
    rig.open(Access { read_only: true, ..Access::default() }).status().catalog_bytes
}

#[test]
fn a_catalog_that_has_filled_its_disks_gives_back_what_is_deleted() {
    for (capacity_bytes, is_filled_by_others) in
        (20..24).map(|step| (step * (256 << 10), step % 2 == 0))
    {
        let (rig, engine) = Rig::new(0);
        rig.disks.iter().for_each(|disk| rig.machine.set_capacity(disk, capacity_bytes));
        engine.pool().measure_space();
        let names = fill_with_copies(&engine);
        engine.close().unwrap();
        if is_filled_by_others {
            leave_no_space(&rig);
        }
        let engine = rig.open(Access::default());
        let full_bytes = engine.status().catalog_bytes;
        for name in names {
            engine.filesystem().unlink(InodeId::ROOT, name.as_ref()).unwrap();
            engine.filesystem().sync().unwrap();
        }
        engine.close().unwrap();
        // A simulated compaction runs only once it is waited for.
        let engine = rig.open(Access::default());
        rig.work(&engine);
        engine.close().unwrap();
        assert!(catalog_bytes(&rig) < full_bytes / 2, "on disks of {capacity_bytes} bytes");
        rig.survives_a_power_cut();
    }
}

#[test]
fn a_catalog_whose_rows_do_not_fit_in_place_is_compacted() {
    let (mut rig, engine) = Rig::new(0);
    let set = |index: u64, len| Operation::SetXattr {
        path: format!("/{index:03}"),
        noise: Noise { seed: index, len },
    };
    // The attributes then come from the last inode to the first, which leaves pages half full.
    for index in (0..400).rev() {
        let path = format!("/{index:03}");
        rig.change(&engine, &Operation::Create { path, kind: Kind::File });
    }
    (0..400).for_each(|index| rig.change(&engine, &set(index, 900)));
    engine.close().unwrap();
    let engine = rig.open(Access::default());
    (0..2).for_each(|index| rig.change_and_sync(&engine, &set(index, 60 << 10)));
    rig.machine.cut_power();
    leave_no_space(&rig);
    let done = rig.cut_at_every_step(|_, _| {});
    done.survives_a_power_cut();
}

/// Release 0.2 reserved only as much as its log had to replay, and a little more.
#[test]
fn a_log_is_taken_over_with_a_reserve_of_about_its_own_size_and_else_the_error_says_what_to_do() {
    let (mut rig, engine) = Rig::new(0);
    rig.disks.iter().for_each(|disk| rig.machine.set_capacity(disk, 4 << 30));
    engine.pool().measure_space();
    for index in 0..40 {
        let (path, noise) = (format!("/{index}"), Noise { seed: index, len: 60 << 10 });
        rig.change(&engine, &Operation::Create { path: path.clone(), kind: Kind::File });
        rig.change(&engine, &Operation::SetXattr { path, noise });
    }
    engine.filesystem().sync().unwrap();
    rig.machine.cut_power();
    for (reserve_bytes, fits) in [(3 << 20, true), (1 << 20, false)] {
        let copy = rig.fork();
        for disk in &copy.disks {
            reserve::release(&*copy.machine.host().open(disk).unwrap(), u64::MAX, reserve_bytes)
                .unwrap();
            copy.machine.fill(disk, 0);
        }
        match Engine::open(copy.machine.host(), &copy.disks, &Options::default()) {
            Ok(_) => assert!(fits),
            Err(refusal) => assert!(!fits && matches!(refusal, Refusal::DisksFull), "{refusal}"),
        }
        copy.survives_a_power_cut();
    }
}

#[test]
fn a_long_log_is_taken_over_on_disks_that_were_filled_after_the_crash() {
    for (capacity_bytes, rows_in_a_commit) in [(4 << 20, 1), (4 << 30, 80)] {
        let (mut rig, engine) = Rig::new(0);
        engine.close().unwrap();
        for disk in &rig.disks {
            rig.machine.set_capacity(disk, capacity_bytes);
            let reserves = rig.machine.files(disk, "catalog/reserve");
            reserves.iter().for_each(|file| rig.machine.remove_file(disk, file));
        }
        let engine = rig.open(Access::default());
        for index in 0..4 * rows_in_a_commit {
            let (path, noise) = (format!("/{index}"), Noise { seed: index, len: 60 << 10 });
            rig.change(&engine, &Operation::Create { path: path.clone(), kind: Kind::File });
            rig.change(&engine, &Operation::SetXattr { path, noise });
            if (index + 1) % rows_in_a_commit == 0 {
                engine.filesystem().sync().unwrap();
                let copy = rig.fork();
                copy.machine.cut_power();
                copy.disks.iter().for_each(|disk| copy.machine.fill(disk, 0));
                copy.open(Access::default()).close().unwrap();
                copy.survives_a_power_cut();
            }
        }
        engine.close().unwrap();
        for backend in rig.disks.iter().map(|disk| rig.machine.host().open(disk).unwrap()) {
            assert_eq!(
                reserve::len_bytes(&*backend).unwrap(),
                reserve::usual_bytes(capacity_bytes)
            );
        }
    }
}

#[test]
fn deleting_rows_that_no_checkpoint_had_space_for_gets_commits_going_again() {
    let (mut rig, engine) = Rig::new(0);
    let paths = ["/a", "/b", "/c", "/d"].map(String::from);
    for path in paths.clone() {
        rig.change(&engine, &Operation::Create { path, kind: Kind::File });
    }
    engine.close().unwrap();
    let engine = rig.open(Access::default());
    for (path, seed) in paths.clone().into_iter().zip(0..) {
        rig.change(&engine, &Operation::SetXattr { path, noise: Noise { seed, len: 60 << 10 } });
    }
    leave_no_space(&rig);
    assert_eq!(engine.filesystem().sync().unwrap_err().errno(), libc::ENOSPC);
    for path in paths {
        rig.change(&engine, &Operation::Remove { path, kind: Kind::File });
    }
    engine.filesystem().sync().unwrap();
    rig.survives_a_power_cut();
}

#[test]
fn a_filesystem_that_shrinks_as_others_fill_its_disk_keeps_its_reserve() {
    let (rig, engine) = Rig::new(0);
    let disk = &rig.disks[0];
    let reserve_bytes = || reserve::len_bytes(&*rig.machine.host().open(disk).unwrap()).unwrap();
    let before_bytes = reserve_bytes();
    rig.machine.set_capacity(disk, rig.machine.used_bytes(disk) + (2 << 20));
    engine.pool().measure_space();
    engine.close().unwrap();
    assert_eq!(reserve_bytes(), before_bytes);
}

#[test]
fn a_replica_that_loses_its_writes_does_not_make_an_empty_pool_refuse_rows() {
    let (mut rig, engine) = Rig::new(0);
    rig.disks[1..].iter().for_each(|disk| rig.machine.afflict(disk, Trouble::LostWrite, 1.0));
    let noise = Noise { seed: 1, len: 60 << 10 };
    rig.change(&engine, &Operation::SetXattr { path: FILE.into(), noise });
}
