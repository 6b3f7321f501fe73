//! The directory that an import fills, its pool, and what the import keeps there until it is done.

mod journal;
mod pool;
pub(super) mod widening;
mod workspace;

pub(super) use journal::FinalAttributes;
pub(crate) use journal::Journal;
pub(super) use pool::{Destination, Digests};
pub(super) use workspace::{Workspace, create_private_directory};
