//! Repairs the segments in which reads have met damage, and keeps from retrying in vain.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::history_recorder::Recorder;
use crate::jobs::membership::is_away;
use crate::jobs::repair::{damage, repair_segment};
use crate::pool::Fault;
use crate::store::{Address, Store};

/// How long a segment that a scrub could not repair is left alone, however often reads fail on it.
const HOPELESS_REST: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Suspects {
    /// Segments to scrub, by their start.
    queued: BTreeSet<Address>,
    /// Where to go on looking for recorded damage that a returned member may have healed.
    recheck_from: Option<Address>,
    /// Segments that could not be repaired or emptied, and when.
    hopeless: BTreeMap<Address, Duration>,
}

impl Suspects {
    /// Goes over all recorded damage again, since a backend that has returned may heal it.
    pub fn retry_all(&mut self) {
        self.recheck_from = Some(Address(0));
        self.hopeless.clear();
    }

    /// Notes that some bytes of the segment at `start` could not be read.
    pub fn note_unreadable(&mut self, start: Address, now: Duration) {
        self.queued.insert(start);
        self.hopeless.insert(start, now);
    }

    pub fn is_hopeless(&self, start: Address) -> bool {
        self.hopeless.contains_key(&start)
    }

    /// Scrubs one segment in which a read met damage, and returns how much data it holds.
    pub fn repair_next(
        &mut self,
        store: &Store,
        recorder: &mut Recorder,
    ) -> Result<Option<u64>, Fault> {
        let now = store.pool().host().uptime();
        let met = store.take_suspects().into_iter().map(|segment| segment.span().start);
        self.queued.extend(met.filter(|start| {
            self.hopeless.get(start).is_none_or(|&then| now >= then + HOPELESS_REST)
        }));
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
            store.segments(start, 1)?.pop().filter(|segment| segment.span().start == start);
        let Some(segment) = segment else {
            return Ok(Some(0));
        };
        let away = segment.members().into_iter().filter(|&member| is_away(store.pool(), member));
        if away.count() > segment.shape().parity() {
            return Ok(Some(0));
        }
        let findings = repair_segment(store, &segment)?;
        recorder.note_repaired(findings.repaired_blocks);
        if !findings.lost.is_empty() {
            self.hopeless.insert(start, now);
        }
        Ok(Some(segment.span().len))
    }
}
