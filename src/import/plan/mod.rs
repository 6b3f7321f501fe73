//! What goes where and in which order, and whether it fits.
//!
//! The forecast runs the very schedule that the import follows, against a model of the disks in
//! place of their measurements. Nothing here changes a file.

mod directories;
mod disks;
mod forecast;
mod items;
mod lane;
mod merge;
mod schedule;

#[cfg(any(test, fuzzing))]
pub(super) use directories::Directories;
pub(super) use disks::Disks;
pub(crate) use forecast::Forecast;
pub(super) use items::{Item, Name};
pub(super) use lane::Task;
pub(super) use merge::Plan;
pub(super) use schedule::Schedule;
