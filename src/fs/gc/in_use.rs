//! Which inodes are in use, and so outlive their last name.
//!
//! Only open files are counted. The kernel's references are not, as that would take memory for
//! every inode it caches: it says when it drops an inode, and for an orphan that is the last word.

use std::collections::hash_map::Entry;

use super::open_inodes::Holds;
use crate::catalog::Rows;
use crate::fs::base::tables::Orphans;
use crate::fs::{Attributes, Filesystem, InodeId, Result};

impl Filesystem {
    /// Keeps an inode alive, even with no name, until a matching [`release`](Self::release), as
    /// an open descriptor does.
    pub fn hold(&self, id: InodeId) -> Result<Attributes> {
        // Counted first: a deletion either sees the count or has already removed the inode.
        *self.holds.lock().open.entry(id).or_default() += 1;
        self.attributes(id).inspect_err(|_| self.release(id))
    }

    /// Ends one [`hold`](Self::hold).
    pub fn release(&self, id: InodeId) {
        self.note_snapshot_use(id);
        if let Entry::Occupied(mut hold) = self.holds.lock().open.entry(id) {
            *hold.get_mut() -= 1;
            if *hold.get() > 0 {
                return;
            }
            hold.remove();
        }
        self.reclaim_if_unused(id);
    }

    /// From now on keeps each orphan until [`forget`](Self::forget), because the kernel uses
    /// inodes that it has not opened: a working directory, a pipe, a path being resolved.
    pub(crate) fn await_forgets(&self) {
        self.holds.lock().awaits_forget = true;
    }

    /// Holds all that `earlier`, an opening of the same pool that this replaces, was holding.
    pub(crate) fn take_over_holds(&self, earlier: &Self) {
        let Holds { open, awaits_forget, .. } = std::mem::take(&mut *earlier.holds.lock());
        let mut holds = self.holds.lock();
        (holds.open, holds.awaits_forget) = (open, awaits_forget);
    }

    /// False if [`forget`](Self::forget) is sure to have nothing to do.
    pub(crate) fn may_be_orphan(&self, id: InodeId) -> bool {
        !matches!(self.catalog().get::<Orphans>(&id), Ok(None))
    }
}
