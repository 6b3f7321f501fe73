//! Takes scheduled snapshots and deletes expired ones, even while jobs are paused.

use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::{Backoff, RetryTimer, shown};
use crate::fs::{Error, Filesystem, Origin, Schedule};
use crate::jobs::report::{Event, SharedStatus};
use crate::jobs::rows::unix_seconds;

const BACKOFF: Backoff = Backoff::fixed(Duration::from_secs(60));

#[derive(Default)]
pub(crate) struct SnapshotTimer {
    /// The schedule and the hour since 1970 for which all expired snapshots have been deleted.
    /// Every period of a schedule begins on the hour.
    pruned: Option<(Schedule, u64)>,
    /// When to check again whether an expired snapshot is still in use.
    in_use_retry: RetryTimer,
    /// Set while the schedule is failing.
    retry: Option<RetryTimer>,
}

impl SnapshotTimer {
    pub fn observe(&mut self, fs: &Filesystem, shared: &Mutex<SharedStatus>) {
        let pool = fs.store().pool();
        let now = pool.host().uptime();
        if !pool.is_writable() || self.retry.is_some_and(|retry| !retry.is_due(now)) {
            return;
        }
        // Pruning runs even if no snapshot can be taken, since it may free the space for one.
        let Err(error) = self.take_if_due(fs).and(self.prune(fs)) else {
            self.retry = None;
            return;
        };
        if self.retry.is_some() {
            log::warn!("the snapshot schedule is still failing: {error}");
        } else {
            shared.lock().announce(pool, Event::SnapshotFailed { reason: error.to_string() });
        }
        self.retry.get_or_insert_default().back_off(now, BACKOFF);
    }

    fn take_if_due(&mut self, fs: &Filesystem) -> Result<(), Error> {
        let outcome = fs.is_snapshot_due().and_then(|is_due| {
            if is_due {
                let snapshot = fs.add_snapshot(None, Origin::Schedule)?;
                log::info!("took the scheduled snapshot {}", shown(&snapshot.name));
                self.pruned = None;
            }
            Ok(())
        });
        let noted = fs.note_snapshot_overdue(outcome.is_err());
        outcome.and(noted)
    }

    fn prune(&mut self, fs: &Filesystem) -> Result<(), Error> {
        let pool = fs.store().pool();
        let present = (fs.schedule(), unix_seconds(pool.host().now()) / 3600);
        if self.pruned == Some(present) || !self.in_use_retry.is_due(pool.host().uptime()) {
            return Ok(());
        }
        if fs.delete_expired_snapshots()? {
            self.pruned = Some(present);
        } else {
            let backoff = Backoff::fixed(pool.limits().job_retry_period);
            self.in_use_retry.back_off(pool.host().uptime(), backoff);
        }
        Ok(())
    }
}
