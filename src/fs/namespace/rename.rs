//! Moving and swapping names, each in one transaction.

use std::collections::HashSet;
use std::ffi::OsStr;

use super::create::{Creator, Node, new_child};
use super::directory::NameSlot;
use crate::catalog::FEW_ROW_BYTES;
use crate::catalog::Rows;
use crate::fs::tables::Inode;
use crate::fs::{Edit, Error, Filesystem, FsTransaction, InodeId, Result};

/// What [`Filesystem::rename`] does about an entry that already has the new name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RenameMode {
    /// Remove it.
    Replace,
    /// Fail.
    NoReplace,
    /// Swap the two entries. The new name must exist.
    Exchange,
}

impl Filesystem {
    /// Moves a name, given with its directory, atomically. This works on a full pool, unless the
    /// name gets longer and the catalog is out of space too.
    pub fn rename(
        &self,
        from: (InodeId, &OsStr),
        to: (InodeId, &OsStr),
        mode: RenameMode,
    ) -> Result<()> {
        if to.1.len() <= from.1.len() {
            self.admit()?;
        } else {
            self.store.admit_rows(FEW_ROW_BYTES)?;
        }
        self.transact(|txn| self.move_name(txn, from, to, mode, None))
    }

    /// Like [`rename`](Self::rename), and in the same step leaves a whiteout under the old name, as
    /// `RENAME_WHITEOUT` does: the character device 0, which overlayfs takes for a deleted file.
    pub fn rename_with_whiteout(
        &self,
        from: (InodeId, &OsStr),
        to: (InodeId, &OsStr),
        mode: RenameMode,
        creator: Creator,
    ) -> Result<()> {
        if mode == RenameMode::Exchange {
            return Err(Error::Invalid("an exchange leaves no name for a whiteout"));
        }
        self.admit_names()?;
        self.transact(|txn| self.move_name(txn, from, to, mode, Some(creator)))
    }

    fn move_name(
        &self,
        mut txn: FsTransaction,
        from: (InodeId, &OsStr),
        to: (InodeId, &OsStr),
        mode: RenameMode,
        whiteout: Option<Creator>,
    ) -> Result<()> {
        let from = NameSlot::find(&txn, from.0, from.1)?;
        let to = NameSlot::find(&txn, to.0, to.1)?;
        let source = from.entry.ok_or(Error::NotFound)?;
        match (mode, to.entry) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target.inode == source.inode => return Ok(()),
            _ => {}
        }
        from.permit_removal(&txn)?;
        match to.entry {
            Some(_) => to.permit_removal(&txn)?,
            None => txn.permit(to.parent(), Edit::Append)?,
        }
        reject_cycle(&txn, &from, &to)?;
        if mode == RenameMode::Exchange {
            reject_cycle(&txn, &to, &from)?;
        } else if to.entry.is_some_and(|target| target.inode == from.parent()) {
            // Detaching the source would make its directory look empty.
            return Err(Error::NotEmpty);
        }

        let (id, mut inode) = from.detach(&mut txn)?;
        let mut orphan = None;
        if mode == RenameMode::Exchange {
            let (other_id, mut other) = to.detach(&mut txn)?;
            from.attach(&mut txn, other_id, &mut other)?;
        } else if to.entry.is_some() {
            orphan = to.unlink(&mut txn, inode.is_directory())?;
        }
        to.attach(&mut txn, id, &mut inode)?;
        if let Some(creator) = whiteout {
            let (id, mut inode) =
                new_child(&mut txn, from.parent(), Node::CharDevice(0), 0, creator)?;
            from.attach(&mut txn, id, &mut inode)?;
        }
        self.apply_unlinking(txn, orphan)
    }
}

/// Fails if `from` names a directory and `to` lies inside it.
fn reject_cycle(rows: &impl Rows, from: &NameSlot, to: &NameSlot) -> Result<()> {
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
        ancestor = Inode::load_referenced(rows, id)?.primary_name.map(|(above, _)| above);
    }
    Ok(())
}
