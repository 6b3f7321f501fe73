//! Steps whose absence a random run seldom shows, because later work happens to make up for them.
//! Each script cuts the power straight after one.

use std::io::IoSlice;

use crate::backend::simulated::{Damage, Trouble, Unplug};
use crate::backend::{BLOCK_BYTES, Buffer, FileName, RawPath};
use crate::code::{Code, Raid5Layout, Shape};
use crate::engine::{self, Engine};
use crate::jobs::{BackendSelector, Purpose, Request};
use crate::pool::Access;
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::random::run::Run;
use crate::simulation::rig::Rig;
use crate::simulation::workload::perform;
use crate::store::Address;

/// What a power cut keeps is left to chance, so each script runs this often.
const SEEDS: u64 = 8;

/// Writes and syncs a file that is too large for an inline write.
fn add_file(engine: &Engine, path: &str) {
    let noise = Noise { seed: 1, len: 200 << 10 };
    let create = Operation::Create { path: path.into(), kind: Kind::File };
    for operation in [create, Operation::Write { path: path.into(), offset: 0, noise }] {
        perform(engine.filesystem(), &operation).unwrap();
    }
    engine.filesystem().sync().unwrap();
}

fn open(run: &Run) -> Engine {
    Engine::open(run.machine.host(), &run.disks, &run.options).unwrap()
}

/// Requires that all which `script` has put right stays right through a power cut.
fn leaves_nothing_to_repair(script: impl Fn(&mut Run, Engine)) {
    for seed in 0..SEEDS {
        let (mut run, engine) = Run::with_files(seed, 5, 2);
        add_file(&engine, "/large");
        script(&mut run, engine);
        run.machine.cut_power();
        let audit = engine::check(run.machine.host(), &run.disks, &run.options, &mut |_, _| {});
        let audit = audit.unwrap();
        assert_eq!((audit.bad_blocks, audit.bad_metadata, audit.status.survives), (0, 0, 2));
    }
}

#[test]
fn repaired_columns_are_durable() {
    leaves_nothing_to_repair(|run, engine| {
        engine.close().unwrap();
        assert!(run.machine.damage(&run.disks[0], Damage::CutFile, "segments"));
        run.harmed.insert(run.disks[0].clone());
        let engine = open(run);
        assert!(run.request(&engine, &Request::Scrub).unwrap());
        run.settle(&engine).unwrap();
    });
}

#[test]
fn repaired_pages_are_durable() {
    leaves_nothing_to_repair(|run, engine| {
        engine.close().unwrap();
        let engine = open(run);
        let replica =
            engine.status().backends.into_iter().find(|backend| backend.has_catalog).unwrap();
        assert!(run.machine.damage(&replica.path, Damage::CutFile, "catalog/pages"));
        engine.store().catalog().verify(true).unwrap();
    });
}

#[test]
fn a_page_that_every_replica_has_lost_does_not_keep_a_scrub_from_the_data() {
    let (rig, engine) = Rig::new(0);
    engine.close().unwrap();
    assert!(rig.machine.damage(&rig.disks[0], Damage::CutFile, "segments"));
    let pages = FileName::direct("catalog/pages");
    let len_bytes = rig.machine.host().open(&rig.disks[0]).unwrap().len(&pages).unwrap().unwrap();
    let mut scrubs_past_a_loss = 0;
    for offset in (0..len_bytes).step_by(BLOCK_BYTES) {
        let copy = rig.fork();
        let engine = copy.open(Access::default());
        engine.request(&Request::Scrub, false).unwrap();
        for backend in copy.disks.iter().map(|disk| copy.machine.host().open(disk).unwrap()) {
            backend.write(&pages, offset, &[IoSlice::new(&Buffer::padded(b"rot"))]).unwrap();
        }
        let lost_copies = engine.store().catalog().verify(false).unwrap().beyond_repair;
        copy.work(&engine);
        if let (1.., [.., scrub]) = (lost_copies, &engine.status().finished_jobs[..]) {
            assert_eq!(scrub.bad_blocks - scrub.repaired_blocks, lost_copies);
            scrubs_past_a_loss += 1;
        }
    }
    assert!(scrubs_past_a_loss > 0);
}

#[test]
fn a_returning_backend_has_the_whole_catalog_once_it_is_current() {
    leaves_nothing_to_repair(|run, engine| {
        run.machine.unplug(&run.disks[0], Unplug::Move);
        (0..12).for_each(|_| run.operate(&engine).unwrap());
        engine.close().unwrap();
        run.machine.replug(&run.disks[0]);
        // With no log to replay, catching up is all that writes its pages.
        open(run);
    });
}

#[test]
fn a_column_whose_sync_failed_is_not_counted_on() {
    leaves_nothing_to_repair(|run, engine| {
        run.machine.afflict(&run.disks[0], Trouble::FailedSync, 1.0);
        add_file(&engine, "/later");
        run.machine.cure(&run.disks[0]);
        run.settle(&engine).unwrap();
    });
}

#[test]
fn a_third_parity_is_added_with_the_power_cut_at_any_step_and_two_backends_lost() {
    for changes in 0.. {
        let (mut run, engine) = Run::with_files(changes % SEEDS, 5, 2);
        let backends = vec![RawPath(run.add_disk())];
        run.machine.kill_after(Some(changes));
        let ending = run
            .request(&engine, &Request::Add { backends, purpose: Some(Purpose::Parity) })
            .and_then(|_| run.settle(&engine));
        if ending.is_ok() {
            assert_eq!(engine.status().survives, 3);
            run.protection = 3;
            return (0..SEEDS).for_each(|_| run.probe_within_protection());
        }
        run.probe_within_protection();
        run.machine.cut_power();
        drop(engine);
        run.finish();
    }
}

#[test]
fn the_least_protected_segments_are_rebuilt_first() {
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), 4, 2).unwrap();
    let mut run = Run::plain(0, shape, 7);
    let engine = run.mount().unwrap();
    for index in 0..14 {
        add_file(&engine, &format!("/{index}"));
        engine.store().writer.end_segment().unwrap();
    }
    // For each segment, how many of its columns are missing.
    let losses = || -> Vec<usize> {
        let is_away = |member: &_| !engine.pool().member(*member).unwrap().is_readable();
        let segments = engine.store().index().segments(Address(0), usize::MAX).unwrap();
        segments.iter().map(|it| it.members().into_iter().filter(is_away).count()).collect()
    };
    let count = |lost| losses().into_iter().filter(|other| *other == lost).count();
    let lost: Vec<_> = engine.pool().members()[..2].iter().map(|member| member.path()).collect();
    lost.iter().for_each(|disk| run.machine.unplug(disk, Unplug::Move));
    engine.pool().watch();
    let before = losses();
    assert!(before.iter().skip_while(|lost| **lost != 1).any(|lost| *lost == 2), "{before:?}");

    for disk in &lost {
        let replace =
            Request::Replace { old: BackendSelector::new(disk), new: RawPath(run.add_disk()) };
        assert!(run.request(&engine, &replace).unwrap());
    }
    let lesser = count(1);
    for _ in 0..100 {
        engine.step();
        assert!(count(2) == 0 || count(1) >= lesser, "{before:?} became {:?}", losses());
    }
    assert_eq!((count(1), count(2)), (0, 0));
}
