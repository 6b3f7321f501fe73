//! Deleting the scheduled snapshots that have expired.
//!
//! Age is measured by a clock that may be wrong, and a deletion cannot be undone. So of each kind, at
//! most one snapshot in a period is deleted for its age. That keeps up with a clock that runs true,
//! while a jump of ten years, or as long in a cupboard, costs no more than the next period would.

use super::retention::{Expiry, Schedule, periods};
use crate::backend::shown;
use crate::fs::{Filesystem, Result, Snapshot};

impl Filesystem {
    /// How many snapshots `schedule` would no longer keep.
    pub(crate) fn count_expired_snapshots(&self, schedule: Schedule) -> usize {
        self.expired_snapshots(schedule).len()
    }

    /// Deletes what has expired, also on a full pool. Returns false if it has had to spare a snapshot
    /// that is in use, and so should be called again. One that cannot be deleted stops no other.
    pub(crate) fn delete_expired_snapshots(&self) -> Result<bool> {
        let mut outcome = Ok(true);
        for (snapshot, expiry) in self.expired_snapshots(self.schedule()) {
            let is_settled = self.expire(&snapshot, expiry);
            outcome = outcome.and_then(|all_settled| Ok(is_settled? && all_settled));
        }
        outcome
    }

    fn expired_snapshots(&self, schedule: Schedule) -> Vec<(Snapshot, Expiry)> {
        let overdue_since = self.snapshots.read().schedule_state.overdue_since.map(Into::into);
        schedule.expired(self.snapshots(), overdue_since, self.store.pool().host().now())
    }

    /// Returns false if the snapshot stays only because it is in use.
    fn expire(&self, snapshot: &Snapshot, expiry: Expiry) -> Result<bool> {
        let (Some(number), _) = snapshot.root.split() else { return Ok(true) };
        self.store.admit()?;
        let txn = self.begin()?;
        if txn.snapshots().first_later(number).is_err() {
            return Ok(true);
        }
        let mut state = txn.snapshots().schedule_state;
        if let Expiry::Aged { kind } = expiry {
            let present = periods(self.store.pool().host().now())[kind];
            if state.aged_out_in[kind].replace(present) == Some(present) {
                return Ok(true);
            }
        }
        if self.is_snapshot_in_use(number) {
            return Ok(false);
        }
        self.apply_deletion(txn, number, state)?;
        log::info!("deleted the scheduled snapshot {}", shown(&snapshot.name));
        Ok(true)
    }
}
