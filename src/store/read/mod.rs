//! The read path: from memory or from segments to the caller.
//!
//! ```text
//! Reader --> dirty data, or Cache --> Fetch --> StripePlan: which blocks to read
//!    |                                 ^  +---> ColumnRead: one request to a backend
//!    +------> read-ahead --------------+  +---> Checksums: to verify each block
//! ```
//!
//! No block from a backend is returned or cached before it is verified. Reading changes nothing on
//! the backends: damage is only noted among the suspects.

mod bytes;
mod cache;
mod checksums;
mod column_read;
mod fetch;
mod read_ahead;
mod reader;
mod streams;
mod stripe_plan;
mod verified_blocks;

pub(crate) use bytes::Bytes;
pub(crate) use cache::CacheStats;
pub(crate) use column_read::{BlockId, ColumnState, ReadPriority};
pub(crate) use fetch::Fetch;
pub(crate) use reader::{Located, Reader};
