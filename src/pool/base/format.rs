//! Names and limits that are part of the on-disk format.

/// The directory of a backend that holds its catalog replica.
pub(crate) const CATALOG_DIRECTORY: &str = "catalog";
/// The most backends that one pool can have, not counting those that are leaving.
pub(crate) const MAX_MEMBERS: usize = 64;
/// The most members that a label lists, so that every backend can be replaced at the same time.
pub(crate) const MAX_MEMBER_ENTRIES: usize = 2 * MAX_MEMBERS;
