//! How the runner drives the work of a job, whatever its kind.
//!
//! A worker holds nothing that must last. It may be dropped between any two steps, and a new one
//! goes on from the job's [`Progress`] and from what the catalog shows.

use super::measure::Measure;
use super::rows::{Departure, Progress};
use crate::fs::Filesystem;
use crate::pool::{Fault, MemberId};
use crate::store::Store;

pub(crate) trait Worker: Send {
    /// How much data there is to handle, to be shown until the first step.
    fn estimate(&self, store: &Store, assignments: &Assignments) -> Result<u64, Fault>;

    /// Does one bounded piece of the work, and leaves the pool valid.
    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault>;
}

/// What a step is given.
pub(crate) struct Context<'a> {
    pub fs: &'a Filesystem,
    pub assignments: Assignments,
    /// What the job's progress counts. The bytes of [`StepResult::Advanced`] are always data.
    pub measure: Measure,
    /// Whether earlier steps have emptied space that only a commit frees.
    pub has_uncommitted_work: bool,
    /// How many segments it may read whole.
    pub segments: usize,
}

/// What all the jobs together want of particular backends. Each honours the wishes of the others,
/// so that no segment is moved twice.
pub(crate) struct Assignments {
    pub departures: Vec<Departure>,
    /// The backends that were added to hold a further parity.
    pub parity_members: Vec<MemberId>,
}

/// What a step came to.
pub(crate) enum StepResult {
    /// It handled this much data, perhaps none, and has more to do.
    Advanced(u64),
    /// It did nothing, and wants the work so far committed first.
    NeedsCommit,
    Blocked(Obstacle),
    Finished,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    Absent(MemberId),
    OutOfSpace,
}
