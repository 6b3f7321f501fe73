//! What an administrator does with backends behind the pool's back: copies them, mounts the copies, puts
//! copies in the place of the real ones, and deletes files from them.
//!
//! The pool has to notice all of this by itself, so `status` is held to its word throughout.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::slice;

use super::run::{Backup, Run};
use crate::backend::simulated::{Machine, Unplug};
use crate::engine::{Engine, Options};
use crate::pool::{Access, Refusal};
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::workload::perform;

const KEPT_BACKUPS: usize = 3;

impl Run {
    /// Copies all of the disks or some, whether or not the pool is running.
    pub(crate) fn back_up(&mut self) {
        let is_whole = self.rng.bool();
        let disks = self.disks.iter().filter(|_| is_whole || self.rng.bool());
        // A copy of a disk that lies or has diverged would carry that beyond the next healing.
        let sound =
            disks.filter(|it| !self.silently_harmed.contains(*it) && !self.foreign.contains(*it));
        let images: BTreeMap<_, _> = sound.map(|it| (it.clone(), self.machine.image(it))).collect();
        log::info!("{:?} are backed up", images.keys());
        if self.backups.len() == KEPT_BACKUPS {
            self.backups.remove(self.rng.usize(..KEPT_BACKUPS));
        }
        self.backups.push(Backup { images, mounts: self.mounts, was_mounted: false });
    }

    /// Mounts some or all of a backup on another machine, and may write to it. That happens about
    /// as often as the pool has been mounted since, so that either may have counted further.
    pub(crate) fn mount_backup(&mut self) {
        let Some(backup) = self.backups.last_mut() else { return };
        let is_whole = self.rng.bool();
        let disks: Vec<_> =
            backup.images.keys().filter(|_| is_whole || self.rng.bool()).cloned().collect();
        log::info!("the copies of {disks:?} are mounted");
        let elsewhere = self.machine.another(self.rng.u64(..));
        disks.iter().for_each(|disk| elsewhere.restore(disk, &backup.images[disk]));
        // Now and then its disks are so large that the copies come back with far larger reserves.
        if self.rng.u8(..8) > 0 {
            let capacity_bytes = |disk| elsewhere.used_bytes(disk) + (32 << 20);
            disks.iter().for_each(|disk| elsewhere.set_capacity(disk, capacity_bytes(disk)));
        }
        let options = Options {
            access: Access { degraded: true, ..Access::default() },
            ..self.options.clone()
        };
        for _ in 0..self.rng.u64(1..5) + 2 * (self.mounts - backup.mounts).min(4) {
            elsewhere.kill_after(
                (self.rng.u8(..4) == 0).then(|| self.rng.u64(..40 * disks.len() as u64 + 1)),
            );
            // Too little of the pool may have been copied for any of this to work.
            let open = |options: &_| Engine::open(elsewhere.host(), &disks, options);
            if let Ok(engine) = self.keys.unlock(&options, open) {
                let path = format!("/apart-{}", self.rng.u32(..));
                let noise = Noise { seed: 0, len: self.rng.usize(..100 << 10) };
                let create = Operation::Create { path: path.clone(), kind: Kind::File };
                let changes = [create, Operation::Write { path, offset: 0, noise }];
                _ = changes
                    .iter()
                    .take(self.rng.usize(..3))
                    .try_for_each(|it| perform(engine.filesystem(), it));
                _ = if self.rng.bool() { engine.close() } else { engine.store().sync() };
            }
            elsewhere.cut_power();
        }
        backup.images.extend(disks.iter().map(|disk| (disk.clone(), elsewhere.image(disk))));
        backup.was_mounted = true;
        self.tally.backups_mounted += 1;
        if self.rng.bool()
            && let Some(disk) = self.choose_victim()
        {
            self.restore_from(&disk, self.backups.len() - 1);
        }
    }

    /// Puts a copy in the place of `disk`, if there is one.
    pub(crate) fn restore(&mut self, disk: &Path) {
        let usable = (0..self.backups.len()).filter(|index| self.can_restore(disk, *index));
        if let Some(index) = self.rng.choice(usable.collect::<Vec<_>>()) {
            self.restore_from(disk, index);
        }
    }

    /// Until the pool has gone its own way, a copy that was mounted is simply its next state.
    fn can_restore(&self, disk: &Path, index: usize) -> bool {
        let backup = &self.backups[index];
        backup.images.contains_key(disk) && (!backup.was_mounted || backup.mounts < self.mounts)
    }

    fn restore_from(&mut self, disk: &Path, index: usize) {
        if !self.can_restore(disk, index) {
            return;
        }
        let backup = &self.backups[index];
        log::info!("{disk:?} is restored from a backup; mounted: {}", backup.was_mounted);
        self.machine.restore(disk, &backup.images[disk]);
        self.has_restored = true;
        self.tally.restores += 1;
        if backup.was_mounted {
            self.foreign.insert(disk.to_owned());
            self.once_foreign.insert(disk.to_owned());
            self.tally.foreign_restores += 1;
        }
    }

    /// Deletes some of the files of `disk`, or all of one kind.
    pub(crate) fn remove_files(&mut self, disk: &Path) {
        let prefix =
            ["segments", "segments", "segments", "catalog", "label.0"][self.rng.usize(..5)];
        let takes_all = self.rng.bool();
        for name in self.machine.files(disk, prefix).iter().filter(|_| takes_all || self.rng.bool())
        {
            log::info!("{name} is deleted from {disk:?}");
            self.machine.remove_file(disk, name);
            self.tally.files_removed += 1;
        }
    }

    /// Names a clone of a backend along with the pool, which has to refuse it by name.
    pub(crate) fn probe_clone(&mut self) {
        let is_healthy = |disk: &&PathBuf| {
            !self.harmed.contains(*disk) && self.machine.files(disk, "label").len() == 2
        };
        let sound: Vec<_> = self.disks.iter().filter(is_healthy).collect();
        let Some(original) = self.rng.choice(sound) else { return };
        let (copy, clone) = (self.machine.fork(), PathBuf::from("/clone"));
        copy.restore(&clone, &self.machine.image(original));
        let changes = copy.changes();
        match Engine::open(copy.host(), &[&self.disks[..], &[clone]].concat(), &self.options) {
            Err(Refusal::Cloned { .. }) => assert_eq!(copy.changes(), changes),
            // Both labels of a backend that was being added may be torn, and then it is no backend.
            _ => {
                let alone =
                    Engine::open(copy.fork().host(), slice::from_ref(original), &self.options);
                let is_no_backend = matches!(alone, Err(Refusal::NoPool { .. }));
                assert!(is_no_backend, "a clone of {original:?} is not refused");
            }
        }
    }

    /// Opens the pool on `machine` as an administrator who knows which disks are out of a backup that was
    /// mounted, and takes those away when the pool refuses them.
    pub(crate) fn open_on(&self, machine: &Machine, options: &Options) -> Result<Engine, Refusal> {
        let open = || self.keys.unlock(options, |it| Engine::open(machine.host(), &self.disks, it));
        let refusal = match open() {
            Err(refusal @ Refusal::Diverged { .. }) if !self.foreign.is_empty() => refusal,
            other => return other,
        };
        log::info!("{refusal}");
        self.foreign.iter().for_each(|disk| machine.unplug(disk, Unplug::Move));
        open()
    }
}
