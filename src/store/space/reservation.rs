//! Deciding whether the backends have space for new data, and saying how much they have left.
//!
//! - Bytes count against the free space from the moment that they are admitted, written or not.
//! - A change is refused only on a fresh measurement.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::estimate::{Estimate, Estimator, Tier};
use super::index::SegmentIndex;
use super::pending_frees::PendingFrees;
use crate::catalog::{Catalog, FEW_ROW_BYTES};
use crate::pool::{Fault, FreeSpace, Pool};
use crate::store::base::{Address, Span};

/// Segments that are nearly all live are not cleaned, so about this share of what the segments
/// hold, as a divisor, stays dead however full the pool gets.
const UNCLEANED_SHARE: u64 = 64;
/// How long a writer waits for readers to let go of space that has been freed.
const READER_WAITS: (usize, Duration) = (500, Duration::from_millis(10));

/// The pool's space, in bytes of file data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) live_bytes: u64,
    /// What cleaning would give back.
    pub(crate) dead_bytes: u64,
    /// How much more could die without being worth cleaning, if it were spread evenly.
    pub(crate) slack_bytes: u64,
    /// What can be written, with cleaning and the frees that are pending.
    pub(crate) available_bytes: u64,
    /// What can be written without.
    pub(crate) ready_bytes: u64,
}

/// What has been accepted, and does not show yet on the backends or in the totals. It moves while
/// the backends are measured, so [`Reservations`] is given a way to ask for it.
#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    /// Bytes below this have been written, though perhaps not synced.
    pub(crate) written_to: Address,
    /// Where the next byte goes.
    pub(crate) end: Address,
    /// The live bytes of the whole pool, less those that the totals count.
    pub(crate) uncounted_live_bytes: i64,
}

impl Backlog {
    fn unwritten(self) -> Span {
        Span::between(self.written_to, self.end)
    }
}

pub(crate) struct Reservations {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    index: Arc<SegmentIndex>,
    pending_frees: Arc<PendingFrees>,
    estimator: Estimator,
    /// Guards the last estimate, which each commit drops. It is not held while one is made.
    estimate: Mutex<Option<Estimate>>,
    /// What has been admitted, and may not have been appended yet. Held while deciding on more.
    reserved_bytes: Mutex<u64>,
}

/// Space for bytes that are about to be appended. Keep it until their transaction has ended.
#[must_use]
pub(crate) struct Reservation<'a> {
    reserved_bytes: &'a Mutex<u64>,
    bytes: u64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if self.bytes > 0 {
            *self.reserved_bytes.lock() -= self.bytes;
        }
    }
}

