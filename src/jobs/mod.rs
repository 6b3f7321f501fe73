//! A pool's background work: promote, demote, rebuild, restripe, scrub, clean, defragment, and
//! free deleted snapshots.
//!
//! A request only changes what the pool aims for, its settings and its backends' roles. A job then
//! makes one segment after another conform, each in an atomic step, so a half-migrated pool is
//! simply a valid pool and a job can stop anywhere.
//!
//! Each part imports only from those below it.
//!
//! ```text
//!  runner      picks each step; starts, records, ends and cancels jobs
//!  chores      what no job asks for: cleaning, sweeping, repairs, spares, schedules, the history
//!  report      status and events
//!  request     checks a request, and plans it or refuses it
//!  kinds       one file for each kind of job, and their list
//!  migration   the pass over the segments that most kinds share
//!  repair      missing columns, and the record of damage
//!  worker      how the work of any job is stepped
//!  measure     what a job's progress counts
//!  rows        what all jobs keep in the catalog
//!  maintenance the commands that set the scrub schedule and clear error counts
//!  membership  which backends can be counted on
//! ```

mod background;
mod kinds;
mod maintenance;
mod measure;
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
pub(crate) use maintenance::Maintenance;
pub(crate) use repair::{damage, for_each_damaged_file};
pub(crate) use report::{
    BackendState, BackendStatus, Condition, Ending, Event, JobStatus, Outcome, PoolState, Requests,
    SharedStatus, Status, Traffic, status,
};
pub(crate) use request::{
    Accepted, JobControl, Purpose, Rejection, Request, Selector, plan_request,
};
pub(crate) use rows::{HistoryEntry, JobId, unix_seconds};
pub(crate) use runner::{Runner, Step};

/// To background work, rows that contradict each other are damage like any other.
impl From<fs::Error> for Fault {
    fn from(error: fs::Error) -> Self {
        match error {
            fs::Error::Storage(fault) => fault,
            other => Self::damaged(format!("the tree of files ({other})")),
        }
    }
}
