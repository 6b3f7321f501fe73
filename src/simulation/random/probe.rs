//! What would happen if the power went now and took backends with it. Each probe asks that of a
//! copy of the machine, so the run goes on unharmed.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::disk_faults::{ALL_FILES, damage};
use super::run::{Run, Stopped, find, identify};
use crate::backend::simulated::{Machine, Unplug};
use crate::engine::{Engine, Options};
use crate::pool::{Access, Refusal};
use crate::simulation::observed_tree::ObservedTree;

impl Run {
    /// Cuts the power, and loses as many backends as the data was promised to survive.
    pub(crate) fn probe_within_protection(&mut self) {
        let copy = self.copy_and_cut();
        let mut lost = self.choose_lost(self.harmed.clone(), self.protection);
        lost.retain(|disk| {
            !self.harmed.contains(disk) || (self.harmed.len() <= self.protection && self.rng.bool())
        });
        self.require_whole_without(&copy, &lost);
    }

    /// Takes `status` at its word: after a sync, cuts the power and loses as many more backends as
    /// it says the pool survives. This is what catches a failed sync that passed for a good one.
    pub(crate) fn probe_claim(&mut self, engine: &Engine) -> Result<(), Stopped> {
        engine.pool().watch();
        if !self.sync(engine)? {
            return Ok(());
        }
        engine.finish_inventory();
        let survives = self.outlive(engine.status())?.survives;
        if self.silently_harmed.len() > survives {
            return Ok(());
        }
        let copy = self.copy_and_cut();
        // The pool has had its chance to notice a disk that the kernel has lost, so that stays dead.
        self.harmed.iter().filter(|disk| !copy.is_detached(disk)).for_each(|disk| copy.cure(disk));
        log::info!("the status claims to survive {survives}");
        let lost = self.choose_lost(self.silently_harmed.clone(), survives);
        self.require_whole_without(&copy, &lost);
        Ok(())
    }

    /// Damages columns beyond repair. The listing has to stay whole, and no byte may be wrong.
    pub(crate) fn probe_lost_columns(&mut self) {
        let copy = self.copy_and_cut();
        self.disks.iter().for_each(|disk| damage(&copy, disk, &["segments"], &mut self.rng));
        let engine = self
            .open(&copy)
            .unwrap_or_else(|refusal| panic!("lost columns keep the pool shut: {refusal}"));
        let observed =
            ObservedTree::of(engine.filesystem()).expect("lost columns leave the listing whole");
        self.tally.probes_with_loss += u64::from(observed.unreadable().is_some());
        find(&observed, &self.possible);
    }

    /// Damages or loses any number of backends. Whatever can still be read has to have existed.
    pub(crate) fn probe_wreck(&mut self) {
        let copy = self.copy_and_cut();
        // With all else gone, a backup that was mounted is the pool, and has a tree of its own.
        self.once_foreign.iter().for_each(|disk| copy.unplug(disk, Unplug::Move));
        for disk in &self.disks {
            match self.rng.u8(..3) {
                0 => copy.unplug(disk, Unplug::Move),
                _ => damage(&copy, disk, &ALL_FILES, &mut self.rng),
            }
        }
        let Ok(engine) = self.open(&copy) else { return };
        match ObservedTree::of(engine.filesystem()) {
            Ok(observed) => {
                self.tally.probes_with_loss += u64::from(observed.unreadable().is_some());
                find(&observed, &self.history);
            }
            Err(error) => assert_eq!(error.errno(), libc::EIO, "damage gives {error}"),
        }
    }

    fn copy_and_cut(&mut self) -> Machine {
        log::info!("probe");
        self.tally.probes += 1;
        let copy = self.machine.fork();
        copy.cut_power();
        copy
    }

    /// Adds disks to `lost` until there are `count`.
    fn choose_lost(&mut self, mut lost: BTreeSet<PathBuf>, count: usize) -> BTreeSet<PathBuf> {
        while lost.len() < count {
            lost.extend(self.rng.choice(&self.disks).cloned());
        }
        lost
    }

    fn open(&self, copy: &Machine) -> Result<Engine, Refusal> {
        let access = Access { read_only: true, ..Access::default() };
        self.open_on(copy, &Options { access, ..self.options.clone() })
    }

    fn require_whole_without(&mut self, copy: &Machine, lost: &BTreeSet<PathBuf>) {
        log::info!("probe: {lost:?} are lost");
        lost.iter().for_each(|disk| copy.unplug(disk, Unplug::Move));
        self.tally.probes_without_three += u64::from(lost.len() == 3);
        let changes = copy.changes();
        let engine = self
            .open(copy)
            .unwrap_or_else(|refusal| panic!("the probed pool does not open: {refusal}"));
        identify(ObservedTree::of(engine.filesystem()), &self.possible);
        assert_eq!(copy.changes(), changes, "a read-only pool wrote to a disk");
    }
}
