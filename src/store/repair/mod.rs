//! Verifies stored segments, and repairs or rewrites their columns.
//!
//! - Nothing here keeps state between calls. A segment that is worked on has stopped growing, and
//!   its files are pinned.
//! - No step leaves a segment less protected: a row changes only after the files that it refers to
//!   are synced.

mod audit;
mod batches;
mod inventory;
mod rebuild;
mod rewrite_columns;
mod salvage;
mod scrub;
mod seal;
mod sweep;
mod verify_frames;

pub(crate) use batches::RUN_SEGMENTS;
pub(crate) use rewrite_columns::ColumnAssignment;
pub(crate) use salvage::SalvagedStore;
pub(crate) use scrub::ScrubFindings;
