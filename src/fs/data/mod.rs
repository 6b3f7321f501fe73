//! The contents of regular files: reading, writing and copying them.
//!
//! Each operation finds the `Overlap` of its range with the file's `extents`, and makes all its
//! changes through that. Bytes that copies or snapshots have in common are owned by `shares`.

pub(super) mod copy;
pub(super) mod extents;
pub(super) mod overlap;
pub(super) mod owners;
pub(super) mod read;
pub(super) mod read_back;
pub(super) mod shares;
pub(super) mod split;
pub(super) mod write;
