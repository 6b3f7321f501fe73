//! A small pool for tests that arrange each step themselves.

use std::path::PathBuf;
use std::time::Duration;

use super::log_if_asked;
use super::model::{Kind, Noise, Operation, Tree};
use super::observed_tree::ObservedTree;
use super::secrets::Keys;
use super::workload::perform;
use crate::backend::simulated::{Machine, Unplug};
use crate::code::{Code, Raid5Layout, Shape};
use crate::engine::{self, Engine, Options};
use crate::pool::{Access, Settings};

pub(super) const FILE: &str = "/file";

/// Backends with one parity, and the tree that they should hold.
pub(super) struct Rig {
    pub machine: Machine,
    pub disks: Vec<PathBuf>,
    pub tree: Tree,
}

impl Rig {
    /// A mounted pool of three backends whose one file is in its columns.
    pub(super) fn new(seed: u64) -> (Self, Engine) {
        Self::with_metadata(seed, 0)
    }

    /// The same with this many metadata backends, which come last.
    pub(super) fn with_metadata(seed: u64, metadata: usize) -> (Self, Engine) {
        log_if_asked();
        let machine = Machine::new(seed);
        let disks: Vec<_> = (0..3 + metadata).map(|_| machine.add_disk()).collect();
        // On disks this small, 256 KiB of log start a checkpoint.
        disks.iter().for_each(|disk| machine.set_capacity(disk, 32 << 20));
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 3, 1).unwrap();
        let settings = Settings { shape, element_bytes: None };
        let engine =
            Engine::create(machine.host(), &disks[..3], &disks[3..], settings, &Options::default())
                .unwrap();
        let mut rig = Self { machine, disks, tree: Tree::default() };
        rig.change(&engine, &Operation::Create { path: FILE.into(), kind: Kind::File });
        rig.change(&engine, &write(0, 100 << 10));
        engine.store().commit().unwrap();
        (rig, engine)
    }

    pub(super) fn fork(&self) -> Self {
        Self { machine: self.machine.fork(), disks: self.disks.clone(), tree: self.tree.clone() }
    }

    pub(super) fn open(&self, access: Access) -> Engine {
        let open = |options: &_| Engine::open(self.machine.host(), &self.disks, options);
        keys()
            .unlock(&Options { access, ..Options::default() }, open)
            .unwrap_or_else(|refusal| panic!("the pool does not open: {refusal}"))
    }

    pub(super) fn change(&mut self, engine: &Engine, operation: &Operation) {
        perform(engine.filesystem(), operation).unwrap();
        self.tree = self.tree.after(operation);
    }

    pub(super) fn change_and_sync(&mut self, engine: &Engine, operation: &Operation) {
        self.change(engine, operation);
        engine.filesystem().sync().unwrap();
    }

    /// Lets the pool notice which disks are there.
    pub(super) fn pass_a_minute(&self, engine: &Engine) {
        self.machine.pass_time(Duration::from_secs(60));
        engine.pool().watch();
    }

    /// Gives background work a dozen steps.
    pub(super) fn work(&self, engine: &Engine) {
        for _ in 0..12 {
            self.machine.pass_time(Duration::from_secs(1));
            engine.pool().watch();
            engine.step();
        }
    }

    /// Mounts a copy of the pool and runs `action`, with the power cut after each write in turn.
    /// Any one backend may be lost as well. Returns the copy in which the power stayed on.
    pub(super) fn cut_at_every_step(&self, action: impl Fn(&Self, &Engine)) -> Self {
        for changes in 0.. {
            let copy = self.fork();
            let process = copy.machine.process();
            copy.machine.kill_after(Some(changes));
            if let Ok(engine) = Engine::open(copy.machine.host(), &copy.disks, &Options::default())
            {
                action(&copy, &engine);
                if engine.close().is_ok() && copy.machine.process() == process {
                    copy.machine.kill_after(None);
                    return copy;
                }
            }
            assert_ne!(copy.machine.process(), process, "the pool failed by itself");
            copy.machine.cut_power();
            let degraded = copy.fork();
            degraded.machine.unplug(&self.disks[changes as usize % self.disks.len()], Unplug::Move);
            degraded.survives_a_power_cut();
            copy.open(Access::default()).close().unwrap();
            copy.survives_a_power_cut();
        }
        unreachable!("the loop has no end")
    }

    /// Requires that a power cut now would leave the tree, and a catalog that adds up.
    #[track_caller]
    pub(super) fn survives_a_power_cut(&self) {
        let copy = self.fork();
        copy.machine.cut_power();
        let engine = copy.open(Access { read_only: true, ..Access::default() });
        let observed = ObservedTree::of(engine.filesystem()).unwrap();
        assert_eq!(observed.difference(&self.tree), None, "what was synced is lost");
        assert_eq!(observed.unreadable(), None);
        drop(engine);
        let check = |it: &_| engine::check(copy.machine.host(), &copy.disks, it, &mut |_, _| {});
        let audit = keys().unlock(&Options::default(), check);
        assert_eq!(audit.unwrap().inconsistencies, [""; 0]);
    }
}

/// The keys of any such pool that has been encrypted.
pub(super) fn keys() -> Keys {
    Keys::new(&Machine::new(u64::MAX))
}

pub(super) fn write(seed: u64, len: usize) -> Operation {
    Operation::Write { path: FILE.into(), offset: 0, noise: Noise { seed, len } }
}
