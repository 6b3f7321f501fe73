//! Deciding whether the backends have space for new data, and saying how much they have left.
//!
//! - Bytes count against the free space from the moment that they are admitted, written or not.
//! - A change is refused only on a fresh measurement.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::dirty::{Backlog, DirtyData};
use crate::catalog::FEW_ROW_BYTES;
use crate::pool::{Compression, Fault, FreeSpace, Settings};
use crate::store::base::{Framing, Span};
use crate::store::space::{Capacity, ChunkSize, Context, Estimate, Tier};

/// Segments that are nearly all live are not cleaned, so about this share of what the segments
/// hold, as a divisor, stays dead however full the pool gets.
const UNCLEANED_SHARE: u64 = 64;
/// How long a writer waits for readers to let go of space that has been freed.
const READER_WAITS: (usize, Duration) = (500, Duration::from_millis(10));

/// The pool's space, in bytes of file data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) live_bytes: u64,
    /// What those take after compression. The other amounts are of data that does not compress.
    pub(crate) stored_bytes: u64,
    /// What cleaning would give back.
    pub(crate) dead_bytes: u64,
    /// How much more could die without being worth cleaning, if it were spread evenly.
    pub(crate) slack_bytes: u64,
    /// What can be written, with cleaning and the frees that are pending.
    pub(crate) available_bytes: u64,
    /// What can be written without.
    pub(crate) ready_bytes: u64,
}

impl Usage {
    /// About what the live bytes would take if they were written again with `compression`.
    pub(crate) fn rewritten_bytes(&self, compression: Compression) -> u64 {
        if compression == Compression::OFF { self.live_bytes } else { self.stored_bytes }
    }
}

type CapacityInputs = (FreeSpace, Settings, ChunkSize);

pub(crate) struct Reservations {
    context: Arc<Context>,
    dirty: Arc<DirtyData>,
    /// Guards the last capacity and its inputs. Working one out takes many steps, and the free
    /// space is often unchanged.
    capacity: Mutex<Option<(CapacityInputs, Capacity)>>,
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
    pub(crate) fn new(context: Arc<Context>, dirty: Arc<DirtyData>) -> Self {
        let (capacity, estimate, reserved_bytes) = Default::default();
        Self { context, dirty, capacity, estimate, reserved_bytes }
    }

