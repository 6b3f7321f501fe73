//! The read path: from memory or from segments to the caller.
//!
//! ```text
//! Reader --> dirty data, or Cache --> Loader --> Fetch --> StripePlan: which blocks to read
//!    |                        ^         ^          +-----> ColumnRead: one request to a backend
//!    +------> ReadAhead ------+---------+          +-----> Checksums: to verify each block
//! ```
//!
//! No block from a backend is returned or cached before it is verified. Reading changes nothing on
//! the backends: damage is only noted in [`Suspects`].

mod blocks;
mod cache;
mod checksums;
mod column_read;
mod fetch;
mod loader;
mod read_ahead;
mod reader;
mod streams;
mod stripe_plan;
mod suspects;

pub(crate) use cache::CacheStats;
pub(crate) use checksums::Checksums;
pub(crate) use column_read::{BlockId, ColumnState, ReadPriority};
pub(crate) use fetch::Fetch;
pub(crate) use loader::Loader;
pub(crate) use read_ahead::ReadAhead;
pub(crate) use reader::{Located, Reader};
pub(crate) use suspects::Suspects;
