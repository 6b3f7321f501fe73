//! What goes where and in which order, and whether it fits.
//!
//! The forecast runs the same schedule as the import, against a model of the disks in place of
//! their measurements. Nothing here changes a file.

mod directories;
mod files;
mod forecast;
mod merge;
mod queue;
mod schedule;

#[cfg(any(test, fuzzing))]
pub(super) use directories::Directories;
pub(crate) use forecast::{Forecast, forecast};
pub(super) use merge::ImportPlan;
pub(super) use queue::FileTask;
pub(super) use schedule::Schedule;
