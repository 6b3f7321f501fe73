//! The segment cleaner: it frees the space of dead bytes by moving the live bytes out of their
//! segments.
//!
//! Bytes that survive until they are moved tend to live long, and new bytes tend to die soon. A
//! segment of either kind is cheaper to clean than a mixed segment. So cleaning runs in rounds that
//! write segments of their own, and each round frees enough space for a whole segment of new bytes.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::fs::{Error, Result};
use crate::pool::Fault;
use crate::store::{Address, Span, Store};

/// A segment that is fuller than this is cleaned only when a write depends on it.
const WORTHWHILE_LIVE_PERCENT: u64 = 90;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// No write is waiting for the space yet.
    Ahead,
    /// A write is waiting for the space.
    Now,
}

/// What a round of cleaning did.
#[derive(Default)]
pub(crate) struct CleaningRound {
    /// The start of each segment that it evacuated.
    pub cleaned: BTreeSet<Address>,
    /// The segments among those that remain, because some of their bytes cannot be read.
    pub unreadable: Vec<Address>,
    pub moved_bytes: u64,
    /// Whether it ended for lack of space to move bytes to.
    pub ran_out_of_space: bool,
}

#[derive(Default)]
pub(crate) struct Cleaner {
    /// Held by the thread that is making space, so that only one round runs at a time.
    round: Mutex<()>,
    /// How many more bytes applications may write during this round.
    allowance_bytes: AtomicU64,
}

impl Cleaner {
    pub fn lock(&self) -> MutexGuard<'_, ()> {
        self.round.lock()
    }

    /// Waits for the running round, if writing `bytes` would mix too much new data into its segments.
    pub fn throttle_writer(&self, bytes: u64) {
        let take = |allowed: u64| allowed.checked_sub(bytes);
        if self.round.is_locked()
            && self.allowance_bytes.fetch_update(Relaxed, Relaxed, take).is_err()
        {
            drop(self.lock());
        }
    }

    /// Cleans the best victims among the segments whose start `is_eligible`. `evacuate` moves the
    /// live bytes of a segment, and returns those it cannot read. The caller holds the lock.
    pub fn run_round(
        &self,
        store: &Store,
        need: Need,
        is_eligible: impl Fn(Address) -> bool,
        evacuate: impl Fn(Span) -> Result<Vec<Span>>,
    ) -> Result<CleaningRound> {
        let (mut round, wanted_bytes, mut gained_bytes) =
            (CleaningRound::default(), store.segment_bytes(), 0);
        self.allowance_bytes.store(wanted_bytes / 4, Relaxed);
        while gained_bytes < wanted_bytes
            && round.cleaned.len() < store.pool().limits().cleaning_round_segments
            && !round.ran_out_of_space
        {
            let is_first = round.cleaned.is_empty();
            let is_eligible = |start| !round.cleaned.contains(&start) && is_eligible(start);
            let segment = match store.best_victim(WORTHWHILE_LIVE_PERCENT, is_eligible)? {
                None if is_first && need == Need::Now => store.sparsest(is_eligible)?,
                found => found,
            };
            let Some(segment) = segment else { break };
            if is_first {
                store.commit()?;
                store.begin_segment();
            }
            let (span, live) = (segment.span(), store.index().live(&segment)?);
            let outcome = evacuate(span);
            store.commit()?;
            match outcome {
                Ok(unreadable) => {
                    round.unreadable.extend((!unreadable.is_empty()).then_some(span.start))
                }
                Err(Error::Storage(Fault::NoSpace)) => round.ran_out_of_space = true,
                Err(error) => return Err(error),
            }
            round.cleaned.insert(span.start);
            round.moved_bytes += live.stored_bytes;
            gained_bytes += segment.data_bytes().saturating_sub(live.stored_bytes);
        }
        if !round.cleaned.is_empty() {
            store.begin_segment();
        }
        Ok(round)
    }
}
