//! What happens to the disks while a pool lives on them.
//!
//! Between one healing and the next, no more disks are harmed than the data is promised to
//! survive, but those may suffer anything, any number of times. So any loss is a bug.

use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;

use super::run::{Run, Stopped};
use crate::backend::simulated::{Damage, Machine, Trouble, Unplug};
use crate::engine::Engine;

const UNPLUGS: [Unplug; 3] = [Unplug::Move, Unplug::Unmount, Unplug::Cable];
const DAMAGES: [Damage; 5] = [
    Damage::FlippedBit,
    Damage::ZeroedBlock,
    Damage::MisplacedBlock,
    Damage::CutFile,
    Damage::MissingFile,
];
const TROUBLES: [Trouble; 9] = [
    Trouble::FailedRead,
    Trouble::FailedWrite,
    Trouble::NoSpace,
    Trouble::ReadOnly,
    Trouble::FailedSync,
    Trouble::LostWrite,
    Trouble::MisdirectedWrite,
    Trouble::Dead,
    Trouble::Detached,
];
pub(crate) const ALL_FILES: [&str; 5] = ["", "segments", "catalog/pages", "catalog/log", "label"];

impl Run {
    /// A disk that the pool is still promised to survive, which counts as harmed from now on.
    pub(crate) fn choose_victim(&mut self) -> Option<PathBuf> {
        let disk = match self.harmed.len().cmp(&self.protection) {
            std::cmp::Ordering::Less => self.rng.choice(&self.disks),
            std::cmp::Ordering::Equal => self.rng.choice(&self.harmed),
            std::cmp::Ordering::Greater => None,
        };
        let disk = disk?.clone();
        self.harmed.insert(disk.clone());
        self.tally.harms += 1;
        Some(disk)
    }

    /// Does something to one disk, if the pool is still promised to survive that.
    pub(crate) fn harm(&mut self) {
        let Some(disk) = self.choose_victim() else { return };
        match self.rng.u8(..28) {
            0..6 => self.unplug(&disk),
            6..11 => {
                damage(&self.machine, &disk, &ALL_FILES, &mut self.rng);
                self.silently_harmed.insert(disk);
            }
            11 => {
                log::info!("{disk:?} is wiped");
                self.machine.wipe(&disk);
            }
            12 => {
                log::info!("{disk:?} is filled");
                self.machine.fill(&disk, if self.rng.bool() { 0 } else { self.rng.u64(..2 << 20) });
                (self.is_low_on_space, self.is_filled_by_others) = (true, true);
            }
            13..19 => self.restore(&disk),
            19..21 => self.remove_files(&disk),
            _ => self.afflict(disk),
        }
    }

    /// Has one backend count as much slower than the others, which harms none.
    pub(crate) fn slow_down(&mut self, engine: &Engine) {
        if let Some(member) = self.rng.choice(engine.pool().members()) {
            log::info!("{:?} lags", member.path());
            let (took, usual) = (Duration::from_secs(5), Duration::ZERO);
            (0..2).for_each(|_| engine.pool().record_write_latency(&member, took, usual));
        }
    }

    fn unplug(&mut self, disk: &Path) {
        let how = UNPLUGS[self.rng.usize(..UNPLUGS.len())];
        log::info!("{disk:?} leaves by {how:?}");
        self.machine.unplug(disk, how);
    }

    fn afflict(&mut self, disk: PathBuf) {
        let trouble = TROUBLES[self.rng.usize(..TROUBLES.len())];
        let probability = match trouble {
            Trouble::Dead | Trouble::Detached => 1.0,
            _ => [0.05, 0.3, 1.0][self.rng.usize(..3)],
        };
        log::info!("{disk:?} has {trouble:?} with probability {probability}");
        self.machine.afflict(&disk, trouble, probability);
        match trouble {
            Trouble::LostWrite | Trouble::MisdirectedWrite => _ = self.silently_harmed.insert(disk),
            Trouble::FailedRead | Trouble::Dead | Trouble::Detached => self.has_failed_reads = true,
            Trouble::NoSpace => (self.is_low_on_space, self.is_filled_by_others) = (true, true),
            _ => {}
        }
    }

    /// Brings one harmed disk back, stale as it is. It still counts as harmed.
    pub(crate) fn relieve(&mut self) {
        self.empty_disks();
        if let Some(disk) = self.rng.choice(&self.harmed) {
            log::info!("{disk:?} is back and cured");
            self.machine.replug(disk);
            self.machine.cure(disk);
        }
    }

    /// A dock drops more backends than parity covers, for a moment. Calls may fail meanwhile, but
    /// the pool has to resume by itself with nothing lost.
    pub(crate) fn outage(&mut self, engine: &Engine) -> Result<(), Stopped> {
        self.rng.shuffle(&mut self.disks);
        let count = self.rng.usize(self.protection + 1..=self.disks.len());
        self.harmed = self.disks[..count].iter().cloned().collect();
        self.is_in_outage = true;
        self.tally.outages += 1;
        for disk in self.harmed.clone() {
            self.unplug(&disk);
            for _ in 0..self.rng.usize(..4) {
                match self.rng.u8(..4) {
                    0 => _ = self.sync(engine)?,
                    1 => _ = self.tick(engine)?,
                    _ => self.operate(engine)?,
                }
            }
        }
        self.harmed.iter().for_each(|disk| self.machine.replug(disk));
        self.settle(engine)?;
        self.end_outage();
        self.read_back(engine)
    }

    pub(crate) fn end_outage(&mut self) {
        log::info!("the outage is over");
        self.harmed.iter().for_each(|disk| self.machine.replug(disk));
        self.is_in_outage = false;
    }
}

/// Damages a few of a disk's files, whose names start with one of `prefixes`.
pub(crate) fn damage(machine: &Machine, disk: &Path, prefixes: &[&str], rng: &mut Rng) {
    for _ in 0..rng.usize(1..6) {
        let (damage, prefix) =
            (DAMAGES[rng.usize(..DAMAGES.len())], prefixes[rng.usize(..prefixes.len())]);
        if machine.damage(disk, damage, prefix) {
            log::info!("{disk:?} has {damage:?} in {prefix:?}");
        }
    }
}
