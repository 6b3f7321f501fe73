//! Giving back what deleted and truncated files took.
//!
//! An inode with no name is an orphan, and is deleted once nobody uses it. Deleting or truncating
//! takes effect in one transaction; extents that this leaves beyond the file's end are trimmed a
//! batch at a time. Both lists are durable, so a crash leaks nothing.

use crate::catalog::Rows;
use crate::fs::base::tables::{Inode, Inodes, Orphans, Targets, Trims, everything, for_each_row};
use crate::fs::base::transaction::Transaction;
use crate::fs::data::overlap::Overlap;
use crate::fs::namespace::xattr;
use crate::fs::{Error, Filesystem, InodeId, Kind, Result};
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

    /// Applies a transaction that may have taken the last name of an inode.
    pub(in crate::fs) fn apply_unlinking(
        &self,
        txn: Transaction,
        orphan: Option<InodeId>,
    ) -> Result<()> {
        let Some(id) = orphan else {
            return txn.apply();
        };
        let txn = txn.prepare()?;
        if let Some(backlog) = &mut self.holds.lock().backlog {
            backlog.spared.insert(id);
        }
        txn.apply();
        self.reclaim_if_unused(id);
        Ok(())
    }

    pub(in crate::fs) fn reclaim_if_unused(&self, id: InodeId) {
        let awaits_forget = self.holds.lock().awaits_forget;
        if !awaits_forget {
            self.forget(id);
        }
    }

    /// Frees all the bytes of deleted and truncated files now, alongside whoever is at it. A
    /// writer that is out of space cannot wait for the kernel's word on files that nobody has open.
    pub(in crate::fs) fn reclaim_bytes(&self) -> Result<()> {
        // Those that a snapshot shows may have to wait until the catalog has room.
        let or_later = |outcome| match outcome {
            Err(Error::Storage(Fault::NoSpace)) => Ok(()),
            other => other,
        };
        for_each_row::<Orphans>(self.catalog(), everything(), |id, ()| {
            match self.catalog().get::<Inodes>(&id)? {
                Some(inode) if inode.stored_bytes > 0 => or_later(self.reclaim(id)),
                _ => Ok(()),
            }
        })?;
        for_each_row::<Trims>(self.catalog(), everything(), |id, _| or_later(self.finish_trim(id)))
    }

    fn reclaim(&self, id: InodeId) -> Result<()> {
        if self.delete_orphan(id, false)? { Ok(()) } else { self.finish_trim(id) }
    }

    /// Deletes an inode if it is still an unused orphan. Returns whether no trimming is left.
    pub(in crate::fs) fn delete_orphan(&self, id: InodeId, is_from_backlog: bool) -> Result<bool> {
        loop {
            self.admit()?;
            let mut txn = self.begin()?;
            let Some(mut inode) = txn.get::<Inodes>(&id)?.filter(|inode| inode.links == 0) else {
                return Ok(true);
            };
            let is_last_step = xattr::delete_some(&mut txn, id, &mut inode)?;
            let is_trimmed = if is_last_step {
                self.delete_inode(&mut txn, id, inode)?
            } else {
                inode.save(&mut txn, id);
                false
            };

            let (txn, mut holds) = (txn.prepare(), self.holds.lock());
            let is_recent = holds.backlog.as_ref().is_some_and(|it| it.spared.contains(&id));
            if holds.open.contains_key(&id) || (is_from_backlog && is_recent) {
                return Ok(true);
            }
            if let Some(backlog) = &mut holds.backlog {
                backlog.spared.remove(&id);
            }
            txn?.apply();
            if is_last_step {
                return Ok(is_trimmed);
            }
        }
    }

    /// Deletes an orphan that has no attributes left. Returns whether no trimming is left.
    fn delete_inode(&self, txn: &mut Transaction, id: InodeId, mut inode: Inode) -> Result<bool> {
        self.retire_inode(txn, id);
        txn.delete::<Orphans>(&id);
        self.delete_flags(txn, id)?;
        if inode.kind == Kind::Symlink {
            txn.delete::<Targets>(&id);
        }
        inode.size_bytes = 0;
        trim_some(txn, id, &mut inode)
    }

    pub(in crate::fs) fn finish_trim(&self, id: InodeId) -> Result<()> {
        while !self.trim_batch(id)? {}
        Ok(())
    }

    /// Returns whether no trimming is left.
    pub(in crate::fs) fn trim_batch(&self, id: InodeId) -> Result<bool> {
        self.admit()?;
        let mut txn = self.begin()?;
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
    }

    /// Trims a file whose truncation has already taken effect, and so cannot fail any more.
    pub(in crate::fs) fn finish_trim_or_defer(&self, id: InodeId) {
        if let Err(error) = self.finish_trim(id) {
            log::warn!("the space cut from inode {id} will be freed later: {error}");
        }
    }
}

/// Removes a batch of the extents beyond a file's size. Returns whether that was all of them.
pub(crate) fn trim_some(txn: &mut Transaction, id: InodeId, inode: &mut Inode) -> Result<bool> {
    let (freed_bytes, is_trimmed) = clear_some_from(txn, id, inode.size_bytes)?;
    inode.stored_bytes = inode.stored_bytes.saturating_sub(freed_bytes);
    Ok(is_trimmed)
}

/// Returns the bytes freed, and whether nothing is left; if something is, the file is in `Trims`.
fn clear_some_from(txn: &mut Transaction, id: InodeId, offset: u64) -> Result<(u64, bool)> {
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
