//! Replacing and removing backends that are absent, or that drop out on the way.

use std::io::IoSlice;
use std::path::PathBuf;
use std::time::Duration;

use crate::backend::simulated::{Machine, Unplug};
use crate::backend::{Buffer, FileName, RawPath};
use crate::code::{Code, Raid5Layout, Shape};
use crate::engine::{Engine, Options};
use crate::jobs::{BackendSelector, PoolState, Purpose, Request};
use crate::pool::{Access, MAX_MEMBERS, Settings};
use crate::simulation::rig::{FILE, Rig, write};
use crate::store::{Address, Span};

/// A mounted pool with one parity and a spare, and a bad block on `disks[0]` that nothing has read.
fn pool_with_a_bad_block() -> (Rig, Engine) {
    let (mut rig, engine) = Rig::new(0);
    let backends = vec![RawPath(add_disk(&mut rig))];
    engine.request(&Request::Add { backends, purpose: Some(Purpose::Spare) }, false).unwrap();
    engine.close().unwrap();
    let backend = rig.machine.host().open(&rig.disks[0]).unwrap();
    for column in rig.machine.files(&rig.disks[0], "segments") {
        let file = FileName::direct(&column);
        backend.write(&file, 8192, &[IoSlice::new(&Buffer::padded(b"rot"))]).unwrap();
        backend.sync(&file).unwrap();
    }
    let engine = rig.open(Access::default());
    (rig, engine)
}

fn add_disk(rig: &mut Rig) -> PathBuf {
    let disk = rig.machine.add_disk();
    rig.machine.set_capacity(&disk, 32 << 20);
    rig.disks.push(disk.clone());
    disk
}

fn finish_work(rig: &Rig, engine: &Engine) {
    (0..6).for_each(|_| rig.work(engine));
}

/// Unplugs `disks[1]` for long enough that a spare takes over and every job gets as far as it can.
fn lose_a_disk(rig: &Rig, engine: &Engine) {
    rig.machine.unplug(&rig.disks[1], Unplug::Move);
    engine.pool().watch();
    rig.machine.pass_time(Duration::from_secs(601));
    finish_work(rig, engine);
}

fn has_leaving_backend(engine: &Engine) -> bool {
    engine.status().backends.iter().any(|backend| backend.leaving)
}

/// Requires that the return of `disks[1]` makes the pool whole, after which that backend leaves.
#[track_caller]
fn recovers_once_the_disk_returns(rig: &Rig, engine: &Engine) {
    assert!(has_leaving_backend(engine), "the backend was given up: {:?}", engine.status());
    rig.machine.replug(&rig.disks[1]);
    finish_work(rig, engine);
    let status = engine.status();
    assert_eq!((status.state, status.survives), (PoolState::Healthy, 1), "{status:?}");
    assert!(!has_leaving_backend(engine));
    rig.survives_a_power_cut();
}

#[test]
fn a_spare_gives_up_no_block_that_the_absent_backend_can_supply() {
    let (rig, engine) = pool_with_a_bad_block();
    lose_a_disk(&rig, &engine);
    recovers_once_the_disk_returns(&rig, &engine);
}

#[test]
fn a_remount_does_not_give_up_on_the_absent_backend() {
    let (rig, engine) = pool_with_a_bad_block();
    lose_a_disk(&rig, &engine);
    rig.machine.cut_power();
    let engine = rig.open(Access::default());
    finish_work(&rig, &engine);
    recovers_once_the_disk_returns(&rig, &engine);
}

#[test]
fn a_replacement_whose_source_drops_out_gives_up_no_block() {
    let (mut rig, engine) = pool_with_a_bad_block();
    let (old, new) = (BackendSelector::new(&rig.disks[1]), RawPath(add_disk(&mut rig)));
    engine.request(&Request::Replace { old, new }, false).unwrap();
    lose_a_disk(&rig, &engine);
    recovers_once_the_disk_returns(&rig, &engine);
}

#[test]
fn a_removal_whose_source_drops_out_gives_up_no_block() {
    let (mut rig, engine) = pool_with_a_bad_block();
    // With this backend the columns can move, and need not be restriped.
    let backends = vec![RawPath(add_disk(&mut rig))];
    engine.request(&Request::Add { backends, purpose: Some(Purpose::Capacity) }, false).unwrap();
    let backend = BackendSelector::new(&rig.disks[1]);
    engine.request(&Request::Remove { backend, purpose: Purpose::Capacity }, false).unwrap();
    lose_a_disk(&rig, &engine);
    recovers_once_the_disk_returns(&rig, &engine);
}

