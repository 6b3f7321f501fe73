//! The catalog being copied and compacted, with the power cut at every step.

use std::path::PathBuf;

use crate::backend::RawPath;
use crate::backend::simulated::Unplug;
use crate::engine::{Engine, Options};
use crate::fs::{InodeId, XattrMode};
use crate::jobs::{BackendSelector, JobControl, Purpose, Rejection, Request};
use crate::pool::label::Label;
use crate::pool::{Access, Refusal};
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::rig::{FILE, Rig, write};

fn name(index: u64) -> String {
    format!("/{index}")
}

/// Adds files that each put 50 KiB into the catalog.
fn add_rows(rig: &mut Rig, engine: &Engine, count: u64) {
    for index in 0..count {
        let noise = Noise { seed: index, len: 50 << 10 };
        rig.change(engine, &Operation::Create { path: name(index), kind: Kind::File });
        rig.change_and_sync(engine, &Operation::SetXattr { path: name(index), noise });
    }
}

fn remove(index: u64) -> Operation {
    Operation::Remove { path: name(index), kind: Kind::File }
}

fn replicas(engine: &Engine) -> Vec<PathBuf> {
    let backends = engine.status().backends.into_iter();
    backends.filter(|backend| backend.has_catalog).map(|backend| backend.path.0).collect()
}

#[test]
fn a_replica_moves_to_a_metadata_backend() {
    let (mut rig, engine) = Rig::with_metadata(0, 1);
    add_rows(&mut rig, &engine, 6);
    engine.close().unwrap();
    let second = rig.machine.add_disk();
    rig.machine.set_capacity(&second, 32 << 20);
    let add =
        Request::Add { backends: vec![RawPath(second.clone())], purpose: Some(Purpose::Metadata) };
    let done = rig.cut_at_every_step(|rig, engine| {
        if engine.request(&add, false).is_ok() {
            rig.work(engine);
        }
    });
    assert_eq!(replicas(&done.open(Access::default())), [rig.disks[3].clone(), second]);
    assert!(rig.disks[..3].iter().all(|disk| done.machine.files(disk, "catalog/pages").is_empty()));
}

#[test]
fn a_metadata_backend_leaves_only_once_its_replica_is_elsewhere() {
    let (mut rig, engine) = Rig::with_metadata(0, 2);
    add_rows(&mut rig, &engine, 6);
    assert_eq!(replicas(&engine), rig.disks[3..]);
    engine.close().unwrap();
    let remove = Request::Remove {
        backend: BackendSelector::new(&rig.disks[4]),
        purpose: Purpose::Capacity,
    };
    let done = rig.cut_at_every_step(|rig, engine| {
        if engine.request(&remove, false).is_ok() {
            rig.work(engine);
        }
    });
    let engine = done.open(Access::default());
    assert_eq!((replicas(&engine).len(), engine.status().backends.len()), (3, 4));
}

/// A replica whose log has not grown yet is low on space, whichever others it is compared with.
#[test]
fn a_replica_that_relieves_a_tight_one_is_not_made_over_and_over() {
    let (mut rig, engine) = Rig::with_metadata(0, 2);
    add_rows(&mut rig, &engine, 12);
    let tight = rig.disks[3].clone();
    // Otherwise the next checkpoint would free the headroom of those rows.
    engine.store().catalog().start_commit().checkpoint().unwrap();
    rig.machine.fill(&tight, 0);
    rig.pass_a_minute(&engine);
    finish_jobs(&rig, &engine);
    assert!(!replicas(&engine).contains(&tight));
    rig.machine.cure(&tight);
    rig.pass_a_minute(&engine);
    finish_jobs(&rig, &engine);
    assert_eq!(replicas(&engine), rig.disks[3..]);

    rig.machine.fill(&tight, 512 << 10);
    rig.pass_a_minute(&engine);
    // A loop ends here.
    rig.machine.kill_after(Some(2000));
    rig.change_and_sync(&engine, &Operation::Create { path: "/new".into(), kind: Kind::File });
    finish_jobs(&rig, &engine);
    rig.machine.kill_after(None);
    assert!(!replicas(&engine).contains(&tight));
    rig.survives_a_power_cut();
}

/// Gives the pool a catalog of some megabytes, all in its pages, and a file of `file_bytes`.
fn with_large_catalog((mut rig, engine): (Rig, Engine), file_bytes: usize) -> (Rig, Engine) {
    add_rows(&mut rig, &engine, 24);
    rig.change_and_sync(&engine, &write(1, file_bytes));
    engine.close().unwrap();
    let engine = rig.open(Access::default());
    (rig, engine)
}

