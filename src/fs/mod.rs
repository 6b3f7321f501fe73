//! Inodes, directories, extents, extended attributes and snapshots, as rows of the catalog.
//!
//! [`Filesystem`] has all the operations. They keep these invariants:
//!
//! - Every transaction leaves a valid tree, because any of them may be the last before a crash.
//! - A transaction touches a bounded number of rows. Longer work is recorded in the catalog, runs
//!   in steps, and is resumed in the background when the pool is next opened.
//! - Inode numbers, directory cookies and addresses are never reused.
//! - Reading changes no row, and memory does not grow with the number of files.

// Lock order:
//
// 1. The round of the `Cleaner`
// 2. A transaction or a view of the catalog
// 3. `OpenInodes` or the `SnapshotList`
// 4. The `Backlog`, `RecentFiles`, or the last uses of snapshots

mod audit;
mod base;
mod data;
mod filesystem;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod gc;
mod namespace;
mod salvage;
mod snapshots;
mod space;
#[cfg(test)]
mod tests;

pub use base::error::Error;
use base::error::Result;
pub(crate) use base::flags::Edit;
pub use base::flags::FileFlags;
pub use base::inode::{Attributes, InodeId, Kind};
pub use base::snapshot_list::Snapshot;
use base::tables;
pub(crate) use base::timestamp::Timestamp;
use base::transaction::FsTransaction;
pub(crate) use data::owners::{Owner, OwnerSearch};
pub use data::write::MAX_FILE_BYTES;
pub use filesystem::Filesystem;
pub(crate) use filesystem::PageCache;
#[cfg(any(test, fuzzing))]
pub(crate) use fuzzing::parse_row;
pub(crate) use gc::defragment::Tolerance;
pub(crate) use gc::recent_files::FileUse;
pub(crate) use namespace::acl;
pub use namespace::attributes::{Changes, SetTime};
pub use namespace::create::{Creator, Node};
pub use namespace::directory::{DirectoryEntry, MAX_LINKS, MAX_NAME_BYTES};
pub(crate) use namespace::directory::{INVALID_NAME, is_plain_name};
pub use namespace::rename::RenameMode;
pub use namespace::xattr::XattrMode;
pub(crate) use namespace::xattr::{ACCESS_ACL, CAPABILITIES, is_internal_xattr, is_xfs_acl};
pub(crate) use salvage::{Loss, salvage};
pub use snapshots::{Change, Difference, Schedule};
pub(crate) use snapshots::{
    Forecast, Origin, Sharing, is_in_a_snapshot, is_under_control_directory,
};
pub use space::Capacity;
