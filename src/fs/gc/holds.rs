//! Holding and releasing inodes, which protects orphans and scheduled snapshots from deletion.

use super::open_inodes::OpenCounts;
use crate::catalog::Rows;
use crate::fs::tables::Orphans;
use crate::fs::{Attributes, Filesystem, InodeId, Result};

impl Filesystem {
    /// Keeps an inode alive, even with no name, until a matching [`release`](Self::release), as
    /// an open descriptor does.
    pub fn hold(&self, id: InodeId) -> Result<Attributes> {
        // Counted first: a deletion either sees the count or has already removed the inode.
        self.open_inodes.open(id);
        self.attributes(id).inspect_err(|_| self.release(id))
    }

    /// Ends one [`hold`](Self::hold).
    pub fn release(&self, id: InodeId) {
        self.note_snapshot_use(id);
        if self.open_inodes.close(id) && !self.open_inodes.awaits_forget() {
            self.forget(id);
        }
    }

    /// From now on keeps each orphan until [`forget`](Self::forget), because the kernel uses
    /// inodes that it has not opened: a working directory, a pipe, a path being resolved.
    pub(crate) fn await_forgets(&self) {
        self.open_inodes.await_forgets();
    }

    /// Takes over the open inodes of `earlier`, a previous opening of the same pool.
    pub(crate) fn take_over_holds(&self, earlier: &Self) {
        self.open_inodes.replace(earlier.open_inodes.replace(OpenCounts::default()));
    }

    /// False if [`forget`](Self::forget) is sure to have nothing to do.
    pub(crate) fn may_be_orphan(&self, id: InodeId) -> bool {
        !matches!(self.catalog().get::<Orphans>(&id), Ok(None))
    }

    /// Runs `open`. If that succeeds, a directory in a snapshot is held until
    /// [`close_directory`](Self::close_directory).
    pub(crate) fn open_directory<T>(
        &self,
        id: InodeId,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if id.is_in_snapshot() {
            self.hold(id)?;
        }
        open().inspect_err(|_| self.close_directory(id))
    }

    pub(crate) fn close_directory(&self, id: InodeId) {
        if id.is_in_snapshot() {
            self.release(id);
        }
    }

    /// Notes that a program has used an inode, if the inode is in a snapshot. A backup program has
    /// no file open between two files, and an NFS client never has, so a snapshot counts as in use
    /// for a while after each access.
    pub(crate) fn note_snapshot_use(&self, id: InodeId) {
        if let (Some(number), _) = id.split() {
            self.snapshots.read().note_use(number, self.store.pool().host().as_ref());
        }
    }
}