/// Replaces the first disk with one that has space for its columns and `percent` of the catalog.
/// Requires that the job ends if it is accepted, and says whether the new disk got a replica.
fn replace_first(rig: &mut Rig, engine: &Engine, percent: u64) -> Result<bool, Rejection> {
    const KEPT_BACK_BYTES: u64 = 1 << 20;
    let (status, new) = (engine.status(), rig.machine.add_disk());
    let old = status.backends.iter().find(|it| it.path.0 == rig.disks[0]).unwrap();
    let space_bytes = old.used_bytes + status.catalog_bytes * percent / 100;
    rig.machine.set_capacity(&new, space_bytes + KEPT_BACK_BYTES);
    let old = BackendSelector::new(&rig.disks[0]);
    engine.request(&Request::Replace { old, new: RawPath(new.clone()) }, false)?;
    rig.disks[0] = new;
    finish_jobs(rig, engine);
    rig.survives_a_power_cut();
    Ok(replicas(engine).contains(&rig.disks[0]))
}

fn finish_jobs(rig: &Rig, engine: &Engine) {
    (0..20).for_each(|_| rig.work(engine));
    assert_eq!(engine.status().jobs, []);
}

#[test]
fn a_replacement_needs_space_for_the_replica_that_it_will_get() {
    let (mut rig, engine) = with_large_catalog(Rig::new(0), 8 << 20);
    let refusal = replace_first(&mut rig, &engine, 50).unwrap_err().to_string();
    assert!(refusal.contains("with a catalog replica") && refusal.contains("more"), "{refusal}");
    assert_eq!((engine.status().backends.len(), engine.status().jobs), (3, vec![]));
    assert!(replace_first(&mut rig, &engine, 105).unwrap());
}

#[test]
fn a_replacement_needs_no_space_for_a_replica_that_metadata_backends_hold() {
    let (mut rig, engine) = with_large_catalog(Rig::with_metadata(0, 2), 8 << 20);
    assert!(!replace_first(&mut rig, &engine, 50).unwrap());
}

#[test]
fn a_replacement_needs_no_space_for_a_replica_that_goes_to_a_roomier_backend() {
    let (mut rig, engine) = with_large_catalog(Rig::new(0), 16 << 20);
    let added = [rig.machine.add_disk(), rig.machine.add_disk()];
    added.iter().for_each(|disk| rig.machine.set_capacity(disk, 32 << 20));
    let backends = added.iter().cloned().map(RawPath).collect();
    engine.request(&Request::Add { backends, purpose: Some(Purpose::Capacity) }, false).unwrap();
    rig.disks.extend(added);
    finish_jobs(&rig, &engine);
    assert!(!replace_first(&mut rig, &engine, 50).unwrap());
}

#[test]
fn a_replacement_too_small_for_any_replica_will_do_only_if_parity_covers_the_other_replicas() {
    let (mut rig, engine) = with_large_catalog(Rig::new(0), 100 << 10);
    let mut degraded = rig.fork();
    assert!(!replace_first(&mut rig, &engine, 10).unwrap());

    degraded.machine.cut_power();
    degraded.machine.unplug(&degraded.disks[1], Unplug::Cable);
    let engine = degraded.open(Access::default());
    let refusal = replace_first(&mut degraded, &engine, 10).unwrap_err().to_string();
    assert!(refusal.contains("with a catalog replica"), "{refusal}");
}

#[test]
fn the_catalog_is_compacted() {
    let (mut rig, engine) = Rig::new(0);
    add_rows(&mut rig, &engine, 16);
    let before_bytes = engine.status().catalog_bytes;
    (1..16).for_each(|index| rig.change_and_sync(&engine, &remove(index)));
    rig.machine.cut_power();
    let done = rig.cut_at_every_step(Rig::work);
    let after_bytes = done.open(Access::default()).status().catalog_bytes;
    assert!(after_bytes < before_bytes / 2, "{before_bytes} bytes became {after_bytes}");
}

