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

mod acl;
mod attributes;
mod audit;
mod backlog;
mod clean;
mod copy;
mod copying;
mod create;
mod defragment;
mod directory;
mod error;
mod evacuate;
mod extents;
mod file;
mod filesystem;
mod flags;
mod holds;
mod in_use;
mod inode;
mod located;
mod optional_table;
mod overlap;
mod owners;
mod page_cache;
#[cfg(any(test, fuzzing))]
mod parsing;
mod protection;
mod read_ahead;
mod read_back;
mod recent;
mod reclaim;
mod relocate;
mod rename;
mod salvage;
mod shares;
mod snapshots;
mod space;
mod split;
mod tables;
#[cfg(test)]
mod tests;
mod timestamp;
mod transaction;
mod xattr;

pub use attributes::{Changes, SetTime};
pub(crate) use copying::{for_another_group, is_internal_xattr, is_xfs_acl};
pub use create::{Creator, Node};
pub(crate) use defragment::Tolerance;
pub(crate) use directory::INVALID_NAME;
pub use directory::{DirectoryEntry, MAX_LINKS, MAX_NAME_BYTES};
pub use error::Error;
use error::Result;
pub use file::MAX_FILE_BYTES;
pub use filesystem::Filesystem;
pub(crate) use flags::Edit;
pub use flags::FileFlags;
pub use inode::{Attributes, InodeId, Kind};
pub(crate) use owners::{Owner, OwnerSearch};
pub(crate) use page_cache::PageCache;
#[cfg(any(test, fuzzing))]
pub(crate) use parsing::parse_row;
pub(crate) use recent::Use;
pub use rename::RenameMode;
pub(crate) use salvage::{Loss, salvage};
pub use snapshots::{Change, Difference, Schedule, Snapshot};
pub(crate) use snapshots::{Origin, Sharing, is_in_a_snapshot, is_under_control_directory};
pub use space::Capacity;
pub use xattr::XattrMode;
pub(crate) use xattr::{ACCESS_ACL, CAPABILITIES};
