//! The snapshot schedule: storing it, deciding when a snapshot is due, and deleting expired ones.
//!
//! Age is measured by a clock that may be wrong, and a deletion cannot be undone. So at most one
//! snapshot of each kind is deleted for its age in each period. That keeps up with a correct clock,
//! while a clock that skips ten years, or ten years powered off, costs no more than one period.

use super::retention::{Expiry, Schedule, periods};
use super::version_walk::VersionWalk;
use crate::backend::shown;
use crate::fs::tables::{ScheduleState, ScheduleStates, Schedules};
use crate::fs::{Filesystem, Result, Snapshot};

impl Filesystem {
    /// The schedule by which the pool takes snapshots while it is open.
    pub fn schedule(&self) -> Schedule {
        let snapshots = self.snapshots.read();
        let [hourly, daily, weekly, monthly] = snapshots.schedule.unwrap_or_default();
        Schedule { hourly, daily, weekly, monthly, yearly: snapshots.schedule_state.yearly }
    }

    /// Stores a schedule in the pool. A snapshot is then taken in each period in which the tree has
    /// changed. The schedule never deletes a snapshot that was taken manually.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        if schedule == self.schedule() {
            return Ok(());
        }
        let [counts @ .., yearly] = schedule.counts();
        self.store.admit()?;
        self.transact(|mut txn| {
            let mut state = ScheduleState { yearly, ..txn.snapshots().schedule_state };
            state.overdue_since.take_if(|_| schedule == Schedule::default());
            txn.put::<Schedules>(&(), &counts);
            txn.put::<ScheduleStates>(&(), &state);
            txn.apply_with(|snapshots| {
                (snapshots.schedule, snapshots.schedule_state) = (Some(counts), state)
            })
        })
    }

    /// Whether a new period has begun and the tree has changed since the newest scheduled snapshot.
    /// Manual snapshots do not count, since the administrator may delete them at any time.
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

    /// Any file that is added after a snapshot changes an existing directory, and so leaves a
    /// version.
    pub(in crate::fs) fn has_changed_since(&self, number: u64) -> Result<bool> {
        Ok(!VersionWalk::during(number..u64::MAX).take(self.catalog(), 1)?.is_empty())
    }

    /// Records whether the snapshot that is due could not be taken. It works on a full pool.
    pub(crate) fn note_snapshot_overdue(&self, is_overdue: bool) -> Result<()> {
        if self.snapshots.read().schedule_state.overdue_since.is_some() == is_overdue {
            return Ok(());
        }
        self.store.admit()?;
        self.transact_unchecked(|mut txn| {
            let overdue_since = is_overdue.then(|| txn.now());
            let state = ScheduleState { overdue_since, ..txn.snapshots().schedule_state };
            txn.put::<ScheduleStates>(&(), &state);
            txn.apply_with(|snapshots| snapshots.schedule_state = state)
        })
    }

    /// How many snapshots `schedule` would no longer keep.
    pub(crate) fn count_expired_snapshots(&self, schedule: Schedule) -> usize {
        self.expired_snapshots(schedule).len()
    }

    /// Deletes the expired snapshots, also on a full pool. Returns false if it skipped a snapshot
    /// that is in use, and so should be called again. A failure to delete one snapshot does not
    /// stop the others.
    pub(crate) fn delete_expired_snapshots(&self) -> Result<bool> {
        let mut outcome = Ok(true);
        for (snapshot, expiry) in self.expired_snapshots(self.schedule()) {
            let is_done = self.expire(&snapshot, expiry);
            outcome = outcome.and_then(|all_done| Ok(is_done? && all_done));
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
        self.transact(|txn| {
            if txn.snapshots().first_new_inode(number).is_err() {
                return Ok(true);
            }
            let mut state = txn.snapshots().schedule_state;
            if let Expiry::Aged { kind } = expiry {
                let present = periods(self.store.pool().host().now())[kind];
                if state.aged_out_in[kind].replace(present) == Some(present) {
                    return Ok(true);
                }
            }
            // A release notes its use before it closes the inode, so one of these checks sees every
            // reader. New readers have to wait for the transaction.
            let host = self.store.pool().host().as_ref();
            if self.open_inodes.any_in_snapshot(number)
                || txn.snapshots().was_used_recently(number, host, self.limits())
            {
                return Ok(false);
            }
            self.apply_deletion(txn, &[number], state)?;
            log::info!("deleted the scheduled snapshot {}", shown(&snapshot.name));
            Ok(true)
        })
    }
}
