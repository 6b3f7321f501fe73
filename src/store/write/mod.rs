//! The write path: from a transaction to a segment.
//!
//! ```text
//! Reservations --> DataTransaction --> DirtyData --> Writer --> SegmentWriter --> OpenSegment
//!                                                      |
//!                                                      +--> an inline write in the log
//! ```
//!
//! Bytes that arrive in order get their address at once. Other writes are delayed, and get their
//! addresses later, file by file. Bytes leave memory only once the catalog has the segment that
//! holds them.

mod chunk;
mod chunk_queue;
mod delayed;
mod dirty;
mod flusher;
mod inline;
mod open_segment;
mod reservation;
mod segment_writer;
mod stripes;
mod transaction;
mod writer;

pub(crate) use chunk::Chunk;
pub(crate) use chunk_queue::DataSource;
pub(crate) use delayed::{FilePosition, MAX_RUN_BYTES};
pub(crate) use dirty::DirtyData;
pub(crate) use inline::{recount_inline_writes, salvage_inline_writes};
pub(crate) use reservation::{Reservation, Reservations, Usage};
pub(crate) use segment_writer::FlushGoal;
pub(crate) use transaction::DataTransaction;
pub(crate) use writer::Writer;
