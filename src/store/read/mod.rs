//! File bytes on their way from memory or from segments to whoever asked.
//!
//! ```text
//! Reader --> dirty data, or Cache --> Loader --> Fetch --> StripePlan: which blocks to read
//!    |                        ^         ^          +-----> ColumnRead: one request to a backend
//!    +------> ReadAhead ------+---------+          +-----> Checksums: what each must sum to
//! ```
//!
//! No block from a backend is handed out or cached before it is verified. Reading changes nothing
//! on the backends: damage is only noted in [`Suspects`].

mod blocks;
mod cache;
mod checksums;
mod column_read;
mod condition;
mod fetch;
mod loader;
mod read_ahead;
mod reader;
mod streams;
mod stripe_plan;
mod suspects;

pub(crate) use cache::CacheStats;
pub(crate) use checksums::Checksums;
pub(crate) use column_read::Place;
pub(crate) use condition::{Condition, Urgency};
pub(crate) use fetch::Fetch;
pub(crate) use loader::Loader;
pub(crate) use read_ahead::ReadAhead;
pub(crate) use reader::{Located, Reader};
pub(crate) use suspects::Suspects;
