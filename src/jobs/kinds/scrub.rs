//! Verifies and repairs the labels and the catalog, and then each segment that ended before the
//! scrub began. The cursor is in the job's row, so a scrub resumes after a crash.

use crate::jobs::membership::total_column_bytes;
use crate::jobs::repair::damage;
use crate::jobs::rows::Progress;
use crate::jobs::worker::{Context, StepResult, Worker, commit_open_segment};
use crate::pool::Fault;
use crate::store::Address;

#[derive(Default)]
pub(super) struct Scrub {
    /// The address at which the scrub stops. `None` until the first step.
    end: Option<Address>,
}

impl Worker for Scrub {
    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let store = context.fs.store();
        let end = self.end.map_or_else(|| commit_open_segment(store), Ok)?;
        self.end = Some(end);
        let Some(cursor) = progress.scrubbed_to else {
            let bad = store.catalog().verify(true)?;
            progress.bad_blocks += bad.found;
            progress.repaired_blocks += bad.found - bad.beyond_repair;
            progress.total_bytes = total_column_bytes(store.pool());
            progress.scrubbed_to = Some(Address(0));
            return Ok(StepResult::Advanced(0));
        };
        let mut run = store.index().segments(cursor, context.segments)?;
        run.retain(|segment| segment.span().start < end);
        if run.is_empty() {
            return Ok(StepResult::Finished);
        }
        let outcomes = store.scrub_run(run.iter().map(|segment| &**segment), true)?;
        for (segment, findings) in run.iter().zip(outcomes) {
            let (span, findings) = (segment.span(), findings?);
            progress.bad_blocks += findings.bad_blocks;
            progress.repaired_blocks += findings.repaired_blocks;
            progress.met_damage |= !findings.lost.is_empty();
            damage::set(store, span.start, findings.lost)?;
            progress.done_bytes += context.measure.of(store, segment)?;
            progress.scrubbed_to = Some(span.end());
        }
        Ok(StepResult::Advanced(run.iter().map(|segment| segment.data_bytes()).sum()))
    }
}
