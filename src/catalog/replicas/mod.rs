//! Which backends hold a copy of the catalog, and how one comes to.
//!
//! The `policy` says who should. `resyncs` are the copies being made, and `footprints` say how
//! much of each backend its copy takes.

mod footprints;
mod policy;
mod resyncs;

pub(super) use footprints::Footprints;
pub(super) use policy::{Candidate, Fit, Plan};
pub(super) use resyncs::Resyncs;
