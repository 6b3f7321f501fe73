//! Runs jobs and background tasks, one bounded step at a time, and keeps the jobs' rows up to date.
//!
//! The `scheduler` picks each step of the [`Runner`], and the `executor` takes a job to its end.
//! The `queue` holds the unfinished jobs, each a `job` in memory and a `record` in the catalog.

mod erase_plaintext;
mod executor;
mod format_1;
mod job;
mod queue;
mod record;
mod scheduler;
mod throttle;

pub(crate) use scheduler::{Runner, Step};
