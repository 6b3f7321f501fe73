//! The schedule as the pool stores it, and when it calls for a snapshot.

use super::retention::Schedule;
use crate::fs::base::snapshot_list::VersionWalk;
use crate::fs::base::tables::{ScheduleState, ScheduleStates, Schedules};
use crate::fs::{Filesystem, Result};

impl Filesystem {
    /// The schedule by which the pool takes snapshots while it is open.
    pub fn schedule(&self) -> Schedule {
        let snapshots = self.snapshots.read();
        let [hourly, daily, weekly, monthly] = snapshots.schedule.unwrap_or_default();
        Schedule { hourly, daily, weekly, monthly, yearly: snapshots.schedule_state.yearly }
    }

    /// Stores a schedule in the pool. A snapshot is then taken in each period in which the tree has
    /// changed. Those that were taken by hand are never deleted.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        if schedule == self.schedule() {
            return Ok(());
        }
        let [counts @ .., yearly] = schedule.counts();
        self.store.admit()?;
        let mut txn = self.begin()?;
        let mut state = ScheduleState { yearly, ..txn.snapshots().schedule_state };
        state.overdue_since.take_if(|_| schedule == Schedule::default());
        txn.put::<Schedules>(&(), &counts);
        txn.put::<ScheduleStates>(&(), &state);
        let txn = txn.prepare()?;
        let mut snapshots = self.snapshots.write();
        (snapshots.schedule, snapshots.schedule_state) = (Some(counts), state);
        drop(snapshots);
        txn.apply();
        Ok(())
    }

    /// Whether a period has begun and the tree has changed since the newest scheduled snapshot. Those
    /// taken by hand do not count, since their owner may delete them at any time.
    pub(crate) fn is_snapshot_due(&self) -> Result<bool> {
        let (schedule, now) = (self.schedule(), self.store.pool().host().now());
        if schedule == Schedule::default() {
            return Ok(false);
        }
        let Some((number, created)) = self.snapshots.read().newest_scheduled() else {
            return Ok(true);
        };
        Ok(schedule.has_new_period(created, now) && self.has_changed_since(number)?)
    }

    /// Whatever is added after a snapshot changes a directory that was there, and so leaves a version.
    fn has_changed_since(&self, number: u64) -> Result<bool> {
        Ok(!VersionWalk::during(number..u64::MAX).take(self.catalog(), 1)?.is_empty())
    }

    /// Whether the tree differs from the newest snapshot, or there is none.
    #[cfg(test)]
    pub(crate) fn has_changed_since_snapshot(&self) -> Result<bool> {
        let newest = self.snapshots.read().newest();
        newest.map_or(Ok(true), |(number, _)| self.has_changed_since(number))
    }

    /// Records whether the snapshot that is due could not be taken. It works on a full pool.
    pub(crate) fn note_snapshot_overdue(&self, is_overdue: bool) -> Result<()> {
        if self.snapshots.read().schedule_state.overdue_since.is_some() == is_overdue {
            return Ok(());
        }
        self.store.admit()?;
        let mut txn = self.begin_regardless()?;
        let overdue_since = is_overdue.then(|| self.now());
        let state = ScheduleState { overdue_since, ..txn.snapshots().schedule_state };
        txn.put::<ScheduleStates>(&(), &state);
        let txn = txn.prepare()?;
        self.snapshots.write().schedule_state = state;
        txn.apply();
        Ok(())
    }
}
