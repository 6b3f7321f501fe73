//! A pool's background work: promote, demote, rebuild, restripe, scrub, clean, defragment, and
//! free deleted snapshots.
//!
//! A request only changes the pool's target: its settings and its backends' roles. A job then makes
//! one segment after another conform, each in an atomic step, so a half-migrated pool is a valid
//! pool and a job can stop anywhere.
//!
//! Each part imports only from those below it.
//!
//! ```text
//!  runner      picks each step; starts, records, ends and cancels jobs
//!  background  tasks without a job: cleaning, read repair, spares, timers, the history
//!  report      status and events
//!  request     checks a request, and plans it or rejects it
//!  kinds       the list of job kinds, and the workers that are not migrations
//!  migration   the pass over the segments that most kinds share
//!  repair      the inventory of missing columns, and the record of damage
//!  worker      the interface between the runner and a job's work, and the unit of its progress
//!  rows        what jobs and background tasks keep in the catalog
//!  membership  which backends are present
//! ```

mod background;
mod kinds;
mod membership;
mod migration;
mod repair;
mod report;
mod request;
mod rows;
mod runner;
mod worker;

use crate::fs;
use crate::pool::Fault;

pub(crate) use background::BackgroundOptions;
pub(crate) use kinds::JobKind;
pub(crate) use repair::{damage, for_each_damaged_file};
pub(crate) use report::{
    BackendState, BackendStatus, DataHealth, EncryptionState, Event, IoStats, JobEnding,
    JobOutcome, JobStatus, KeyKind, KeySlotStatus, LabelStatus, PoolState, RequestStats,
    SharedStatus, Status, status,
};
pub(crate) use request::{
    Accepted, BackendSelector, FramingChange, JobControl, Maintenance, Purpose, Rejection, Request,
    SnapshotSelection, plan_request,
};
pub(crate) use rows::{HistoryEntry, JobId, unix_seconds};
pub(crate) use runner::{Runner, Step};

/// Background work treats rows that contradict each other like any other damage.
impl From<fs::Error> for Fault {
    fn from(error: fs::Error) -> Self {
        match error {
            fs::Error::Storage(fault) => fault,
            other => Self::damaged(format!("the directory tree ({other})")),
        }
    }
}
