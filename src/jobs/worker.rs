//! The interface between the runner and the work of a job, whatever its kind.
//!
//! A worker holds no state that must persist. It may be dropped between any two steps, and a new
//! worker resumes from the job's [`Progress`] and from the catalog.

use super::membership::total_column_bytes;
use super::rows::{Departure, Progress};
use crate::fs::Filesystem;
use crate::pool::{Fault, MemberId};
use crate::store::{Address, Segment, Store};

pub(crate) trait Worker: Send {
    /// The data bytes to handle, which `status` shows until the first step.
    fn estimate(&self, _: &Store, _: &Assignments) -> Result<u64, Fault> {
        Ok(0)
    }

    /// Does one bounded piece of the work, and leaves the pool valid.
    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault>;
}

/// Makes all data so far part of durable segments, and returns the address at which they end.
pub(crate) fn commit_open_segment(store: &Store) -> Result<Address, Fault> {
    let end = store.writer.end_segment()?;
    store.commit().map(|()| end)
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

/// The unit of a job's progress: the same bytes that the reply to its request gave as the total.
/// Data is counted after compression.
#[derive(Clone, Copy)]
pub(crate) enum Measure {
    /// The data in segments, live or dead, without parity.
    Data,
    /// The data that files and snapshots hold.
    LiveData,
    /// Data and parity on all backends.
    AllColumns,
    /// Data and parity on one backend.
    ColumnsOn(MemberId),
}

impl Measure {
    /// The progress that `segment` stands for. Call this before the segment is changed.
    pub fn of(self, store: &Store, segment: &Segment) -> Result<u64, Fault> {
        let column_bytes = |only: Option<MemberId>| {
            let columns = segment.members().into_iter().enumerate();
            let counted = columns.filter(|(_, member)| only.is_none_or(|only| only == *member));
            counted.map(|(column, _)| segment.column_bytes(column)).sum()
        };
        Ok(match self {
            Self::Data => segment.data_bytes(),
            Self::LiveData => store.index().live(segment)?.stored_bytes,
            Self::AllColumns => column_bytes(None),
            Self::ColumnsOn(member) => column_bytes(Some(member)),
        })
    }

    /// The work that remains for a job whose remaining segments hold `data_bytes`.
    pub fn remaining(self, store: &Store, data_bytes: u64) -> u64 {
        match self {
            Self::Data => data_bytes,
            Self::LiveData => data_bytes.min(store.usage().stored_bytes),
            Self::AllColumns => total_column_bytes(store.pool()),
            Self::ColumnsOn(member) => {
                store.pool().member(member).map_or(0, |member| member.used_bytes())
            }
        }
    }
}
