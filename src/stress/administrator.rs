//! Who looks after the pool while it is in use: takes snapshots, starts jobs and breaks disks.
//!
//! At most one disk is broken at a time, and only while the pool says that it survives that. So the
//! clients must never see an error.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::history::{NEVER, Times};
use super::mount::{Killed, Mount};
use super::tree::{Tree, read_tree};
use crate::backend::RawPath;
use crate::backend::simulated::{Damage, Machine, Trouble, Unplug};
use crate::code::Code;
use crate::jobs::{
    BackendSelector, BackendStatus, JobControl, Maintenance, Purpose, Request, SnapshotSelection,
    Status,
};
use crate::simulation::secrets::Keys;

const MOST_SNAPSHOTS: usize = 4;
const BACKENDS: RangeInclusive<usize> = 4..=7;

/// What is known of a snapshot.
pub(super) struct Snapshot {
    /// `None` if it is from an earlier mount.
    pub taken: Option<RangeInclusive<u64>>,
    pub deleted: Option<RangeInclusive<u64>>,
    /// What it showed when it was first read.
    pub tree: Option<Tree>,
}

impl Snapshot {
    /// When a crash can have left the pool with this snapshot, or without it.
    pub(super) fn times_of(&self, is_present: bool) -> Times {
        let taken = self.taken.clone();
        if is_present {
            let end = self.deleted.as_ref().map_or(NEVER, |during| *during.end());
            return vec![taken.map_or(0, |during| *during.start())..=end];
        }
        let after = self.deleted.as_ref().map(|during| *during.start()..=NEVER);
        taken.map(|during| 0..=*during.end()).into_iter().chain(after).collect()
    }
}

/// What outlasts a mount.
pub(super) struct Administrator {
    pub rng: Rng,
    /// Every disk that has been given to the pool.
    pub disks: Vec<PathBuf>,
    pub disk_bytes: u64,
    pub keys: Keys,
    pub snapshots: BTreeMap<String, Snapshot>,
    pub breaks_disks: bool,
    /// The disk that is unplugged or dead.
    pub absent: Option<PathBuf>,
    /// Whether a disk has been silently corrupted. The pool cannot count that, so no other is broken.
    pub has_rot: bool,
    pub requests: u64,
    pub broken_disks: u64,
}

impl Administrator {
    pub(super) fn work(&mut self, mount: &Mount<'_>) {
        while mount.goes_on() && self.act(mount).is_ok() {
            thread::sleep(Duration::from_millis(self.rng.u64(..40)));
        }
    }

    fn act(&mut self, mount: &Mount<'_>) -> Result<(), Killed> {
        let status = mount.engine.status();
        assert!(status.damaged_files.is_empty() || mount.is_killed(), "{status:#?}");
        let live = self.snapshots.iter().filter(|(_, snapshot)| snapshot.deleted.is_none());
        let live: Vec<_> = live.map(|(name, _)| name.clone()).collect();
        match (self.rng.u8(..16), self.rng.choice(&live)) {
            (0..3, _) if live.len() < MOST_SNAPSHOTS => self.take_snapshot(mount)?,
            (3 | 4, Some(name)) => {
                let others = live.iter().filter(|_| self.rng.u8(..4) == 0);
                let names: Vec<_> = others.chain([name]).collect();
                self.delete_snapshots(mount, &names)?
            }
            (5, Some(name)) => self.read_snapshot(mount, name)?,
            (6 | 7 | 13, _) => self.start_job(mount, &status),
            (8, _) if !status.jobs.is_empty() => {
                // On a full pool these may be refused.
                for control in [JobControl::Pause, JobControl::Resume] {
                    log::info!("{control:?}: {:?}", mount.engine.control(control));
                }
            }
            (9..13, _) if self.breaks_disks => self.break_or_return_a_disk(mount, &status),
            (14, _) => self.check_history(mount)?,
            _ => {}
        }
        Ok(())
    }

    /// Requires that a command appears in the history, and that the history stays within its bound.
    fn check_history(&mut self, mount: &Mount<'_>) -> Result<(), Killed> {
        // On a full pool this may be refused.
        if mount.engine.maintain(&Maintenance::ClearErrors { backend: None }).is_err() {
            return Ok(());
        }
        let mut commands = mount.require(mount.engine.history())?;
        commands.retain(|entry| entry.event == "command");
        assert!(
            commands.last().is_some_and(|last| last.message.starts_with("Clear")),
            "{commands:#?}"
        );
        let is_bounded = commands.len() as u64 <= mount.engine.pool().limits().history_entries;
        assert!(
            is_bounded || mount.may_fill || self.breaks_disks || mount.is_killed(),
            "{commands:#?}"
        );
        Ok(())
    }

    fn take_snapshot(&mut self, mount: &Mount<'_>) -> Result<(), Killed> {
        let name = format!("{:016x}", self.rng.u64(..));
        let (outcome, taken) = mount.timed(|| mount.fs().take_snapshot(Some(name.as_ref())));
        let outcome = mount.unless_full(outcome);
        if !matches!(outcome, Ok(None)) {
            let taken = Some(if outcome.is_ok() { taken } else { *taken.start()..=NEVER });
            self.snapshots.insert(name, Snapshot { taken, deleted: None, tree: None });
        }
        outcome.map(drop)
    }

