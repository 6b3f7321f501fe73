//! Whether a program is reading a snapshot, which keeps the schedule from deleting it.
//!
//! Open files and directories do not tell all: a backup has none open between two files, and neither
//! has a client of NFS. So a snapshot stays in use for a while after each access.

use crate::fs::{Filesystem, InodeId, Result};

impl Filesystem {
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

    /// Notes that a program has used an inode, if that is in a snapshot.
    pub(crate) fn note_snapshot_use(&self, id: InodeId) {
        let (Some(number), _) = id.split() else { return };
        let (snapshots, host) = (self.snapshots.read(), self.store.pool().host());
        if snapshots.first_later(number).is_ok() {
            snapshots.last_uses.lock().insert(number, (host.now(), host.uptime()));
        }
    }

    /// Within a transaction the answer stays true to its end, since a new reader has to wait for that.
    pub(super) fn is_snapshot_in_use(&self, number: u64) -> bool {
        // A release is noted before its hold ends, so one of these two looks sees every reader.
        if self.holds.lock().open.keys().any(|id| id.split().0 == Some(number)) {
            return true;
        }
        let last_use = self.snapshots.read().last_uses.lock().get(&number).copied();
        let (host, limits) = (self.store.pool().host(), self.limits());
        last_use.is_some_and(|(time, uptime)| {
            let elapsed = host.now().duration_since(time).unwrap_or_else(|early| early.duration());
            elapsed < limits.snapshot_use_period
                || host.uptime() < uptime + limits.snapshot_use_uptime
        })
    }
}
