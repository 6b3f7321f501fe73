//! An open tree: its parts, and how an operation starts a transaction or a read.

use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::base::snapshot_list::SnapshotList;
use super::base::summary::TableSummary;
use super::gc::backlog::Backlog;
use super::gc::cleaner::Cleaner;
use super::gc::open_inodes::{OpenCounts, OpenInodes};
use super::gc::recent_files::RecentFiles;
use super::tables::Inode;
use super::{FsTransaction, InodeId, Result};
use crate::backend::Limits;
use crate::catalog::{AsOf, Catalog, View};
use crate::pool::Fault;
use crate::store::Store;

/// The tree of files in a pool, addressed by inode.
///
/// All methods may be called from many threads at once. A change is visible when its call
/// returns, and durable after the next [`sync`](Self::sync). Permissions are stored but not
/// enforced: on a mount that is the kernel's job. [Flags](crate::fs::FileFlags) are enforced.
pub struct Filesystem {
    pub(super) store: Arc<Store>,
    pub(super) summary: TableSummary,
    /// Changed only within the transaction that changes its rows.
    pub(super) snapshots: RwLock<SnapshotList>,
    pub(super) open_inodes: OpenInodes,
    pub(super) backlog: Backlog,
    pub(super) cleaner: Cleaner,
    pub(crate) recent_files: RecentFiles,
    /// Set once the filesystem is mounted.
    page_cache: OnceLock<Box<dyn PageCache>>,
}

/// The kernel's page cache. A store into a shared mapping reaches the pool only when the kernel
/// writes its page back, yet programs can read it at once.
pub(crate) trait PageCache: Send + Sync {
    /// Returns once all earlier changes to the selected files have been written or refused.
    fn write_back(&self, is_selected: &dyn Fn(InodeId) -> bool);
}

impl Filesystem {
    /// Opens the tree in `store`: creates the root of a new pool, finishes a rollback, and takes
    /// the first step of the [`Backlog`].
    pub(crate) fn open(store: Arc<Store>) -> Result<Arc<Self>> {
        let summary = TableSummary::load(store.catalog().as_ref())?;
        let filesystem = Self {
            snapshots: RwLock::new(SnapshotList::load(&store)?),
            open_inodes: OpenInodes::default(),
            backlog: Backlog::default(),
            cleaner: Cleaner::default(),
            recent_files: RecentFiles::default(),
            page_cache: OnceLock::new(),
            summary,
            store,
        };
        filesystem.backlog.restart(filesystem.summary.next_inode());
        if filesystem.summary.next_inode() == InodeId::ROOT {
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

    /// Takes one step at deleting the orphans, open or not, makes everything durable and releases
    /// the backends.
    pub(crate) fn close(&self) -> Result<()> {
        let open_inodes = self.open_inodes.replace(OpenCounts::default());
        self.backlog.restart(self.summary.next_inode());
        self.reclaim_backlog();
        // The pool may be opened again under its mount, whose files are then still open.
        self.open_inodes.replace(open_inodes);
        Ok(self.store.close()?)
    }

    /// Registers the page cache of the mount. A filesystem is mounted only once.
    pub(crate) fn attach_page_cache(&self, cache: Box<dyn PageCache>) {
        self.page_cache.get_or_init(|| cache);
    }

    /// Has the kernel write back the dirty mapped pages of the selected files. This waits for
    /// writes, so no lock of the filesystem may be held.
    pub(crate) fn write_back_mapped_pages(&self, is_selected: impl Fn(InodeId) -> bool) {
        // A page whose write is refused is lost, whereas the kernel would keep it a while longer.
        if let Some(cache) = self.page_cache.get().filter(|_| self.store.pool().is_writable()) {
            cache.write_back(&is_selected);
        }
    }

    /// Gives a transaction to `change`. Call [`admit`](Self::admit) or another admission function first.
    ///
    /// Other calls go on while it waits for a row to be read from a disk, and it may then have to run
    /// again. So it must change nothing outside the transaction before it has applied that.
    pub(super) fn transact<'a, T>(
        &'a self,
        mut change: impl FnMut(FsTransaction<'a>) -> Result<T>,
    ) -> Result<T> {
        self.transact_unchecked(|mut txn| {
            if self.is_rolling_back() {
                let awaits_space = self.rollback_awaits_space();
                return Err(if awaits_space { Fault::NoSpace } else { Fault::ReadOnly }.into());
            }
            txn.may_be_refused = true;
            change(txn)
        })
    }

    /// Like [`transact`](Self::transact), for a change to an inode.
    pub(super) fn transact_on<'a, T>(
        &'a self,
        id: InodeId,
        mut change: impl FnMut(FsTransaction<'a>, Inode) -> Result<T>,
    ) -> Result<T> {
        self.transact(|txn| Inode::load(&txn, id).and_then(|inode| change(txn, inode)))
    }

    /// Like [`transact`](Self::transact), but neither a full catalog nor an unfinished rollback stops it.
    pub(super) fn transact_unchecked<'a, T>(
        &'a self,
        mut change: impl FnMut(FsTransaction<'a>) -> Result<T>,
    ) -> Result<T> {
        let Self { store, snapshots, summary, .. } = self;
        let begin = |attempt| FsTransaction::begin(store, snapshots, summary, attempt);
        self.catalog().restartable(|attempt| change(begin(attempt)?))
    }

    /// Gives `read` a view of the inode's tree, live or a snapshot, and the inode's number in the rows.
    /// Like a [transaction](Self::transact), it may have to run again.
    pub(super) fn with_view_of<T>(
        &self,
        id: InodeId,
        mut read: impl FnMut(&AsOf<View<'_>>, InodeId) -> Result<T>,
    ) -> Result<T> {
        self.catalog().with_view(|rows| {
            let (number, live_id) = self.snapshots.read().locate(id)?;
            read(&AsOf { rows, number }, live_id)
        })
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
}
