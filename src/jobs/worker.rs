//! The interface between the runner and the work of a job, whatever its kind.
//!
//! A worker holds no state that must persist. It may be dropped between any two steps, and a new
//! worker resumes from the job's [`Progress`] and from the catalog.

use super::measure::Measure;
use super::rows::{Departure, Progress};
use crate::fs::Filesystem;
use crate::pool::{Fault, MemberId};
use crate::store::Store;

pub(crate) trait Worker: Send {
    /// The data bytes to handle, which `status` shows until the first step.
    fn estimate(&self, _: &Store, _: &Assignments) -> Result<u64, Fault> {
        Ok(0)
    }

    /// Does one bounded piece of the work, and leaves the pool valid.
    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault>;
}

/// The inputs of a step.
pub(crate) struct Context<'a> {
    pub fs: &'a Filesystem,
    pub assignments: Assignments,
    /// The unit of the job's progress. The bytes of [`StepResult::Advanced`] are always data bytes.
    pub measure: Measure,
    /// Whether earlier steps have emptied space that only a commit frees.
    pub has_uncommitted_work: bool,
    /// How many whole segments the step may read.
    pub segments: usize,
}

/// The roles that all queued jobs have given to particular backends. Each job honours those of the
/// other jobs, so that no segment is moved twice.
pub(crate) struct Assignments {
    pub departures: Vec<Departure>,
    /// The backends that were added to hold a further parity.
    pub parity_members: Vec<MemberId>,
}

pub(crate) enum StepResult {
    /// The step handled this many data bytes, perhaps none, and more work remains.
    Advanced(u64),
    /// The step did nothing, and needs the work so far to be committed first.
    NeedsCommit,
    Blocked(Obstacle),
    Finished,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    Absent(MemberId),
    OutOfSpace,
}
