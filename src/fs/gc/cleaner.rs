//! Freeing the room of dead bytes, by moving the live ones out of their segments.
//!
//! Bytes that have lasted until they are moved tend to last on, and fresh ones to die soon. A
//! segment of either kind is cheaper to clean than a mixed one. So cleaning is done in rounds that
//! write segments of their own, and each makes room for a whole segment of fresh bytes.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use crate::fs::{Error, Filesystem, Result};
use crate::pool::Fault;
use crate::store::Address;

/// A segment that is fuller than this is cleaned only when a write depends on it.
const WORTHWHILE_LIVE_PERCENT: u64 = 90;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// Nobody waits for the room yet.
    Ahead,
    Now,
}

/// What a round of cleaning did.
#[derive(Default)]
pub(crate) struct Round {
    /// The segments that it went through, by their start.
    pub cleaned: BTreeSet<Address>,
    /// Those of them that stay for bytes that cannot be read.
    pub unreadable: Vec<Address>,
    pub moved_bytes: u64,
    /// Whether it ended for lack of room to move bytes to.
    pub has_run_out: bool,
}

impl Filesystem {
    /// Does a round of cleaning that nobody waits for, among the segments that start where
    /// `is_eligible`.
    pub(crate) fn clean_ahead(&self, is_eligible: impl Fn(Address) -> bool) -> Result<Round> {
        let _cleaning = self.cleaning.lock();
        self.clean(Need::Ahead, is_eligible)
    }

    /// Waits for a round that is under way, if `bytes` more would mix too much into it.
    pub(in crate::fs) fn keep_out_of_round(&self, bytes: u64) {
        let take = |allowed: u64| allowed.checked_sub(bytes);
        if self.cleaning.is_locked()
            && self.allowance_bytes.fetch_update(Relaxed, Relaxed, take).is_err()
        {
            drop(self.cleaning.lock());
        }
    }

    /// The caller holds `cleaning`.
    pub(in crate::fs) fn clean(
        &self,
        need: Need,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<Round> {
        let (mut round, wanted_bytes, mut gained_bytes) =
            (Round::default(), self.store.segment_bytes(), 0);
        self.allowance_bytes.store(wanted_bytes / 4, Relaxed);
        while gained_bytes < wanted_bytes
            && round.cleaned.len() < self.limits().cleaning_round_segments
            && !round.has_run_out
        {
            let is_first = round.cleaned.is_empty();
            let is_eligible = |start| !round.cleaned.contains(&start) && is_eligible(start);
            let segment = match self.store.best_victim(WORTHWHILE_LIVE_PERCENT, is_eligible)? {
                None if is_first && need == Need::Now => self.store.sparsest(is_eligible)?,
                found => found,
            };
            let Some(segment) = segment else { break };
            if is_first {
                self.store.commit()?;
                self.store.begin_segment();
            }
            let (span, live_bytes) = (segment.span(), self.store.live_bytes(&segment)?);
            let outcome = self.evacuate(span);
            self.store.commit()?;
            match outcome {
                Ok(unreadable) => {
                    round.unreadable.extend((!unreadable.is_empty()).then_some(span.start))
                }
                Err(Error::Storage(Fault::NoSpace)) => round.has_run_out = true,
                Err(error) => return Err(error),
            }
            round.cleaned.insert(span.start);
            round.moved_bytes += live_bytes;
            gained_bytes += span.len.saturating_sub(live_bytes);
        }
        if !round.cleaned.is_empty() {
            self.store.begin_segment();
        }
        Ok(round)
    }
}
