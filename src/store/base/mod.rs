//! The types that all parts of the store share: addresses, stripes, segments and their files.
//!
//! Nothing here has state or a lock.

mod address;
mod checksum;
pub(crate) mod checksum_table;
pub(crate) mod column;
mod segment;
mod stripe;

pub(crate) use address::{Address, Span, merge_spans, push_joined};
pub(crate) use checksum::{ZERO_BLOCK, block_checksum};
pub(crate) use segment::{
    CHECKSUMS_PER_PAGE, Column, Fixed64, Framing, MAX_RUNS, PlacedStripe, Run, Segment, SegmentRow,
};
pub(crate) use stripe::Stripe;