#[test]
fn a_pool_whose_disks_were_filled_after_a_crash_mounts_and_deletes() {
    let (mut rig, engine) = Rig::new(0);
    add_rows(&mut rig, &engine, 2);
    (0..5).for_each(|seed| rig.change_and_sync(&engine, &write(seed, 4096)));
    rig.machine.cut_power();
    rig.disks.iter().for_each(|disk| rig.machine.fill(disk, 0));
    let mut done = rig.cut_at_every_step(|_, _| {});

    // Another program takes whatever comes free, and mounting needs next to nothing more.
    for permissions in 0..6 {
        rig.disks.iter().for_each(|disk| done.machine.fill(disk, 0));
        let engine = done.open(Access::default());
        done.change_and_sync(
            &engine,
            &Operation::SetPermissions { path: FILE.into(), permissions },
        );
        done.machine.cut_power();
    }
    let engine = done.open(Access::default());
    let truncate = Operation::Truncate { path: FILE.into(), len: 0 };
    [remove(0), remove(1), truncate].iter().for_each(|it| done.change_and_sync(&engine, it));
    done.work(&engine);
    done.survives_a_power_cut();
    rig.disks.iter().for_each(|disk| done.machine.cure(disk));
    done.work(&engine);
    assert_eq!(replicas(&engine).len(), 3);
    done.survives_a_power_cut();
}

#[test]
fn an_old_replica_is_never_served_in_place_of_the_one_that_is_missing() {
    let (mut rig, engine) = Rig::with_metadata(0, 3);
    rig.machine.unplug(&rig.disks[3], Unplug::Cable);
    rig.change_and_sync(&engine, &write(1, 100));
    engine.close().unwrap();
    rig.machine.replug(&rig.disks[3]);
    rig.disks[4..].iter().for_each(|disk| rig.machine.unplug(disk, Unplug::Cable));
    for access in [
        Access { degraded: true, ..Access::default() },
        Access { read_only: true, ..Access::default() },
    ] {
        let opened =
            Engine::open(rig.machine.host(), &rig.disks, &Options { access, ..Options::default() });
        assert!(
            matches!(opened, Err(Refusal::NoCatalog { holders: replicas }) if replicas == rig.disks[4..])
        );
    }
}

#[test]
fn a_state_that_only_a_label_tells_of_does_not_win_once_its_pages_are_overwritten() {
    let (mut rig, engine) = Rig::with_metadata(0, 2);
    let returning = rig.disks[0].clone();
    rig.machine.unplug(&returning, Unplug::Cable);
    rig.pass_a_minute(&engine);
    add_rows(&mut rig, &engine, 1);
    rig.machine.cut_power();
    rig.machine.replug(&returning);
    let label = |rig: &Rig| Label::read(&*rig.machine.host().open(&returning).unwrap()).unwrap();
    // The mount that it returns to is cut off as soon as it has its claim and then its new label.
    let mut seen = vec![label(&rig)];
    let cut_at = |rig: &Rig, changes| {
        let copy = rig.fork();
        copy.machine.kill_after(Some(changes));
        let has_opened =
            Engine::open(copy.machine.host(), &copy.disks, &Options::default()).is_ok();
        copy.machine.kill_after(None);
        copy.machine.cut_power();
        (!has_opened).then_some(copy)
    };
    for first in (0..).map_while(|changes| cut_at(&rig, changes)) {
        if seen.contains(&label(&first)) {
            continue;
        }
        seen.push(label(&first));
        first.machine.unplug(&returning, Unplug::Cable);
        for second in (0..).map_while(|changes| cut_at(&first, changes)) {
            second.machine.replug(&returning);
            second.survives_a_power_cut();
        }
    }
    assert!(seen.len() > 2);
}

#[test]
fn a_pause_does_not_leave_the_catalog_short_of_replicas() {
    let (mut rig, engine) = Rig::with_metadata(0, 2);
    add_rows(&mut rig, &engine, 16);
    engine.control(JobControl::Pause).unwrap();
    rig.machine.unplug(&rig.disks[3], Unplug::Cable);
    rig.work(&engine);
    assert!(replicas(&engine).len() > 1);
}

#[test]
fn replicas_that_another_program_keeps_full_are_replaced_as_the_pool_mounts() {
    let (mut rig, engine) = Rig::with_metadata(0, 2);
    add_rows(&mut rig, &engine, 18);
    rig.machine.cut_power();
    for disk in &rig.disks[3..] {
        let reserves = rig.machine.files(disk, "catalog/reserve");
        reserves.iter().for_each(|name| rig.machine.remove_file(disk, name));
        rig.machine.fill(disk, 0);
    }
    let engine = rig.open(Access::default());
    rig.change_and_sync(&engine, &remove(0));
    assert_eq!(replicas(&engine), rig.disks[..3]);
    rig.survives_a_power_cut();
}

#[test]
fn metadata_backends_do_not_make_up_for_those_that_give_data_its_parity() {
    let (rig, engine) = Rig::with_metadata(0, 2);
    rig.disks[..2].iter().for_each(|disk| rig.machine.unplug(disk, Unplug::Cable));
    rig.pass_a_minute(&engine);
    assert!(!engine.status().writable);
    rig.machine.cut_power();
    assert!(!rig.open(Access::default()).status().writable);
}

