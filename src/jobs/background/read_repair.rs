//! Repairs the segments in which reads have found damage.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::history_recorder::HistoryRecorder;
use crate::backend::{Backoff, RetryTimer};
use crate::jobs::membership::is_unreadable;
use crate::jobs::repair::damage;
use crate::pool::Fault;
use crate::store::{Address, Store};

/// How long a segment that could not be repaired is left alone, however many reads fail on it.
const BACKOFF: Backoff = Backoff::fixed(Duration::from_secs(60));

#[derive(Default)]
pub(crate) struct ReadRepair {
    /// Segments to scrub, by their start.
    queued: BTreeSet<Address>,
    /// The cursor of the pass over the recorded damage that follows the return of a backend.
    recheck_from: Option<Address>,
    /// Segments that could not be repaired or emptied. The cleaner skips them.
    unrepairable: BTreeMap<Address, RetryTimer>,
}

impl ReadRepair {
    /// Retries all recorded damage, since a backend that has returned may make it repairable.
    pub fn retry_all(&mut self) {
        self.recheck_from = Some(Address(0));
        self.unrepairable.clear();
    }

    /// Notes that some bytes of the segment at `start` could not be read.
    pub fn note_unreadable(&mut self, start: Address, now: Duration) {
        self.queued.insert(start);
        self.unrepairable.entry(start).or_default().back_off(now, BACKOFF);
    }

    pub fn is_unrepairable(&self, start: Address) -> bool {
        self.unrepairable.contains_key(&start)
    }

    /// Scrubs one queued segment, and returns its data bytes.
    pub fn repair_next(
        &mut self,
        store: &Store,
        recorder: &mut HistoryRecorder,
    ) -> Result<Option<u64>, Fault> {
        let now = store.pool().host().uptime();
        let reported = store.take_suspects().into_iter().map(|segment| segment.span().start);
        let is_due =
            |start: &Address| self.unrepairable.get(start).is_none_or(|retry| retry.is_due(now));
        self.queued.extend(reported.filter(is_due));
        if let Some(from) = self.recheck_from.take()
            && let Some((start, _)) = damage::next(store, from)?
        {
            self.queued.insert(start);
            self.recheck_from = Some(Address(start.0 + 1));
        }
        let Some(start) = self.queued.pop_first() else {
            return Ok(None);
        };
        let segment =
            store.index().segments(start, 1)?.pop().filter(|segment| segment.span().start == start);
        let Some(segment) = segment else {
            return Ok(Some(0));
        };
        let unreadable =
            segment.members().into_iter().filter(|&member| is_unreadable(store.pool(), member));
        if unreadable.count() > segment.shape().parity() {
            return Ok(Some(0));
        }
        let findings = damage::repair_segment(store, &segment)?;
        recorder.repaired_blocks += findings.repaired_blocks;
        if !findings.lost.is_empty() {
            self.unrepairable.entry(start).or_default().back_off(now, BACKOFF);
        }
        Ok(Some(segment.data_bytes()))
    }
}
