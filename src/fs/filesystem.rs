//! An open tree, and the state that its operations share.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use super::base::snapshot_list::SnapshotList;
use super::base::summary::OptionalTable;
use super::base::tables::{Flags, InodeFloor, Inodes, ShareTotals};
use super::base::timestamp::Timestamp;
use super::gc::open_inodes::Holds;
use super::gc::recent::Recent;
use super::{InodeId, PageCache, Result};
use crate::backend::Limits;
use crate::catalog::{Catalog, Rows};
use crate::store::Store;

/// The tree of files in a pool, addressed by inode.
///
/// All methods may be called from many threads at once. A change is visible when its call
/// returns, and durable after the next [`sync`](Self::sync). Permissions are stored but not
/// enforced: on a mount that is the kernel's job. [Flags](super::FileFlags) are enforced.
pub struct Filesystem {
    pub(super) store: Arc<Store>,
    pub(super) next_inode: AtomicU64,
    pub(super) flags: OptionalTable<Flags>,
    pub(super) share_totals: OptionalTable<ShareTotals>,
    /// Whether the catalog had no room when that was last tried for.
    pub(super) was_low_on_space: AtomicBool,
    /// Guards what is known of the inodes in use.
    pub(super) holds: Mutex<Holds>,
    /// Held by whoever cleans segments to make room.
    pub(super) cleaning: Mutex<()>,
    /// How much more may be written during this round of cleaning.
    pub(super) allowance_bytes: AtomicU64,
    pub(super) recent: Mutex<Recent>,
    /// Changed only within the transaction that changes its rows.
    pub(super) snapshots: RwLock<SnapshotList>,
    /// Set once the filesystem is mounted.
    pub(super) page_cache: OnceLock<Box<dyn PageCache>>,
}

impl Filesystem {
    /// Opens the tree in `store`: makes the root of a fresh pool, finishes a rollback, and takes
    /// the first step of the deletions that a crash cut short.
    /// [`reclaim_backlog`](Self::reclaim_backlog) goes on.
    pub(crate) fn open(store: Arc<Store>) -> Result<Arc<Self>> {
        let next_inode = first_unused_inode(store.catalog().as_ref())?;
        let snapshots = RwLock::new(SnapshotList::load(&store)?);
        let filesystem = Self {
            flags: OptionalTable::load(store.catalog().as_ref()),
            share_totals: OptionalTable::load(store.catalog().as_ref()),
            store,
            next_inode: AtomicU64::new(next_inode.0),
            was_low_on_space: false.into(),
            holds: Mutex::new(Holds::with_backlog_before(next_inode)),
            cleaning: Mutex::default(),
            allowance_bytes: AtomicU64::new(0),
            recent: Mutex::default(),
            snapshots,
            page_cache: OnceLock::new(),
        };
        if next_inode == InodeId::ROOT {
            filesystem.create_root()?;
        }
        if filesystem.store.pool().is_writable() {
            filesystem.finish_rollback_if_possible()?;
        }
        filesystem.reclaim_backlog();
        Ok(Arc::new(filesystem))
    }

    /// Makes every change so far durable, on as many backends as the pool's parity asks for.
    pub fn sync(&self) -> Result<()> {
        Ok(self.store.sync()?)
    }

    /// Takes one step at freeing the files that have no name, makes everything durable and releases
    /// the backends.
    pub(crate) fn close(&self) -> Result<()> {
        let unheld = Holds::with_backlog_before(self.next_inode_id());
        let holds = std::mem::replace(&mut *self.holds.lock(), unheld);
        self.reclaim_backlog();
        // The pool may be opened again under its mount, whose files are then still open.
        *self.holds.lock() = holds;
        Ok(self.store.close()?)
    }

    /// Registers the page cache of the mount. A filesystem is mounted only once.
    pub(crate) fn attach_page_cache(&self, cache: Box<dyn PageCache>) {
        self.page_cache.get_or_init(|| cache);
    }

    /// Takes in what programs have stored through mappings of the selected files. That waits for
    /// writes, so no lock of the filesystem may be held.
    pub(crate) fn collect_mapped_stores(&self, is_selected: impl Fn(InodeId) -> bool) {
        // Stores that are refused are lost, whereas the kernel would keep them a while longer.
        if let Some(cache) = self.page_cache.get().filter(|_| self.store.pool().is_writable()) {
            cache.write_back(&is_selected);
        }
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub(super) fn catalog(&self) -> &Catalog {
        self.store.catalog()
    }

    pub(super) fn limits(&self) -> &Limits {
        self.store.pool().limits()
    }

    /// The number that the next inode will get. All that there have been are below it.
    pub(super) fn next_inode_id(&self) -> InodeId {
        InodeId(self.next_inode.load(Ordering::Relaxed))
    }

    pub(super) fn now(&self) -> Timestamp {
        self.store.pool().host().now().into()
    }
}

/// The lowest number above that of every inode, present or deleted.
fn first_unused_inode(rows: &impl Rows) -> Result<InodeId> {
    let floor = rows.get::<InodeFloor>(&())?.unwrap_or(InodeId::ROOT);
    let last = rows.last::<Inodes>(..)?;
    Ok(last.map_or(floor, |(id, _)| floor.max(InodeId(id.0.saturating_add(1)))))
}
