//! Finds and rebuilds the columns that backends have lost, and records what is beyond repair.
//!
//! Jobs and background tasks share this, so that damage is recorded whichever of them finds it.

pub(crate) mod damage;
mod damaged_files;
mod inventory;
mod missing_columns;

pub(crate) use damaged_files::{FirstDamagedFiles, for_each_damaged_file};
pub(crate) use inventory::{Inventory, ScrubNeed};
pub(crate) use missing_columns::{DegradedSegment, InventorySummary};
