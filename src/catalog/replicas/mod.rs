//! Which backends hold a replica of the catalog, and how a backend gets or loses one.
//!
//! The `policy` chooses the backends, `resyncs` copy the pages, and the `set` carries the choice out.

mod policy;
mod resyncs;
mod set;

pub(super) use set::ReplicaSet;