    /// Reserves space for `tier` to append `bytes`. It waits a while for space that is freed once
    /// the current reads have ended.
    pub(crate) fn reserve(&self, bytes: u64, tier: Tier) -> Result<Reservation<'_>, Fault> {
        let reserve_within = |estimate: Estimate| {
            let mut reserved_bytes = self.reserved_bytes.lock();
            let end = self.dirty.backlog().end + *reserved_bytes;
            (estimate.space_bytes(tier, end) > bytes as i64).then(|| {
                *reserved_bytes += bytes;
                Reservation { reserved_bytes: &self.reserved_bytes, bytes }
            })
        };
        let (estimate, host) = (self.estimate(), self.context.pool.host());
        if estimate.is_fresh(tier, self.dirty.backlog().end + bytes, host.uptime())
            && let Some(reservation) = reserve_within(estimate)
        {
            return Ok(reservation);
        }
        self.retry_as_reads_end(|| reserve_within(self.measure())).ok_or(Fault::NoSpace)
    }

    /// About how much `tier` could append now.
    pub(crate) fn space_bytes(&self, tier: Tier) -> u64 {
        self.estimate().space_bytes(tier, self.dirty.backlog().end).max(0) as u64
    }

    /// How much may be accepted before it is written. On disks that another program could fill at
    /// any moment, that is no more than the reserve files cover.
    pub(crate) fn unwritten_limit_bytes(&self) -> u64 {
        self.estimate().unwritten_limit_bytes()
    }

    pub(crate) fn usage(&self) -> Usage {
        let Context { pool, catalog, index, pending_frees, .. } = &*self.context;
        let unwritten = self.dirty.backlog().unwritten;
        // Without space for their rows, no bytes can be written.
        let max_bytes = if catalog.could_grow_by(FEW_ROW_BYTES) { i64::MAX } else { 0 };
        let (totals, backlog, now, after_removals) = pending_frees.between_updates(|| {
            let (totals, backlog) = (index.totals(), self.dirty.backlog());
            (totals, backlog, pool.free_space(), pool.free_space_after_removals())
        });
        let Backlog { end, uncounted_live_bytes, .. } = backlog;
        let space_bytes = |free_space| {
            self.estimate_of(free_space, unwritten).space_bytes(Tier::Write, end).min(max_bytes)
        };
        let live_bytes = totals.live.bytes.saturating_add_signed(uncounted_live_bytes);
        // Until the next commit counts them, new bytes are taken not to compress, and released bytes
        // to have compressed like the rest.
        let stored_bytes = match u64::try_from(uncounted_live_bytes) {
            Ok(new_bytes) => totals.live.stored_bytes + new_bytes,
            Err(_) => {
                let product = u128::from(totals.live.stored_bytes) * u128::from(live_bytes);
                (product / u128::from(totals.live.bytes.max(1))) as u64
            }
        };
        let dead_bytes = (totals.cost_bytes + (end - totals.end)).saturating_sub(stored_bytes);
        let uncleaned_bytes = (stored_bytes + dead_bytes) / UNCLEANED_SHARE;
        let regained_bytes = dead_bytes.saturating_sub(uncleaned_bytes);
        Usage {
            live_bytes,
            stored_bytes,
            dead_bytes,
            slack_bytes: uncleaned_bytes.saturating_sub(dead_bytes),
            available_bytes: regained_bytes.saturating_add_signed(space_bytes(after_removals)),
            ready_bytes: space_bytes(now).max(0) as u64,
        }
    }

    /// Carries out the pending frees that are due, and counts their space as free.
    pub(crate) fn reclaim(&self) {
        if self.context.pending_frees.remove_unneeded() {
            self.context.pool.measure_space();
        }
        *self.estimate.lock() = None;
    }

    /// Waits a few seconds for the reads that may still use a durably freed file. Says whether they
    /// have all ended.
    pub(crate) fn wait_for_readers(&self) -> bool {
        self.reclaim();
        let have_ended = || !self.context.pending_frees.is_waiting_for_readers();
        self.retry_as_reads_end(|| have_ended().then_some(()));
        have_ended()
    }

    /// Repeats a failed `attempt` for a few seconds, as long as reads keep freed files in place.
    fn retry_as_reads_end<T>(&self, attempt: impl Fn() -> Option<T>) -> Option<T> {
        let Context { pool, pending_frees, .. } = &*self.context;
        let is_threaded = pool.host().is_threaded();
        for _ in 0..READER_WAITS.0 {
            let outcome = attempt();
            if outcome.is_some() || !pending_frees.is_waiting_for_readers() || !is_threaded {
                return outcome;
            }
            thread::sleep(READER_WAITS.1);
            self.reclaim();
        }
        None
    }

    fn estimate(&self) -> Estimate {
        let known = *self.estimate.lock();
        known.unwrap_or_else(|| self.renew_estimate(self.dirty.backlog().unwritten))
    }

    fn measure(&self) -> Estimate {
        // Taken first, so that what is written meanwhile is counted twice rather than not at all.
        let unwritten = self.dirty.backlog().unwritten;
        self.context.pool.measure_space();
        self.renew_estimate(unwritten)
    }

    /// Goes by the free space as last measured, and so waits for no backend.
    fn renew_estimate(&self, unwritten: Span) -> Estimate {
        let estimate = self.estimate_of(self.context.pool.free_space(), unwritten);
        *self.estimate.lock() = Some(estimate);
        estimate
    }

    fn estimate_of(&self, free_space: FreeSpace, unwritten: Span) -> Estimate {
        let Context { pool, catalog, .. } = &*self.context;
        let free_space = free_space.leaving_for_replicas(&catalog.planned_replica_bytes());
        let (settings, measured_at) = (pool.settings(), pool.space_measured_at());
        let chunk = ChunkSize::of(settings.shape, Framing::of(pool), &free_space, pool);
        let inputs = (free_space, settings, chunk);
        let known = self.capacity.lock().take().filter(|last| last.0 == inputs);
        let capacity =
            known.map_or_else(|| Capacity::of(&inputs.0, settings, chunk), |last| last.1);
        *self.capacity.lock() = Some((inputs, capacity));
        Estimate { measured_at, unwritten, capacity }
    }
}
