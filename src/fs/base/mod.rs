pub(super) mod error;
pub(super) mod flags;
pub(super) mod inode;
pub(super) mod snapshot_list;
pub(super) mod summary;
pub(super) mod tables;
pub(super) mod timestamp;
pub(super) mod transaction;