#[test]
fn a_bad_block_in_overwritten_data_does_not_hold_a_spare_up() {
    let (mut rig, engine) = pool_with_a_bad_block();
    // The last bytes of the file keep the segment in use.
    rig.change_and_sync(&engine, &write(1, 99 << 10));
    lose_a_disk(&rig, &engine);
    let status = engine.status();
    assert_eq!((status.state, status.survives), (PoolState::Healthy, 1), "{status:?}");
    rig.survives_a_power_cut();
}

#[test]
fn removing_the_absent_backend_gives_up_on_it() {
    let (rig, engine) = pool_with_a_bad_block();
    lose_a_disk(&rig, &engine);
    let backend = BackendSelector::new(&rig.disks[1]);
    engine.request(&Request::Remove { backend, purpose: Purpose::Capacity }, false).unwrap();
    finish_work(&rig, &engine);
    let status = engine.status();
    assert_eq!((status.backends.len(), status.damaged_files.len()), (3, 1), "{status:?}");
    assert!(status.jobs.is_empty());
}

#[test]
fn a_dead_backend_is_replaced_at_its_own_path_without_being_called_in_use() {
    let (rig, engine) = Rig::new(0);
    let path = &rig.disks[1];
    rig.machine.unplug(path, Unplug::Unmount);
    engine.pool().watch();
    let replace = Request::Replace { old: BackendSelector::new(path), new: RawPath(path.clone()) };
    engine.request(&replace, false).unwrap();
    (0..5).for_each(|_| rig.pass_a_minute(&engine));
    let reasons: Vec<_> = engine.status().backends.into_iter().filter_map(|it| it.reason).collect();
    assert_eq!(reasons, ["another backend is in its place"]);
    finish_work(&rig, &engine);
    assert_eq!(engine.status().state, PoolState::Healthy);
}

#[test]
fn the_largest_pool_has_dead_backends_replaced_but_does_not_grow() {
    let machine = Machine::new(0);
    let mut rig = Rig { machine, disks: Vec::new(), tree: Default::default() };
    let disks: Vec<_> = (0..MAX_MEMBERS).map(|_| add_disk(&mut rig)).collect();
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), 5, 2).unwrap();
    let settings = Settings { shape, element_bytes: None };
    let engine =
        Engine::create(rig.machine.host(), &disks, &[], settings, &Options::default()).unwrap();
    disks[..2].iter().for_each(|disk| rig.machine.unplug(disk, Unplug::Move));
    engine.pool().watch();
    for dead in &disks[..2] {
        let new = RawPath(add_disk(&mut rig));
        engine.request(&Request::Replace { old: BackendSelector::new(dead), new }, false).unwrap();
    }
    let backends = vec![RawPath(rig.machine.add_disk())];
    let refusal = engine.request(&Request::Add { backends, purpose: Some(Purpose::Spare) }, false);
    assert!(refusal.unwrap_err().to_string().contains("would have 65"));

    rig.machine.cut_power();
    let engine = rig.open(Access::default());
    finish_work(&rig, &engine);
    let status = engine.status();
    assert_eq!(status.backends.len(), MAX_MEMBERS, "{:?}", status.jobs);
    assert_eq!(status.state, PoolState::Healthy);
}

#[test]
fn a_drained_backend_stays_until_the_reads_that_began_on_it_have_ended() {
    let (mut rig, engine) = Rig::new(0);
    engine.close().unwrap();
    let engine = rig.open(Access::default());
    let (span, expected) = (Span { start: Address(0), len: 100 << 10 }, &rig.tree.nodes[FILE]);
    let (slow_read, expected) =
        (engine.store().reader.locate(span).unwrap(), expected.bytes.to_vec());
    for old in 0..2 {
        let (old, new) = (BackendSelector::new(&rig.disks[old]), RawPath(add_disk(&mut rig)));
        engine.request(&Request::Replace { old, new }, false).unwrap();
        finish_work(&rig, &engine);
    }
    assert!(slow_read.read_to_vec().unwrap() == expected);
    finish_work(&rig, &engine);
    assert!(!has_leaving_backend(&engine));
}