/// Gives a file large attributes until it has `most` or there is no space, and returns how many.
fn tag(engine: &Engine, most: usize) -> usize {
    let set = |index| {
        let (path, noise) = (name(index as u64), Noise { seed: index as u64, len: 60 << 10 });
        let fs = engine.filesystem();
        let file = fs.lookup(InodeId::ROOT, FILE[1..].as_ref()).unwrap().inode;
        fs.set_xattr(file, format!("user.{path}").as_ref(), &noise.bytes(), XattrMode::Any)
    };
    (0..most).take_while(|index| set(*index).is_ok()).count()
}

#[test]
fn large_rows_are_accepted_only_where_their_checkpoint_fits() {
    for capacity_bytes in (20..40).map(|step| step * (128 << 10)) {
        let (rig, engine) = Rig::new(0);
        rig.machine.set_capacity(&rig.disks[0], capacity_bytes);
        rig.machine.set_capacity(&rig.disks[1], capacity_bytes);
        engine.pool().measure_space();
        assert!((1..200).contains(&tag(&engine, 200)));
        engine.filesystem().sync().unwrap();
        rig.machine.cut_power();
        rig.open(Access::default()).close().unwrap();
    }
}

#[test]
fn deleting_megabytes_of_rows_that_a_snapshot_shows_does_not_wedge_the_pool() {
    let (mut rig, engine) = Rig::new(0);
    assert_eq!(tag(&engine, 180), 180);
    rig.change(&engine, &Operation::TakeSnapshot { name: "kept".into() });
    rig.change_and_sync(&engine, &Operation::Remove { path: FILE.into(), kind: Kind::File });
    rig.machine.cut_power();
    let engine = rig.open(Access::default());
    rig.change_and_sync(&engine, &Operation::DeleteSnapshots { names: vec!["kept".into()] });
    rig.work(&engine);
    assert_eq!(engine.status().used_bytes, 0);
}

#[test]
fn versions_of_large_rows_are_logged_in_steps_that_the_reserve_files_cover() {
    let (mut rig, engine) = Rig::new(0);
    assert_eq!(tag(&engine, 16), 16);
    rig.change(&engine, &Operation::TakeSnapshot { name: "kept".into() });
    engine.close().unwrap();
    for changes in (0..).step_by(7) {
        let copy = rig.fork();
        let engine = copy.open(Access::default());
        copy.machine.kill_after(Some(changes));
        let fs = engine.filesystem();
        let is_done = fs.unlink(InodeId::ROOT, FILE[1..].as_ref()).and_then(|_| fs.sync()).is_ok();
        copy.machine.kill_after(None);
        copy.machine.kill();
        copy.disks.iter().for_each(|disk| copy.machine.fill(disk, 0));
        copy.open(Access::default());
        if is_done {
            return;
        }
    }
}

#[test]
fn a_backend_has_its_reserve_files_before_any_label_names_it() {
    let (rig, engine) = Rig::new(0);
    engine.close().unwrap();
    for changes in 0.. {
        let copy = rig.fork();
        let (engine, disk) = (copy.open(Access::default()), copy.machine.add_disk());
        copy.machine.set_capacity(&disk, 32 << 20);
        copy.machine.kill_after(Some(changes));
        let add = Request::Add { backends: vec![RawPath(disk.clone())], purpose: None };
        let is_done = engine.request(&add, false).is_ok();
        copy.machine.cut_power();
        let has = |prefix| !copy.machine.files(&disk, prefix).is_empty();
        assert!(has("catalog/reserve") || !has("label"), "after {changes} changes");
        if is_done {
            return assert!(has("label"));
        }
    }
}

#[test]
fn a_power_cut_does_not_take_back_space_on_a_tight_disk() {
    for seed in 0..4 {
        let (mut rig, engine) = Rig::new(seed);
        rig.change_and_sync(&engine, &write(1, 12 << 20));
        let files = |rig: &Rig| rig.machine.files(&rig.disks[0], "segments");
        let before = files(&rig).len();
        rig.change_and_sync(&engine, &Operation::Remove { path: FILE.into(), kind: Kind::File });
        rig.work(&engine);
        let left = files(&rig);
        assert!(left.len() + 4 < before, "{} of {before} columns are left", left.len());
        rig.machine.cut_power();
        assert!(files(&rig).iter().all(|file| left.contains(file)));
    }
}
