//! Inodes, directories, extents and extended attributes, as rows of the catalog.
//!
//! Invariants:
//! - Every transaction leaves a valid tree, because any one may be the last before a crash.
//! - A transaction touches a bounded number of rows. Longer work is listed in the catalog, goes
//!   on in steps, and is resumed when the pool is next opened.
//! - Inode numbers, directory cookies and addresses are never reused.
//! - Reading writes nothing, and memory does not grow with the number of files.
//!
//! Lock order: `cleaning`, then a transaction or view, then `holds`.

mod acl;
mod attributes;
mod audit;
mod create;
mod directory;
mod error;
mod evacuate;
mod extents;
mod file;
mod reclaim;
mod rename;
mod space;
mod tables;
#[cfg(test)]
mod tests;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

pub use attributes::{Attributes, Changes, InodeId, Kind, SetTime};
pub use create::{Creator, Node};
pub use directory::{DirectoryEntry, MAX_LINKS, MAX_NAME_BYTES};
pub use error::Error;
pub use file::MAX_FILE_BYTES;
pub use rename::RenameMode;
pub use space::Capacity;
pub(crate) use xattr::ACCESS_ACL;
pub use xattr::XattrMode;

use crate::catalog::Catalog;
use crate::store::Store;
use reclaim::Holds;
use tables::Timestamp;

type Result<T, E = Error> = std::result::Result<T, E>;

/// The tree of files in a pool, addressed by inode.
///
/// All methods may be called from many threads at once. A change is visible when its call
/// returns, and durable after the next [`sync`](Self::sync). Permissions are stored but not
/// enforced: on a mount that is the kernel's job.
pub struct Filesystem {
    store: Arc<Store>,
    next_inode: AtomicU64,
    /// Guards what is known of the inodes in use.
    holds: Mutex<Holds>,
    /// Held by the one writer that cleans segments to make room.
    cleaning: Mutex<()>,
}

impl Filesystem {
    /// Opens the tree in `store`: makes the root of a fresh pool, and finishes the deletions that
    /// a crash cut short.
    pub(crate) fn open(store: Arc<Store>) -> Result<Arc<Self>> {
        let next_inode = create::first_unused_inode(store.catalog().as_ref())?;
        let filesystem = Self {
            store,
            next_inode: AtomicU64::new(next_inode.0),
            holds: Mutex::default(),
            cleaning: Mutex::default(),
        };
        if next_inode == InodeId::ROOT {
            filesystem.create_root()?;
        }
        filesystem.reclaim_leftovers();
        Ok(Arc::new(filesystem))
    }

    /// Makes every change so far durable, on as many backends as the pool's parity asks for.
    pub fn sync(&self) -> Result<()> {
        Ok(self.store.sync()?)
    }

    /// Frees the files that have no name, makes everything durable and releases the backends.
    pub(crate) fn close(&self) -> Result<()> {
        *self.holds.lock() = Holds::default();
        self.reclaim_leftovers();
        Ok(self.store.close()?)
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    fn catalog(&self) -> &Catalog {
        self.store.catalog()
    }

    fn now(&self) -> Timestamp {
        self.store.pool().host().now().into()
    }
}
