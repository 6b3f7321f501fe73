//! Freeing the space of deleted and truncated files.
//!
//! An inode with no name is an orphan, and is deleted once nobody uses it. Deleting or truncating
//! takes effect in one transaction. The extents that this leaves beyond the file's end are then
//! *trimmed*, a batch at a time. `Orphans` and `Trims` are durable, so a crash leaks nothing.

use super::backlog::Phase;
use crate::catalog::Rows;
use crate::fs::data::overlap::Overlap;
use crate::fs::namespace::xattr;
use crate::fs::tables::{Inode, InodeFloor, Inodes, Orphans, Targets, Trims, for_each_row};
use crate::fs::{Error, FileFlags, Filesystem, FsTransaction, InodeId, Kind, Result};
use crate::pool::Fault;

impl Filesystem {
    /// Deletes the inode if it is an orphan that is not held. Nobody waits for the outcome, so a
    /// failure is logged, and the work is tried again when space runs out or at the next mount.
    pub(crate) fn forget(&self, id: InodeId) {
        let outcome = match self.catalog().get::<Orphans>(&id) {
            Ok(None) => return,
            Ok(Some(())) => self.reclaim(id),
            Err(fault) => Err(fault.into()),
        };
        if let Err(error) = outcome {
            log::warn!("the space of deleted inode {id} will be freed later: {error}");
        }
    }

    /// Applies a transaction that may have removed the last name of an inode.
    pub(in crate::fs) fn apply_unlinking(
        &self,
        txn: FsTransaction,
        orphan: Option<InodeId>,
    ) -> Result<()> {
        let Some(id) = orphan else {
            return txn.apply();
        };
        let txn = txn.prepare()?;
        self.backlog.note_new_orphan(id);
        txn.apply();
        if !self.open_inodes.awaits_forget() {
            self.forget(id);
        }
        Ok(())
    }

    /// Frees a bounded part of the backlog, and returns whether there was any. The files are
    /// correct without it, so a failure only postpones that part.
    pub(crate) fn reclaim_backlog(&self) -> bool {
        let free = |phase, id| match phase {
            Phase::Orphans => self.delete_orphan(id, true).map(|_| true),
            Phase::Trims => self.trim_batch(id),
        };
        let may_change = || self.store.pool().is_writable() && !self.is_rolling_back();
        let steps = 0..self.limits().backlog_step_transactions;
        steps.take_while(|_| may_change() && self.backlog.step(&self.store, free)).count() > 0
    }

    /// Frees the bytes of all deleted and truncated files now, even if other threads are doing so
    /// too. A writer that is out of space cannot wait for the kernel to forget files that nobody
    /// has open.
    pub(in crate::fs) fn reclaim_bytes(&self) -> Result<()> {
        // A file that a snapshot shows needs versions, which may have to wait for space in the
        // catalog.
        let or_later = |outcome| match outcome {
            Err(Error::Storage(Fault::NoSpace)) => Ok(()),
            other => other,
        };
        for_each_row::<Orphans>(self.catalog(), .., |id, ()| {
            match self.catalog().get::<Inodes>(&id)? {
                Some(inode) if inode.stored_bytes > 0 => or_later(self.reclaim(id)),
                _ => Ok(()),
            }
        })?;
        for_each_row::<Trims>(self.catalog(), .., |id, _| or_later(self.finish_trim(id)))
    }

    fn reclaim(&self, id: InodeId) -> Result<()> {
        if self.delete_orphan(id, false)? { Ok(()) } else { self.finish_trim(id) }
    }

    /// Deletes an inode if it is still an unused orphan. Returns whether no trimming is left.
    pub(in crate::fs) fn delete_orphan(&self, id: InodeId, is_from_backlog: bool) -> Result<bool> {
        loop {
            self.admit()?;
            if let Some(is_trimmed) =
                self.transact(|txn| self.delete_some_of_orphan(txn, id, is_from_backlog))?
            {
                return Ok(is_trimmed);
            }
        }
    }

    /// One step of [`delete_orphan`](Self::delete_orphan). `None` if another has to follow.
    fn delete_some_of_orphan(
        &self,
        mut txn: FsTransaction,
        id: InodeId,
        is_from_backlog: bool,
    ) -> Result<Option<bool>> {
        let Some(mut inode) = txn.get::<Inodes>(&id)?.filter(|inode| inode.links == 0) else {
            return Ok(Some(true));
        };
        let is_trimmed = if xattr::delete_some(&mut txn, id, &mut inode)? {
            Some(delete_inode(&mut txn, id, inode.kind)?)
        } else {
            inode.save(&mut txn, id);
            None
        };

        let txn = match txn.prepare() {
            Err(restart @ Error::Storage(Fault::Restarting)) => return Err(restart),
            prepared => prepared,
        };
        let closed = self.open_inodes.lock_if_closed(id);
        if closed.is_none() || !self.backlog.claim_orphan(id, is_from_backlog) {
            return Ok(Some(true));
        }
        txn?.apply();
        Ok(is_trimmed)
    }

    pub(in crate::fs) fn finish_trim(&self, id: InodeId) -> Result<()> {
        while !self.trim_batch(id)? {}
        Ok(())
    }

    /// Trims one batch of extents. Returns whether no trimming is left.
    pub(in crate::fs) fn trim_batch(&self, id: InodeId) -> Result<bool> {
        self.admit()?;
        self.transact(|mut txn| {
            let Some(offset) = txn.get::<Trims>(&id)? else {
                return Ok(true);
            };
            let (freed_bytes, is_trimmed) = clear_some_from(&mut txn, id, offset)?;
            if let Some(mut inode) = txn.get::<Inodes>(&id)? {
                inode.stored_bytes = inode.stored_bytes.saturating_sub(freed_bytes);
                inode.save(&mut txn, id);
            }
            txn.apply()?;
            Ok(is_trimmed)
        })
    }
}

/// Deletes an orphan that has no extended attributes left. Returns whether no trimming is left.
fn delete_inode(txn: &mut FsTransaction, id: InodeId, kind: Kind) -> Result<bool> {
    let floor = txn.summary.next_inode();
    txn.delete::<Inodes>(&id);
    txn.put::<InodeFloor>(&(), &floor);
    txn.delete::<Orphans>(&id);
    txn.set_flags(id, FileFlags::NONE)?;
    if kind == Kind::Symlink {
        txn.delete::<Targets>(&id);
    }
    clear_some_from(txn, id, 0).map(|(_, is_trimmed)| is_trimmed)
}

/// Removes a batch of the extents beyond a file's size. Returns whether none is left.
pub(crate) fn trim_some(txn: &mut FsTransaction, id: InodeId, inode: &mut Inode) -> Result<bool> {
    let (freed_bytes, is_trimmed) = clear_some_from(txn, id, inode.size_bytes)?;
    inode.stored_bytes = inode.stored_bytes.saturating_sub(freed_bytes);
    Ok(is_trimmed)
}

/// Returns the bytes freed, and whether no extent is left. If any is, the file is put in `Trims`.
fn clear_some_from(txn: &mut FsTransaction, id: InodeId, offset: u64) -> Result<(u64, bool)> {
    let overlap = Overlap::find(txn, id, offset..u64::MAX)?;
    let freed_bytes = overlap.clear(txn)?;
    let is_trimmed = overlap.range.end == u64::MAX;
    if !is_trimmed {
        txn.put::<Trims>(&id, &overlap.range.end);
    } else if txn.get::<Trims>(&id)?.is_some() {
        txn.delete::<Trims>(&id);
    }
    Ok((freed_bytes, is_trimmed))
}
