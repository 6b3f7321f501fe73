//! Verifies stored segments, and repairs or rewrites their columns.
//!
//! - Nothing here keeps state between calls. A segment that is worked on has stopped growing, and
//!   the caller has pinned its files.
//! - No step leaves a segment less protected: a row changes only after the files that it refers to
//!   are synced.

mod audit;
mod batches;
mod inventory;
mod rebuild;
mod repairer;
mod rewrite_columns;
mod salvage;
mod scrub;
mod seal;
mod sweep;

pub(crate) use audit::audit;
pub(crate) use batches::{Outcomes, RUN_SEGMENTS};
pub(crate) use inventory::{SegmentInventory, take_inventory};
pub(crate) use repairer::Repairer;
pub(crate) use rewrite_columns::ColumnAssignment;
pub(crate) use salvage::SalvagedStore;
pub(crate) use scrub::ScrubFindings;
pub(crate) use sweep::sweep;
