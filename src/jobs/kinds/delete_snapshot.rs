//! Frees the space of deleted snapshots.
//!
//! The snapshots' own rows record what is left to do. If the job is cancelled, a background task
//! finishes the work.

use crate::jobs::rows::Progress;
use crate::jobs::worker::{Context, StepResult, Worker};
use crate::pool::Fault;

pub(super) struct DeleteSnapshot;

impl Worker for DeleteSnapshot {
    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let fs = context.fs;
        let before_bytes = fs.snapshot_bytes()?;
        let has_more =
            fs.keep_freeing_snapshots(fs.store().pool().limits().freeing_job_transactions)?;
        let left_bytes = fs.snapshot_bytes()?;
        progress.done_bytes += before_bytes.saturating_sub(left_bytes);
        // Other snapshots may share some of these bytes, so the job can end sooner.
        progress.total_bytes = progress.done_bytes.saturating_add(left_bytes);
        // No data moves for the rate limit to apply to. One byte signals progress.
        Ok(if has_more { StepResult::Advanced(1) } else { StepResult::Finished })
    }
}
