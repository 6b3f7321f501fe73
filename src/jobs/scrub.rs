//! The scrub job: labels and catalog first, then each segment that ended before the scrub began.

use super::damage;
use super::ledger::Tally;
use super::migration::Progress;
use crate::pool::Fault;
use crate::store::{Address, Findings, Segment, Store};

pub(super) struct Scrub {
    end: Address,
}

impl Scrub {
    pub fn begin(store: &Store) -> Result<Self, Fault> {
        let end = store.end_segment()?;
        store.commit()?;
        Ok(Self { end })
    }

    pub fn step(&self, store: &Store, tally: &mut Tally) -> Result<Progress, Fault> {
        let Some(cursor) = tally.scrubbed_to else {
            let bad = store.catalog().verify(true)?;
            tally.bad_blocks += bad;
            tally.repaired_blocks += bad;
            tally.total_bytes = store.census()?.iter().map(|cohort| cohort.data_bytes).sum();
            tally.scrubbed_to = Some(Address(0));
            return Ok(Progress::Advanced(0));
        };
        let next = store.segments(cursor, 1)?.pop();
        let Some(segment) = next.filter(|segment| segment.span().start < self.end) else {
            return Ok(Progress::Finished);
        };
        let findings = repair(store, &segment)?;
        tally.bad_blocks += findings.bad_blocks;
        tally.repaired_blocks += findings.repaired_blocks;
        tally.met_damage |= !findings.lost.is_empty();
        tally.done_bytes += segment.span().len;
        tally.scrubbed_to = Some(segment.span().end());
        Ok(Progress::Advanced(segment.span().len))
    }
}

/// Repairs what can be repaired in `segment`, and records what cannot.
pub(super) fn repair(store: &Store, segment: &Segment) -> Result<Findings, Fault> {
    let findings = store.scrub(segment, true)?;
    damage::set(store, segment.span().start, findings.lost.clone())?;
    Ok(findings)
}
