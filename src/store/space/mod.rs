//! Which segments there are, how much of each is live, and how much more can be written.
//!
//! - [`SegmentIndex`] reads the store's rows, and only [`Accounting`] changes them.
//! - An [`Estimate`] says how much fits in the backends' free space.
//! - `PendingFrees` keeps freed column files until no reader and no crash can need them.

mod accounting;
mod context;
mod estimate;
mod format_1;
mod frame_index;
mod index;
mod live_changes;
mod pending_frees;
pub(crate) mod rows;
mod suspects;
mod update;

pub(crate) use accounting::Accounting;
pub(crate) use context::Context;
pub(crate) use estimate::{
    Capacity, ChunkSize, Estimate, Tier, cleaner_bytes, segment_bytes, usable_space,
};
pub(crate) use frame_index::Location;
pub(crate) use index::{Group, SegmentIndex};
pub(crate) use live_changes::LiveChanges;
pub(crate) use pending_frees::Pin;
