//! Frees what deleted snapshots held.
//!
//! Its place is in the tree's own rows. What it leaves if it is cancelled is done as a chore.

use super::kind::{Priority, Spec};
use crate::jobs::rows::Progress;
use crate::jobs::worker::{Assignments, Context, StepResult, Worker};
use crate::pool::Fault;
use crate::store::Store;

pub(super) const SPEC: Spec = Spec {
    is_single: true,
    is_in_release_0_1: false,
    ..Spec::new("delete-snapshot", Priority::Free, || Box::new(DeleteSnapshot))
};

struct DeleteSnapshot;

impl Worker for DeleteSnapshot {
    fn estimate(&self, _: &Store, _: &Assignments) -> Result<u64, Fault> {
        Ok(0)
    }

    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let fs = context.fs;
        let before_bytes = fs.snapshot_bytes()?;
        let has_more =
            fs.keep_freeing_snapshots(fs.store().pool().limits().freeing_job_transactions)?;
        let left_bytes = fs.snapshot_bytes()?;
        progress.done_bytes += before_bytes.saturating_sub(left_bytes);
        // Other snapshots may hold some of it, so the end can come sooner.
        progress.total_bytes = progress.done_bytes.saturating_add(left_bytes);
        // It moves no data for a limit to apply to. One byte says that it has got further.
        Ok(if has_more { StepResult::Advanced(1) } else { StepResult::Finished })
    }
}
