//! Pools whose backends share physical disks, and whose disks die under their mounted filesystems.
//!
//! After every step of a seeded run, `survives` is taken at its word: each set of that many disks is
//! removed from a copy of the machine, and everything is read.

use std::collections::{BTreeMap, BTreeSet};
use std::panic;
use std::path::PathBuf;

use fastrand::Rng;

use crate::backend::RawPath;
use crate::backend::simulated::{Machine, Trouble, Unplug};
use crate::code::{Code, MAX_PARITY, Raid5Layout, Shape};
use crate::engine::{Engine, Options};
use crate::jobs::{BackendSelector, Purpose, Request, Status};
use crate::pool::{Access, Link, Settings, settle};
use crate::simulation::log_if_asked;
use crate::simulation::model::{Kind, Noise, Operation, Tree};
use crate::simulation::observed_tree::ObservedTree;
use crate::simulation::random::tests::chosen_seeds;
use crate::simulation::rig::Rig;

const QUICK_SEEDS: u64 = 12;
const STEPS: usize = 12;
/// A run uses no more physical disks than this.
const DISKS: usize = 6;
/// Enough calls of [`Rig::work`] for any job of these pools, and for the longest backoff.
const SETTLING_ROUNDS: usize = 8;

struct Run {
    rig: Rig,
    rng: Rng,
    /// The physical disk of each backend.
    disk_of: BTreeMap<PathBuf, usize>,
    dead: BTreeSet<usize>,
    /// Whether the machine tells the pool which backends share a disk.
    shows_sharing: bool,
}

impl Run {
    fn play(seed: u64, shows_sharing: bool) {
        let (mut run, mut engine) = Self::new(seed, shows_sharing);
        for _ in 0..STEPS {
            run.write(&engine);
            match run.rng.u8(..8) {
                0 | 1 => run.kill_a_disk(&engine),
                2 => run.revive_disks(&engine),
                3 => {
                    run.rig.machine.cut_power();
                    engine = run.mount();
                }
                _ => run.reconfigure(&engine),
            }
            run.verify_claim(&engine);
            (0..run.rng.usize(..4)).for_each(|_| _ = engine.step());
            run.verify_claim(&engine);
            if run.rng.bool() {
                run.rig.work(&engine);
            }
        }
        run.revive_disks(&engine);
        (0..SETTLING_ROUNDS).for_each(|_| run.rig.work(&engine));
        run.verify_claim(&engine);
        run.require_best_protection(&engine.status());
    }

