//! Segments and stripes: file bytes from the moment they are written until they are freed.
//!
//! - Bytes are appended to one address space and never change. An address is not used twice while
//!   a pool is open, so nothing that is cached by address goes stale.
//! - Bytes stay in memory until their columns are synced. Only then is their segment recorded in
//!   the catalog, and only after that is any row that points to them logged, unless the same log
//!   record carries the bytes as an inline write.
//! - A column file is removed once no committed row refers to it and no reader can still be using
//!   it.
//!
//! Each of these imports only from those below it:
//!
//! ```text
//! repair   scrub, rebuild and move columns, seal, find leaks, audit
//! commit   the order of a commit
//! facade   Store: joins the parts, and admits changes
//! read     locate, cache, read ahead, fetch and reconstruct blocks
//! write    reservations, transactions, dirty data, the open segment, delayed and inline writes
//! space    which segments there are, what is live, what is free, what may be freed
//! frames   compressing and encrypting chunks, and the index of the frames
//! base     addresses, stripes, segments and their files; no state
//! ```
//!
//! # Lock order
//!
//! 1. The catalog's commit
//! 2. The state of the `Writer`
//! 3. The catalog's gate
//! 4. The removal and update locks of `PendingFrees`, then its queue; or the reserved bytes
//! 5. The catalog's layers, the totals or the dirty data
//!
//! The store's other locks are leaves.

mod base;
mod commit;
mod facade;
mod frames;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod read;
mod repair;
mod space;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use base::{Address, Framing, Segment, Span, merge_spans, push_joined};
pub(crate) use facade::Store;
pub(crate) use read::{Bytes, CacheStats, Located};
pub(crate) use repair::{ColumnAssignment, RUN_SEGMENTS, SalvagedStore, ScrubFindings};
pub(crate) use space::{Group, Tier, cleaner_bytes};
pub(crate) use write::{DataTransaction, FilePosition, MAX_RUN_BYTES, Reservation, Usage};
