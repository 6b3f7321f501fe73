//! Names and limits that are part of the on-disk format.

/// The directory of a backend that holds its copy of the catalog.
pub(crate) const CATALOG_DIRECTORY: &str = "catalog";
/// The most backends that one pool can have.
pub(crate) const MAX_MEMBERS: usize = 64;
