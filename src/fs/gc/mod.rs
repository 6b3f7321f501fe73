//! Garbage collection: freeing the space of deleted files, and moving live bytes.
//!
//! `reclaim` deletes the files that have no name and are not among the `OpenInodes`, which leaves
//! dead bytes in their segments. The `Cleaner` picks such segments, and `relocate` moves their live
//! bytes out. `defragment` moves bytes in the same way, to make a file faster to read.

pub(super) mod backlog;
pub(super) mod cleaner;
pub(super) mod defragment;
pub(super) mod holds;
pub(super) mod open_inodes;
pub(super) mod recent_files;
pub(super) mod reclaim;
pub(super) mod relocate;
