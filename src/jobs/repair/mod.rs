//! Finding what backends have lost, writing it anew, and recording what is beyond repair.
//!
//! Jobs and chores share these, so that damage is on record whoever meets it.

pub(crate) mod damage;
mod damaged_files;
mod inventory;
mod missing_columns;
mod segment;

pub(crate) use damaged_files::{FirstDamagedFiles, for_each_damaged_file};
pub(crate) use inventory::{Inventory, ScrubNeed};
pub(crate) use missing_columns::{Gap, Shortages};
pub(crate) use segment::repair_segment;