    /// A mounted pool, which may have metadata backends that are all on one disk.
    fn new(seed: u64, shows_sharing: bool) -> (Self, Engine) {
        let rig = Rig { machine: Machine::new(seed), disks: Vec::new(), tree: Tree::default() };
        let (disk_of, dead) = Default::default();
        let mut run = Self { rig, rng: Rng::with_seed(seed), disk_of, dead, shows_sharing };
        let (width, disks) = (run.rng.usize(3..=6), run.rng.usize(2..DISKS));
        let parity = run.rng.usize(1..=MAX_PARITY.min(width - 1));
        for _ in 0..width {
            let disk = run.rng.usize(..disks);
            run.add_backend(disk);
        }
        if run.rng.u8(..3) == 0 {
            (0..=parity).for_each(|_| _ = run.add_backend(disks));
        }
        log::info!("{parity} parities and a width of {width} on {:?}", run.disk_of);
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), width, parity).unwrap();
        let (settings, host) = (Settings { shape, element_bytes: None }, run.rig.machine.host());
        let (data, metadata) = run.rig.disks.split_at(width);
        Engine::create(host, data, metadata, settings, &Options::default())
            .unwrap()
            .close()
            .unwrap();
        run.rig.machine.cut_power();
        let engine = run.mount();
        (run, engine)
    }

    fn add_backend(&mut self, disk: usize) -> RawPath {
        let path = self.rig.machine.add_disk();
        self.rig.machine.set_capacity(&path, 32 << 20);
        if self.shows_sharing {
            self.rig.machine.make_partition(&path, disk);
        }
        self.disk_of.insert(path.clone(), disk);
        self.rig.disks.push(path.clone());
        RawPath(path)
    }

    fn backends_on(&self, disk: usize) -> impl Iterator<Item = &PathBuf> {
        self.disk_of.iter().filter(move |(_, its)| **its == disk).map(|(path, _)| path)
    }

    /// One disk may take the majority of the backends with it, so the pool may always write degraded.
    fn mount(&self) -> Engine {
        self.rig.open(Access { degraded: true, ..Access::default() })
    }

    fn write(&mut self, engine: &Engine) {
        let noise = Noise { seed: self.rng.u64(..), len: self.rng.usize(1..60_000) };
        let path = format!("/{:x}", noise.seed);
        self.rig.change(engine, &Operation::Create { path: path.clone(), kind: Kind::File });
        self.rig.change(engine, &Operation::Write { path, offset: 0, noise });
        engine.store().commit().unwrap();
    }

    /// Kills a disk if the pool claims to survive that. A disk that the kernel has lost must be noticed by a
    /// probe, and any other once it is read.
    fn kill_a_disk(&mut self, engine: &Engine) {
        engine.finish_inventory();
        let status = engine.status();
        if status.survives == 0 || status.single_disk {
            return;
        }
        let disk = self.disk_of[&self.rng.choice(&status.backends).unwrap().path.0];
        let death = if self.rng.bool() { Trouble::Detached } else { Trouble::Dead };
        log::info!("disk {disk} is {death:?}");
        self.backends_on(disk).for_each(|path| self.rig.machine.afflict(path, death, 1.0));
        self.dead.insert(disk);
        match death {
            Trouble::Detached => engine.pool().watch(),
            _ => {
                let read = |link: &Link| link.read(|backend| backend.list("").map(drop));
                settle(engine.pool().readable().iter().map(read));
            }
        }
        for member in engine.pool().members().iter().filter(|it| self.disk_of[&it.path()] == disk) {
            let path = member.path();
            assert!(!member.is_readable(), "{path:?} is dead and still counts");
            assert!(!self.rig.machine.is_locked(&path), "{path:?} is dead and still locked");
        }
    }

    fn revive_disks(&mut self, engine: &Engine) {
        log::info!("disks {:?} are back", self.dead);
        for disk in std::mem::take(&mut self.dead) {
            self.backends_on(disk).for_each(|path| self.rig.machine.cure(path));
        }
        self.rig.work(engine);
    }

    /// Asks for a change, which the pool is free to refuse.
    fn reconfigure(&mut self, engine: &Engine) {
        let status = engine.status();
        let member = BackendSelector::new(&self.rng.choice(&status.backends).unwrap().path);
        let living: Vec<_> = (0..DISKS).filter(|disk| !self.dead.contains(disk)).collect();
        let disk = self.rng.choice(living).unwrap();
        let request = match self.rng.u8(..7) {
            0..3 => Request::Replace { old: member, new: self.add_backend(disk) },
            3 => Request::Remove { backend: member, purpose: Purpose::Capacity },
            4 => Request::Remove { backend: member, purpose: Purpose::Parity },
            kind => {
                let purpose = if kind == 5 { Purpose::Capacity } else { Purpose::Parity };
                Request::Add { backends: vec![self.add_backend(disk)], purpose: Some(purpose) }
            }
        };
        let outcome = engine.request(&request, false);
        log::info!("{request:?}, with any new backend on disk {disk}: {outcome:?}");
    }

    /// Reads everything without each set of as many living disks as the pool claims to survive.
    fn verify_claim(&self, engine: &Engine) {
        engine.store().commit().unwrap();
        engine.finish_inventory();
        let status = engine.status();
        let mut units = BTreeMap::<_, Vec<_>>::new();
        for (index, backend) in status.backends.iter().enumerate().filter(|it| !it.1.is_offline()) {
            let unit = if status.single_disk { index } else { self.disk_of[&backend.path.0] };
            units.entry(unit).or_default().push(&backend.path.0);
        }
        assert!(status.survives < units.len(), "it claims to survive all of its disks: {status:?}");
        let sets =
            (0..1_u32 << units.len()).filter(|it| it.count_ones() as usize == status.survives);
        for set in sets {
            let lost = units.values().enumerate().filter(|(at, _)| set >> at & 1 == 1);
            let lost: Vec<_> = lost.flat_map(|(_, paths)| paths).collect();
            let copy = self.rig.fork();
            copy.machine.cut_power();
            lost.iter().for_each(|path| copy.machine.unplug(path, Unplug::Move));
            let engine = copy.open(Access { read_only: true, ..Access::default() });
            let observed = ObservedTree::of(engine.filesystem()).unwrap();
            let outcome = (observed.unreadable(), observed.difference(&self.rig.tree));
            assert_eq!(outcome, (None, None), "without {lost:?}, though {status:?}");
        }
    }

    /// A pool that has had time and all of its disks survives as much as those allow.
    fn require_best_protection(&self, status: &Status) {
        let disks = |of_data_only: bool| {
            let backends = status.backends.iter().filter(|it| !(of_data_only && it.metadata_only));
            backends.map(|it| self.disk_of[&it.path.0]).collect::<BTreeSet<_>>().len()
        };
        assert_eq!(status.single_disk, self.shows_sharing && disks(false) == 1);
        let best =
            if status.single_disk { status.parity } else { status.parity.min(disks(true) - 1) };
        assert!(status.jobs.is_empty() && status.survives >= best, "not {best}: {status:?}");
    }
}

#[test]
fn the_pool_outlives_as_many_disks_as_it_claims() {
    log_if_asked();
    let mut seeds = chosen_seeds().unwrap_or(0..QUICK_SEEDS).collect::<Vec<_>>();
    seeds.retain(|seed| panic::catch_unwind(|| Run::play(*seed, true)).is_err());
    assert!(seeds.is_empty(), "these seeds failed: {seeds:?}");
}

#[test]
fn counting_backends_instead_of_disks_is_caught() {
    let (mut run, engine) = Run::new(0, false);
    run.disk_of.values_mut().for_each(|disk| *disk = 0);
    run.disk_of.insert(run.rig.disks[0].clone(), 1);
    run.write(&engine);
    assert!(panic::catch_unwind(panic::AssertUnwindSafe(|| run.verify_claim(&engine))).is_err());
}
