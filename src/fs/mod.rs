//! Inodes, directories, extents, extended attributes and snapshots, as rows of the catalog.
//!
//! Invariants:
//! - Every transaction leaves a valid tree, because any one may be the last before a crash.
//! - A transaction touches a bounded number of rows. Longer work is listed in the catalog, goes
//!   on in steps, and is resumed in the background when the pool is next opened.
//! - Inode numbers, directory cookies and addresses are never reused.
//! - Reading changes no row, and memory does not grow with the number of files.
//!
//! Lock order: `cleaning`, then a transaction or view, then `holds`, `recent` or `snapshots`.

mod audit;
mod base;
mod data;
mod filesystem;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod gc;
mod namespace;
mod page_cache;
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
pub(crate) use data::owners::{Owner, OwnerSearch};
pub use data::write::MAX_FILE_BYTES;
pub use filesystem::Filesystem;
#[cfg(any(test, fuzzing))]
pub(crate) use fuzzing::parse_row;
use gc::cleaner as clean;
pub(crate) use gc::defragment::Tolerance;
pub(crate) use gc::recent::Use;
pub use namespace::attributes::{Changes, SetTime};
pub(crate) use namespace::copying::{for_another_group, is_internal_xattr, is_xfs_acl};
pub use namespace::create::{Creator, Node};
pub(crate) use namespace::directory::INVALID_NAME;
pub use namespace::directory::{DirectoryEntry, MAX_LINKS, MAX_NAME_BYTES};
pub use namespace::rename::RenameMode;
pub use namespace::xattr::XattrMode;
pub(crate) use namespace::xattr::{ACCESS_ACL, CAPABILITIES};
pub(crate) use page_cache::PageCache;
pub(crate) use salvage::{Loss, salvage};
pub use snapshots::{Change, Difference, Schedule};
pub(crate) use snapshots::{Origin, Sharing, is_in_a_snapshot, is_under_control_directory};
pub use space::Capacity;