impl Reservations {
    pub(crate) fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        index: &Arc<SegmentIndex>,
        pending_frees: &Arc<PendingFrees>,
    ) -> Self {
        Self {
            pool: Arc::clone(pool),
            catalog: Arc::clone(catalog),
            index: Arc::clone(index),
            pending_frees: Arc::clone(pending_frees),
            estimator: Estimator::default(),
            estimate: Mutex::new(None),
            reserved_bytes: Mutex::new(0),
        }
    }

    /// Reserves space for `tier` to append `bytes`. It waits a while for space that is freed once
    /// the current reads have ended.
    pub(crate) fn reserve(
        &self,
        bytes: u64,
        tier: Tier,
        backlog: impl Fn() -> Backlog,
    ) -> Result<Reservation<'_>, Fault> {
        let reserve_within = |estimate: Estimate| {
            let mut reserved_bytes = self.reserved_bytes.lock();
            (estimate.space_bytes(tier, backlog().end + *reserved_bytes) > bytes as i64).then(
                || {
                    *reserved_bytes += bytes;
                    Reservation { reserved_bytes: &self.reserved_bytes, bytes }
                },
            )
        };
        let estimate = self.estimate(&backlog);
        if estimate.is_fresh(tier, backlog().end + bytes, self.pool.host().uptime())
            && let Some(reservation) = reserve_within(estimate)
        {
            return Ok(reservation);
        }
        for _ in 0..READER_WAITS.0 {
            if let Some(reservation) = reserve_within(self.measure(&backlog)) {
                return Ok(reservation);
            }
            if !self.pending_frees.is_waiting_for_readers() || !self.pool.host().is_threaded() {
                break;
            }
            thread::sleep(READER_WAITS.1);
            self.reclaim();
        }
        Err(Fault::NoSpace)
    }

    /// About how much `tier` could append now.
    pub(crate) fn space_bytes(&self, tier: Tier, backlog: impl Fn() -> Backlog) -> u64 {
        self.estimate(&backlog).space_bytes(tier, backlog().end).max(0) as u64
    }

    /// How much may be accepted before it is written. On disks that another program could fill at
    /// any moment, that is no more than the reserve files cover.
    pub(crate) fn unwritten_limit_bytes(&self, backlog: impl Fn() -> Backlog) -> u64 {
        self.estimate(backlog).unwritten_limit_bytes()
    }

    pub(crate) fn usage(&self, backlog: impl Fn() -> Backlog) -> Usage {
        let unwritten = backlog().unwritten();
        // Without space for their rows, no bytes can be written.
        let max_bytes = if self.catalog.could_grow_by(FEW_ROW_BYTES) { i64::MAX } else { 0 };
        let (
            totals,
            Backlog { end, uncounted_live_bytes, .. },
            free_space,
            free_space_after_removals,
        ) = self.pending_frees.between_updates(|| {
            (
                self.index.totals(),
                backlog(),
                self.pool.free_space(),
                self.pool.free_space_after_removals(),
            )
        });
        let space_bytes = |free_space| {
            self.estimate_of(free_space, unwritten).space_bytes(Tier::Write, end).min(max_bytes)
        };
        let live_bytes = totals.live_bytes.saturating_add_signed(uncounted_live_bytes);
        let dead_bytes = (totals.cost_bytes + (end - totals.end)).saturating_sub(live_bytes);
        let uncleaned_bytes = (live_bytes + dead_bytes) / UNCLEANED_SHARE;
        let regained_bytes = dead_bytes.saturating_sub(uncleaned_bytes);
        Usage {
            live_bytes,
            dead_bytes,
            slack_bytes: uncleaned_bytes.saturating_sub(dead_bytes),
            available_bytes: regained_bytes
                .saturating_add_signed(space_bytes(free_space_after_removals)),
            ready_bytes: space_bytes(free_space).max(0) as u64,
        }
    }

    /// Carries out the pending frees that are due, and counts their space as free.
    pub(crate) fn reclaim(&self) {
        if self.pending_frees.remove_unneeded() {
            self.pool.measure_space();
        }
        *self.estimate.lock() = None;
    }

    /// Waits a few seconds for the reads that may still use a durably freed file. Says whether they
    /// have all ended.
    pub(crate) fn wait_for_readers(&self) -> bool {
        for _ in 0..READER_WAITS.0 {
            self.reclaim();
            if !self.pending_frees.is_waiting_for_readers() || !self.pool.host().is_threaded() {
                break;
            }
            thread::sleep(READER_WAITS.1);
        }
        !self.pending_frees.is_waiting_for_readers()
    }

    fn estimate(&self, backlog: impl Fn() -> Backlog) -> Estimate {
        let known = *self.estimate.lock();
        known.unwrap_or_else(|| self.renew_estimate(backlog().unwritten()))
    }

    fn measure(&self, backlog: impl Fn() -> Backlog) -> Estimate {
        // Taken first, so that what is written meanwhile is counted twice rather than not at all.
        let unwritten = backlog().unwritten();
        self.pool.measure_space();
        self.renew_estimate(unwritten)
    }

    /// Goes by the free space as last measured, and so waits for no backend.
    fn renew_estimate(&self, unwritten: Span) -> Estimate {
        let estimate = self.estimate_of(self.pool.free_space(), unwritten);
        *self.estimate.lock() = Some(estimate);
        estimate
    }

    fn estimate_of(&self, free_space: FreeSpace, unwritten: Span) -> Estimate {
        let free_space = free_space.leaving_for_replicas(&self.catalog.planned_replica_bytes());
        let (settings, measured_at) = (self.pool.settings(), self.pool.space_measured_at());
        self.estimator.estimate(free_space, settings, measured_at, unwritten)
    }
}
