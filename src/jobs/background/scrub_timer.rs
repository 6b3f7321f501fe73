//! Decides when a scheduled scrub is due.
//!
//! The interval runs by the wall clock from the end of the last scrub, or else from the pool's
//! creation, so it does not matter how often the pool is remounted. Deciding touches no disk.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::catalog::{Rows, Table};
use crate::fs::{Filesystem, InodeId};
use crate::jobs::membership::absent_members;
use crate::jobs::rows::{self, unix_seconds};
use crate::pool::{Fault, Pool};
use crate::store::Store;

const DEFAULT_SCHEDULE: ScrubSchedule =
    ScrubSchedule { every_days: NonZeroU32::new(30), cancelled: None };
const DAY_SECONDS: u64 = 24 * 3600;
/// A cancelled scrub is started again after this long, or after the interval if that is shorter.
const CANCELLATION_SECONDS: u64 = 7 * DAY_SECONDS;

/// The row that says how often the pool scrubs itself. The order of its fields is the stored format.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct ScrubSchedule {
    /// `None` if the pool never starts a scrub on schedule.
    every_days: Option<NonZeroU32>,
    /// When a scrub was last cancelled, in seconds since 1970.
    cancelled: Option<u64>,
}

impl Table for ScrubSchedule {
    const TAG: u8 = 53;
    type Key = ();
    type Value = Self;
}

pub(crate) struct ScrubTimer {
    schedule: ScrubSchedule,
    /// When the pool was created, in seconds since 1970.
    created: u64,
    /// The uptime from which the clock is assumed to be set, and missing backends to stay missing.
    started_up_at: Duration,
}

/// When a delay of `seconds` ends. One that begins far in the future was timed by a wrong clock, and
/// might never end. That can be detected only once the clock is set. Times are in seconds since 1970.
fn end_of_delay(from: u64, seconds: u64, now: u64, is_clock_set: bool) -> u64 {
    let is_bogus = is_clock_set && from > now.saturating_add(seconds);
    if is_bogus { now } else { from.saturating_add(seconds) }
}

impl ScrubTimer {
    /// If the schedule or the pool's creation time cannot be read, this errs towards scrubbing.
    pub fn open(fs: &Filesystem) -> Self {
        let stored = fs.store().catalog().get::<ScrubSchedule>(&()).unwrap_or_else(|fault| {
            log::warn!("the scrub schedule cannot be read, so the default applies: {fault}");
            None
        });
        let created = fs.attributes(InodeId::ROOT).map(|root| unix_seconds(root.born));
        let created = created.unwrap_or_else(|error| {
            log::warn!("cannot tell when the pool was created: {error}");
            0
        });
        let pool = fs.store().pool();
        let started_up_at = pool.host().uptime() + pool.limits().startup_period;
        Self { schedule: stored.unwrap_or(DEFAULT_SCHEDULE), created, started_up_at }
    }

    pub fn every_days(&self) -> Option<NonZeroU32> {
        self.schedule.every_days
    }

    pub fn set_interval(&mut self, store: &Store, days: Option<NonZeroU32>) -> Result<(), Fault> {
        self.save(store, ScrubSchedule { every_days: days, ..self.schedule })
    }

    pub fn note_cancelled(&mut self, store: &Store) -> Result<(), Fault> {
        let cancelled = Some(unix_seconds(store.pool().host().now()));
        self.save(store, ScrubSchedule { cancelled, ..self.schedule })
    }

    /// When the next scrub is due, in seconds since 1970.
    pub fn next(&self, pool: &Pool, last_scrub: Option<u64>) -> Option<u64> {
        let interval_seconds = u64::from(self.schedule.every_days?.get()) * DAY_SECONDS;
        let (now, is_clock_set) = (unix_seconds(pool.host().now()), self.has_started_up(pool));
        let end = |from, seconds| end_of_delay(from, seconds, now, is_clock_set);
        let after_cancelling = |from| end(from, interval_seconds.min(CANCELLATION_SECONDS));
        let after_interval = end(last_scrub.unwrap_or(self.created), interval_seconds);
        Some(after_interval).max(self.schedule.cancelled.map(after_cancelling))
    }

    /// A scrub waits for missing backends during start-up, and indefinitely if no parity is left to
    /// repair from.
    pub fn is_due(&self, pool: &Pool, last_scrub: Option<u64>) -> bool {
        let next = self.next(pool, last_scrub);
        if next.is_none_or(|next| unix_seconds(pool.host().now()) < next) {
            return false;
        }
        let absent = absent_members(pool).count();
        absent == 0 || (absent < pool.settings().shape.parity() && self.has_started_up(pool))
    }

    fn has_started_up(&self, pool: &Pool) -> bool {
        pool.host().uptime() >= self.started_up_at
    }

    fn save(&mut self, store: &Store, schedule: ScrubSchedule) -> Result<(), Fault> {
        rows::write(store, |rows| rows.put::<ScrubSchedule>(&(), &schedule))?;
        self.schedule = schedule;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scrub_that_was_dated_far_in_the_future_counts_only_until_the_clock_is_set() {
        let end = |from, is_clock_set| end_of_delay(from, 30, 100, is_clock_set);
        assert_eq!([end(90, true), end(110, true)], [120, 140]);
        assert_eq!([end(5000, false), end(5000, true)], [5030, 100]);
        assert_eq!(end(u64::MAX, false), u64::MAX);
    }
}
