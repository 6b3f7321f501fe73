//! The store's tables: every segment, how much of it is live, and the totals over all of them.
//!
//! Only `Segments`, `Live`, `BlockChecksums` and `Frames` are primary. The other tables are derived from them, so that
//! only a job ever has to read every segment's row.

use serde::{Deserialize, Serialize};

use super::format_1;
use crate::catalog::{MAX_COUNT, count, tables};
use crate::code::Shape;
use crate::pool::MemberId;
use crate::store::base::{Address, Fixed64, Framing, Segment, SegmentRow};
use crate::store::frames::FrameRow;

/// Cleaning a segment that is fuller than this would gain less than it costs.
const CLEANABLE_PERCENT: u64 = 97;

tables! {
    /// Every segment, by its start.
    Segments = 1, version 2 from format_1::Segment: Address => SegmentRow;
    /// The bytes of each segment that some row points to.
    Live = 2, version 2 from u64: Address => LiveBytes;
    /// The segments worth cleaning, by the percentage that is live. Only dead ones have 0.
    Sparse = 3: (u64, Address) => ();
    /// Segments that are protected alike, by their encoded [`GroupKey`].
    Groups = 4: Vec<u8> => GroupSize;
    /// The bytes of columns on each backend.
    ColumnBytes = 5: u64 => u64;
    PoolTotals = 6, version 2 from format_1::Totals: () => Totals;
    /// The checksums of consecutive blocks of a segment that is not sealed.
    BlockChecksums = 7: Address => Vec<Fixed64>;
    /// The frame index, by the first address that each row covers.
    Frames = 9: Address => FrameRow;
}

/// An amount of data that rows point to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LiveBytes {
    #[serde(deserialize_with = "count")]
    pub(crate) bytes: u64,
    /// What it takes in stripes after compression, without parity.
    #[serde(deserialize_with = "count")]
    pub(crate) stored_bytes: u64,
}

impl LiveBytes {
    pub(crate) fn combine(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        let bytes = combine(self.bytes, other.bytes);
        Self { bytes, stored_bytes: combine(self.stored_bytes, other.stored_bytes) }
    }
}

/// Data that is stored as it is.
impl From<u64> for LiveBytes {
    fn from(bytes: u64) -> Self {
        Self { bytes: bytes.min(MAX_COUNT), stored_bytes: bytes.min(MAX_COUNT) }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Totals {
    /// No segment has ever reached beyond this.
    pub(crate) end: Address,
    pub(crate) live: LiveBytes,
    #[serde(deserialize_with = "count")]
    pub(crate) cost_bytes: u64,
}

impl From<format_1::Totals> for Totals {
    fn from(format_1::Totals { end, live_bytes, cost_bytes }: format_1::Totals) -> Self {
        Self { end, live: live_bytes.into(), cost_bytes }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupSize {
    #[serde(deserialize_with = "count")]
    pub(crate) segments: u64,
    #[serde(deserialize_with = "count")]
    pub(crate) data_bytes: u64,
}

/// What the segments of a group have in common.
pub(crate) struct GroupKey {
    pub(crate) shape: Shape,
    /// Sorted.
    pub(crate) members: Vec<MemberId>,
    pub(crate) sealed: bool,
    /// It is left out of the encoding if it is [`Framing::NONE`], as it always was in format 1.
    pub(crate) framing: Framing,
}

impl GroupKey {
    pub(crate) fn of(segment: &Segment) -> Self {
        let mut members = segment.members();
        members.sort();
        Self {
            shape: segment.shape(),
            members,
            sealed: segment.is_sealed(),
            framing: segment.framing(),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let head = (self.shape, &self.members, self.sealed);
        let encoded = match self.framing {
            Framing::NONE => postcard::to_stdvec(&head),
            framing => postcard::to_stdvec(&(head, framing)),
        };
        encoded.expect("a group's key is plain data")
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let ((shape, members, sealed), tail) = postcard::take_from_bytes(bytes).ok()?;
        let framing =
            if tail.is_empty() { Framing::NONE } else { postcard::from_bytes(tail).ok()? };
        Some(Self { shape, members, sealed, framing })
    }
}

/// A segment's key in [`Sparse`], if it belongs there.
pub(crate) fn sparse_key(segment: &Segment, live: LiveBytes) -> Option<(u64, Address)> {
    // A few addresses of a compressed frame may account for no stored byte, and still keep it alive.
    let stored_bytes = if live.bytes == 0 { 0 } else { live.stored_bytes.max(1) };
    let percent = stored_bytes.saturating_mul(100).div_ceil(segment.cost_bytes());
    (percent <= CLEANABLE_PERCENT).then_some((percent, segment.start))
}
