//! The store's tables: every segment, how much of it is live, and the totals over all of them.
//!
//! Only `Segments`, `Live` and `BlockChecksums` are primary. The other tables are derived from them, so that
//! only a job ever has to read every segment's row.

use serde::{Deserialize, Serialize};

use crate::catalog::{Table, count};
use crate::code::Shape;
use crate::pool::MemberId;
use crate::store::base::{Address, Fixed64, Segment, SegmentRow};

/// Cleaning a segment that is fuller than this would gain less than it costs.
const CLEANABLE_PERCENT: u64 = 97;

pub(crate) struct Segments;
impl Table for Segments {
    const TAG: u8 = 1;
    const VERSION: u8 = 2;
    type Key = Address;
    type Value = SegmentRow;
}

/// The bytes of each segment that some row points to.
pub(crate) struct Live;
impl Table for Live {
    const TAG: u8 = 2;
    type Key = Address;
    type Value = u64;
}

/// The segments worth cleaning, by the percentage that is live. Only dead ones have 0.
pub(crate) struct Sparse;
impl Table for Sparse {
    const TAG: u8 = 3;
    type Key = (u64, Address);
    type Value = ();
}

/// Segments that are protected alike, by their encoded [`GroupKey`].
pub(crate) struct Groups;
impl Table for Groups {
    const TAG: u8 = 4;
    type Key = Vec<u8>;
    type Value = GroupSize;
}

/// The bytes of columns on each backend.
pub(crate) struct ColumnBytes;
impl Table for ColumnBytes {
    const TAG: u8 = 5;
    type Key = u64;
    type Value = u64;
}

pub(crate) struct PoolTotals;
impl Table for PoolTotals {
    const TAG: u8 = 6;
    type Key = ();
    type Value = Totals;
}

/// The checksums of consecutive blocks of a segment that is not sealed.
pub(crate) struct BlockChecksums;
impl Table for BlockChecksums {
    const TAG: u8 = 7;
    type Key = Address;
    type Value = Vec<Fixed64>;
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Totals {
    /// No segment has ever reached beyond this.
    pub(crate) end: Address,
    #[serde(deserialize_with = "count")]
    pub(crate) live_bytes: u64,
    #[serde(deserialize_with = "count")]
    pub(crate) cost_bytes: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupSize {
    #[serde(deserialize_with = "count")]
    pub(crate) segments: u64,
    #[serde(deserialize_with = "count")]
    pub(crate) data_bytes: u64,
}

/// What the segments of a group have in common.
#[derive(Serialize, Deserialize)]
pub(crate) struct GroupKey {
    pub(crate) shape: Shape,
    /// Sorted.
    pub(crate) members: Vec<MemberId>,
    pub(crate) sealed: bool,
}

impl GroupKey {
    pub(crate) fn of(segment: &Segment) -> Self {
        let mut members = segment.members();
        members.sort();
        Self { shape: segment.shape(), members, sealed: segment.is_sealed() }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("a group's key is plain data")
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

/// A segment's key in [`Sparse`], if it belongs there.
pub(crate) fn sparse_key(segment: &Segment, live_bytes: u64) -> Option<(u64, Address)> {
    let percent = live_bytes.saturating_mul(100).div_ceil(segment.cost_bytes());
    (percent <= CLEANABLE_PERCENT).then_some((percent, segment.start))
}
