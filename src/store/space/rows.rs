//! The store's tables: every segment, how much of it is live, and the totals over all of them.
//!
//! Only `Segments`, `Live` and `BlockChecksums` are primary. The other tables are derived from them, so that
//! only a job ever has to read every segment's row.

use serde::{Deserialize, Serialize};

use crate::catalog::{count, tables};
use crate::code::Shape;
use crate::pool::MemberId;
use crate::store::base::{Address, Fixed64, Segment, SegmentRow};

/// Cleaning a segment that is fuller than this would gain less than it costs.
const CLEANABLE_PERCENT: u64 = 97;

tables! {
    /// Every segment, by its start.
    Segments = 1, version 2: Address => SegmentRow;
    /// The bytes of each segment that some row points to.
    Live = 2: Address => u64;
    /// The segments worth cleaning, by the percentage that is live. Only dead ones have 0.
    Sparse = 3: (u64, Address) => ();
    /// Segments that are protected alike, by their encoded [`GroupKey`].
    Groups = 4: Vec<u8> => GroupSize;
    /// The bytes of columns on each backend.
    ColumnBytes = 5: u64 => u64;
    PoolTotals = 6: () => Totals;
    /// The checksums of consecutive blocks of a segment that is not sealed.
    BlockChecksums = 7: Address => Vec<Fixed64>;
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
