//! Verifies and repairs everything: labels and catalog first, then each segment that ended before
//! the scrub began. Its cursor is in its row, so it goes on from there after a crash.

use super::spec::{Finish, Priority, Spec};
use crate::jobs::repair::damage;
use crate::jobs::rows::{Progress, unix_seconds};
use crate::jobs::worker::{Assignments, Context, StepResult, Worker};
use crate::pool::Fault;
use crate::store::{Address, Store};

pub(super) const SPEC: Spec = Spec {
    is_single: true,
    on_finish: note_scrubbed,
    ..Spec::new("scrub", Priority::Verify, || Box::new(Scrub { end: None }))
};

struct Scrub {
    /// Where it stops. `None` until the first step.
    end: Option<Address>,
}

impl Scrub {
    fn end(&mut self, store: &Store) -> Result<Address, Fault> {
        if let Some(end) = self.end {
            return Ok(end);
        }
        let end = store.end_segment()?;
        store.commit()?;
        Ok(*self.end.insert(end))
    }
}

impl Worker for Scrub {
    fn estimate(&self, store: &Store, _: &Assignments) -> Result<u64, Fault> {
        Ok(store.usage().live_bytes)
    }

    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let store = context.fs.store();
        let end = self.end(store)?;
        let Some(cursor) = progress.scrubbed_to else {
            let bad = store.catalog().verify(true)?;
            progress.bad_blocks += bad.found;
            progress.repaired_blocks += bad.found - bad.beyond_repair;
            progress.total_bytes = store.groups()?.iter().map(|group| group.data_bytes).sum();
            progress.scrubbed_to = Some(Address(0));
            return Ok(StepResult::Advanced(0));
        };
        let mut run = store.segments(cursor, context.segments)?;
        run.retain(|segment| segment.span().start < end);
        if run.is_empty() {
            return Ok(StepResult::Finished);
        }
        let before_bytes = progress.done_bytes;
        let outcomes = store.scrub_run(run.iter().map(|segment| &**segment), true)?;
        for (span, findings) in run.iter().map(|segment| segment.span()).zip(outcomes) {
            let findings = findings?;
            progress.bad_blocks += findings.bad_blocks;
            progress.repaired_blocks += findings.repaired_blocks;
            progress.met_damage |= !findings.lost.is_empty();
            damage::set(store, span.start, findings.lost)?;
            progress.done_bytes += span.len;
            progress.scrubbed_to = Some(span.end());
        }
        Ok(StepResult::Advanced(progress.done_bytes - before_bytes))
    }
}

fn note_scrubbed(finish: Finish) -> Result<(), Fault> {
    let pool = finish.store.pool();
    finish.controls.last_scrub = Some(unix_seconds(pool.host().now()));
    finish.inventory.scrub_finished(pool);
    Ok(())
}
