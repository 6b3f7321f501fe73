//! What a healthy pool keeps on its backends, and what that costs in space, I/O and memory.

mod backend_needs;
mod basics;
mod catalog_replicas;
mod compression;
pub(crate) mod copies;
mod io_costs;
mod memory;
mod privacy;
