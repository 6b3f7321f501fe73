//! Moving and swapping names, each in one transaction.

use std::collections::HashSet;
use std::ffi::OsStr;

use super::directory::{Slot, attach, detach, evict};
use super::tables::Inode;
use super::{Error, Filesystem, InodeId, Result};
use crate::catalog::Rows;
use crate::store::Tier;

/// What [`Filesystem::rename`] does about an entry that already has the new name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RenameMode {
    /// Remove it.
    Replace,
    /// Fail.
    NoReplace,
    /// Give it the old name; there must be one.
    Exchange,
}

impl Filesystem {
    /// Moves a name, given with its directory, atomically. This works on a full pool.
    pub fn rename(
        &self,
        from: (InodeId, &OsStr),
        to: (InodeId, &OsStr),
        mode: RenameMode,
    ) -> Result<()> {
        self.store.admit(0, Tier::Delete)?;
        let mut txn = self.store.begin()?;
        let now = self.now();
        let from = Slot::find(&txn, from.0, from.1)?;
        let to = Slot::find(&txn, to.0, to.1)?;
        let source = from.entry.ok_or(Error::NotFound)?;
        match (mode, to.entry) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target.inode == source.inode => return Ok(()),
            _ => {}
        }
        refuse_loop(&txn, &from, &to)?;
        if mode == RenameMode::Exchange {
            refuse_loop(&txn, &to, &from)?;
        } else if to.entry.is_some_and(|target| target.inode == from.parent()) {
            // Detaching the source would make its directory look empty.
            return Err(Error::NotEmpty);
        }

        let (id, mut inode) = detach(&mut txn, &from, now)?;
        let mut orphan = None;
        if mode == RenameMode::Exchange {
            let (other_id, mut other) = detach(&mut txn, &to, now)?;
            attach(&mut txn, &from, other_id, &mut other, now)?;
        } else if to.entry.is_some() {
            orphan = evict(&mut txn, &to, inode.is_directory(), now)?;
        }
        attach(&mut txn, &to, id, &mut inode, now)?;
        txn.apply();
        if let Some(id) = orphan {
            self.reclaim_if_unused(id);
        }
        Ok(())
    }
}

/// Fails if `from` names a directory and `to` lies inside it.
fn refuse_loop(rows: &impl Rows, from: &Slot, to: &Slot) -> Result<()> {
    if from.parent() == to.parent() {
        return Ok(());
    }
    let (moved, inode) = from.occupant(rows)?;
    if !inode.is_directory() {
        return Ok(());
    }
    let mut seen = HashSet::new();
    let mut ancestor = Some(to.parent());
    while let Some(id) = ancestor {
        if id == moved.inode {
            return Err(Error::Invalid("a directory cannot be moved into itself"));
        }
        if !seen.insert(id) {
            return Err(Error::Inconsistent(id));
        }
        ancestor = Inode::load_referenced(rows, id)?.home.map(|(above, _)| above);
    }
    Ok(())
}
