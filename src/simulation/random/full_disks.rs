//! Running out of space: the user fills the pool, or another program fills all of its disks.
//!
//! What fills the pool is in files that have no name, so the model need not know of it. Whoever
//! mounts the pool next has to delete them, with the pool as full as it was left.

use std::ffi::OsStr;

use super::run::{Run, Stopped};
use crate::engine::Engine;
use crate::fs::{Creator, Error, InodeId, XattrMode};
use crate::jobs::JobControl;
use crate::simulation::model::{Kind, Noise, Operation, Protection};
use crate::simulation::workload::perform;

/// Enough to fill any pool of small disks.
const MOST_PIECES: u64 = 400;

impl Run {
    /// Writes bytes, attributes or both until the pool is full, or on large disks enough for a
    /// catalog that takes several steps to copy and is worth compacting.
    pub(crate) fn fill_pool(&mut self, engine: &Engine) -> Result<(), Stopped> {
        let (fs, rows_share) = (engine.filesystem(), self.rng.u8(..3));
        let pieces = if self.has_small_disks { MOST_PIECES } else { self.rng.u64(4..16) };
        log::info!("fill_pool");
        match self.rng.u8(..3) {
            0 => self.machine.kill_after(Some(self.rng.u64(..200 * self.disks.len() as u64))),
            // Filling takes long, and would seldom be seen to its end otherwise.
            1 if self.has_small_disks => self.machine.kill_after(None),
            _ => {}
        }
        let created = fs.create_unnamed(InodeId::ROOT, 0o600, Creator::default());
        let mut filled = self.outlive(created)?.map(|file| file.inode);
        let Ok(id) = filled else {
            return self.note_refusal(engine, filled.err());
        };
        for piece in 0..pieces {
            let bytes = Noise { seed: piece, len: self.rng.usize(20 << 10..60 << 10) }.bytes();
            let added = if self.rng.u8(..2) < rows_share || !self.has_small_disks {
                fs.set_xattr(id, OsStr::new(&format!("user.{piece}")), &bytes, XattrMode::Any)
            } else {
                fs.write(id, piece << 20, &bytes.repeat(3))
            };
            filled = self.outlive(added)?.map(|()| id);
            if filled.is_err() {
                self.tally.fillings += 1;
                break;
            }
        }
        self.sync(engine)?;
        if self.rng.bool() {
            fs.release(id);
        }
        self.outlive(())?;
        self.note_refusal(engine, filled.err())
    }

    /// Deletes every snapshot and file of a healed pool, and requires all of its space back.
    pub(crate) fn empty(&mut self) {
        let engine = self.mount().expect("nothing stops a healed pool");
        let tree = self.tree().clone();
        let snapshots =
            tree.snapshots.into_keys().map(|name| Operation::DeleteSnapshots { names: vec![name] });
        let protected = tree.nodes.iter().filter(|(_, node)| node.kind != Kind::Symlink);
        let unprotect = protected.map(|(path, _)| Operation::Protect {
            path: path.clone(),
            protection: Protection::None,
        });
        let remove = (tree.nodes.iter().rev())
            .map(|(path, node)| Operation::Remove { path: path.clone(), kind: node.kind });
        for operation in snapshots.chain(unprotect).chain(remove) {
            perform(engine.filesystem(), &operation).expect("deleting always works");
        }
        self.possible = vec![Default::default()];
        engine.control(JobControl::Resume).expect("jobs can be resumed");
        let is_empty = |_| self.tick(&engine).is_ok() && engine.status().used_bytes == 0;
        assert!((0..500).any(is_empty), "space is not given back: {:?}", engine.status());
        engine.close().expect("an empty pool closes");
    }

    fn note_refusal(&mut self, engine: &Engine, refusal: Option<Error>) -> Result<(), Stopped> {
        refusal.inspect(|error| self.excuse(engine, error, error.errno(), self.is_low_on_space));
        Ok(())
    }

    /// Another program takes all that is free on every disk, for a while. That harms none of them.
    pub(crate) fn fill_disks(&mut self) {
        if !std::mem::replace(&mut self.is_filled_by_others, true) {
            log::info!("all disks are filled");
            self.disks.iter().for_each(|disk| self.machine.fill(disk, 0));
            self.is_low_on_space = true;
            self.tally.floods += 1;
        }
    }

    /// That program deletes its files.
    pub(crate) fn empty_disks(&mut self) {
        let unharmed = self.disks.iter().filter(|disk| !self.harmed.contains(*disk));
        unharmed.for_each(|disk| self.machine.cure(disk));
    }
}
