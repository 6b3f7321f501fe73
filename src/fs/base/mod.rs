//! What all operations build on: the tables, the types in their rows, and the transaction that
//! changes them. Nothing here imports from the other folders.

pub(super) mod error;
pub(super) mod flags;
pub(super) mod inode;
pub(super) mod snapshot_list;
pub(super) mod summary;
pub(super) mod tables;
pub(super) mod timestamp;
pub(super) mod transaction;
