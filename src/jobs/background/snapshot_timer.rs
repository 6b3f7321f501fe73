//! Takes the snapshots that the schedule calls for and deletes those that it no longer keeps, even
//! while work is paused.

use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::shown;
use crate::fs::{Error, Filesystem, Origin, Schedule};
use crate::jobs::report::{Event, SharedStatus};
use crate::jobs::rows::unix_seconds;

const RETRY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Scheduled {
    /// The schedule by which all expired snapshots were last deleted, and in which hour since 1970.
    /// Every period of a schedule begins with an hour.
    pruned: Option<(Schedule, u64)>,
    /// The uptime at which to see again whether an expired snapshot is still in use.
    recheck_at: Duration,
    /// The uptime at which to try again, after a failure.
    retry_at: Option<Duration>,
}

impl Scheduled {
    pub fn observe(&mut self, fs: &Filesystem, shared: &Mutex<SharedStatus>) {
        let pool = fs.store().pool();
        let now = pool.host().uptime();
        if !pool.is_writable() || self.retry_at.is_some_and(|then| now < then) {
            return;
        }
        // Snapshots expire also if none can be taken, since that may be for lack of their space.
        match self.take_if_due(fs).and(self.prune(fs)) {
            Ok(()) => self.retry_at = None,
            Err(error) if self.retry_at.replace(now + RETRY_INTERVAL).is_some() => {
                log::warn!("the snapshot schedule still cannot be kept: {error}")
            }
            Err(error) => {
                shared.lock().announce(pool, Event::SnapshotFailed { reason: error.to_string() })
            }
        }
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
        if self.pruned == Some(present) || pool.host().uptime() < self.recheck_at {
            return Ok(());
        }
        if fs.delete_expired_snapshots()? {
            self.pruned = Some(present);
        } else {
            self.recheck_at = pool.host().uptime() + pool.limits().job_retry_period;
        }
        Ok(())
    }
}