    fn delete_snapshots(&mut self, mount: &Mount<'_>, names: &[&String]) -> Result<(), Killed> {
        let typed = names.iter().map(|name| RawPath(name.into())).collect();
        let request = Request::DeleteSnapshots(SnapshotSelection::Named(typed));
        // The forecast has to cope with rows that change and data that moves while it is made.
        mount.require(mount.fs().stored_bytes_freed_by(names))?;
        let (outcome, deleted) = mount.timed(|| mount.engine.request(&request, false));
        let outcome = mount.require(outcome);
        let deleted = if outcome.is_ok() { deleted } else { *deleted.start()..=NEVER };
        for (_, snapshot) in self.snapshots.iter_mut().filter(|(name, _)| names.contains(name)) {
            snapshot.deleted = Some(deleted.clone());
        }
        outcome.map(drop)
    }

    fn read_snapshot(&mut self, mount: &Mount<'_>, name: &str) -> Result<(), Killed> {
        let root = mount.require(mount.fs().snapshot(name.as_ref()))?.root;
        let seen = mount.require(read_tree(mount.fs(), root))?;
        self.note_snapshot(name, seen);
        Ok(())
    }

    /// Requires that a snapshot shows what it has shown before.
    pub(super) fn note_snapshot(&mut self, name: &str, seen: Tree) {
        let known = &mut self.snapshots.get_mut(name).expect("that snapshot was taken").tree;
        assert!(known.as_ref().is_none_or(|known| *known == seen), "snapshot {name} has changed");
        known.get_or_insert(seen);
    }

    /// Asks for something, which the pool is free to refuse.
    fn start_job(&mut self, mount: &Mount<'_>, status: &Status) {
        let backend = self.rng.choice(&status.backends).expect("a pool has backends");
        let (backend, count) =
            (BackendSelector::new(Path::new(&backend.id)), status.backends.len());
        let data_backends =
            status.backends.iter().filter(|it| !it.metadata_only && !it.spare).count();
        let may_reshape = self.absent.is_none() && !self.has_rot;
        let request = match self.rng.u8(..10) {
            8 | 9 => self.keys.choose_request(status, &mut self.rng),
            0 if may_reshape && count < *BACKENDS.end() => {
                let purposes =
                    [Purpose::Parity, Purpose::Capacity, Purpose::Metadata, Purpose::Spare];
                Request::Add {
                    backends: vec![self.add_disk(mount)],
                    purpose: self.rng.choice(purposes),
                }
            }
            1 if may_reshape && data_backends > *BACKENDS.start() => {
                Request::Remove { backend, purpose: Purpose::Capacity }
            }
            2 if may_reshape => Request::Replace { old: backend, new: self.add_disk(mount) },
            3 if may_reshape => {
                let code = self.rng.choice([Code::Code56, Code::Short, Code::PCode, Code::Rdp]);
                Request::Convert {
                    code,
                    parity: Some(self.rng.usize(1..=3)),
                    width: None,
                    framing: Default::default(),
                }
            }
            4 | 5 => Request::Defragment { inodes: Vec::new() },
            _ => Request::Scrub,
        };
        let outcome = mount.engine.request(&request, false);
        log::info!("{request:?}: {outcome:?}");
        self.requests += u64::from(outcome.is_ok());
    }

    fn add_disk(&mut self, mount: &Mount<'_>) -> RawPath {
        let disk = mount.machine.add_disk();
        mount.machine.set_capacity(&disk, self.disk_bytes);
        self.disks.push(disk.clone());
        RawPath(disk)
    }

    fn break_or_return_a_disk(&mut self, mount: &Mount<'_>, status: &Status) {
        if let Some(disk) = &self.absent {
            // Until the pool has noticed, it would count on a disk that has lost its unsynced writes.
            let is_counted = |it: &BackendStatus| it.path.0 == *disk && it.reason.is_none();
            if !status.backends.iter().any(is_counted) {
                self.return_the_disk(mount.machine);
            }
            return;
        }
        let is_whole = status.backends.iter().all(|backend| backend.reason.is_none());
        if !is_whole || status.survives == 0 || self.has_rot || mount.is_killed() {
            return;
        }
        let disk = self.rng.choice(&status.backends).expect("a pool has backends").path.0.clone();
        self.broken_disks += 1;
        if self.rng.u8(..8) == 0 {
            log::info!("{disk:?} rots");
            self.has_rot = true;
            for prefix in ["segments", "catalog/pages"].repeat(4) {
                mount.machine.damage(&disk, Damage::FlippedBit, prefix);
            }
        } else {
            let way = self.rng.usize(..5);
            log::info!("{disk:?} fails in way {way}");
            match [Unplug::Move, Unplug::Unmount, Unplug::Cable].get(way) {
                Some(how) => mount.machine.unplug(&disk, *how),
                None => {
                    mount.machine.afflict(&disk, [Trouble::Dead, Trouble::Detached][way % 2], 1.0)
                }
            }
            self.absent = Some(disk);
        }
    }

    pub(super) fn return_the_disk(&mut self, machine: &Machine) {
        if let Some(disk) = self.absent.take() {
            log::info!("{disk:?} returns");
            machine.replug(&disk);
            machine.cure(&disk);
        }
    }
}
