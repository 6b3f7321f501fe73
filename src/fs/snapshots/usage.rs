//! What sharing saves, and what snapshots hold.

use std::time::SystemTime;

use crate::fs::{Filesystem, Result};

#[derive(Clone, Copy, Default)]
pub(crate) struct Sharing {
    /// How much more the files would take if none shared bytes.
    pub saved_bytes: u64,
    /// File data that only snapshots hold.
    pub snapshot_bytes: u64,
    pub snapshots: usize,
    pub last_snapshot: Option<SystemTime>,
    /// When a scheduled snapshot first became due and could not be taken.
    pub overdue_since: Option<SystemTime>,
}

impl Filesystem {
    /// The file data that only snapshots hold, before compression.
    pub fn snapshot_bytes(&self) -> Result<u64> {
        Ok(self.sharing()?.snapshot_bytes)
    }

    pub(crate) fn sharing(&self) -> Result<Sharing> {
        let [saved_bytes, snapshot_bytes] =
            self.summary.share_totals.get(self.catalog(), &())?.unwrap_or_default();
        let snapshots = self.snapshots.read();
        let last_snapshot = snapshots.from(0).next_back().map(|(_, newest)| newest.created);
        let overdue_since = snapshots.schedule_state.overdue_since.map(Into::into);
        let snapshots = snapshots.count();
        Ok(Sharing { saved_bytes, snapshot_bytes, snapshots, last_snapshot, overdue_since })
    }
}
