//! Changing the tree while snapshots keep showing it as it was.
//!
//! The first change to a row after the newest snapshot saves a version of that row. For an existing
//! extent, `shares::preserve` does so beforehand, since its bytes have to stay too. All other
//! versions are saved here, as the transaction ends.

use std::cell::OnceCell;
use std::ops::{Deref, DerefMut};

use parking_lot::{RwLock, RwLockReadGuard};

use super::snapshot_list::SnapshotList;
use super::summary::TableSummary;
use super::tables::{Extents, Flags, ShareTotals, TREE_TAGS};
use crate::catalog::{Attempt, RowKey, Rows, Source, Table, Version};
use crate::fs::{Edit, FileFlags, InodeId, Result, Timestamp};
use crate::pool::Fault;
use crate::store::{self, Store};

/// Excludes all views and other transactions. If it is dropped, nothing has happened.
pub(crate) struct FsTransaction<'a> {
    inner: store::DataTransaction<'a>,
    /// Its catalog shows the rows without this transaction's changes.
    store: &'a Store,
    snapshots: &'a RwLock<SnapshotList>,
    pub summary: &'a TableSummary,
    now: OnceCell<Timestamp>,
    /// The extents that it has split off others. Snapshots show them as if they had always existed.
    pub split_off: Vec<RowKey>,
    /// The newest snapshot's number, and the first inode that was created after that snapshot.
    newest: Option<(u64, InodeId)>,
    /// Whether it fails if the catalog has no space for its rows.
    pub may_be_refused: bool,
    /// Whether it adds rows for which no space has been reserved.
    pub needs_space: bool,
    /// To be added to the [`ShareTotals`].
    pub share_growth: [i64; 2],
}

impl<'a> FsTransaction<'a> {
    pub fn begin(
        store: &'a Store,
        snapshots: &'a RwLock<SnapshotList>,
        summary: &'a TableSummary,
        attempt: Attempt,
    ) -> Result<Self> {
        let inner = store.begin_attempt(attempt)?;
        let newest = snapshots.read().newest();
        Ok(Self {
            inner,
            store,
            snapshots,
            summary,
            now: OnceCell::new(),
            split_off: Vec::new(),
            newest,
            may_be_refused: false,
            needs_space: false,
            share_growth: [0; 2],
        })
    }

    /// The time of the change, which is the same for all the inodes that it touches.
    pub fn now(&self) -> Timestamp {
        *self.now.get_or_init(|| self.store.pool().host().now().into())
    }

    pub fn flags(&self, id: InodeId) -> Result<FileFlags> {
        Ok(self.summary.flags.get(self, &id)?.unwrap_or_default())
    }

    /// Fails if the inode's flags forbid `edit`. The kernel does not enforce flags on a FUSE mount,
    /// so every change to a file calls this. Moving bytes between segments changes no file.
    pub fn permit(&self, id: InodeId, edit: Edit) -> Result<()> {
        self.flags(id)?.permit(edit)
    }

    pub fn set_flags(&mut self, id: InodeId, flags: FileFlags) -> Result<()> {
        if flags != FileFlags::NONE {
            self.summary.flags.mark_used();
            self.put::<Flags>(&id, &flags);
        } else if self.flags(id)? != FileFlags::NONE {
            self.delete::<Flags>(&id);
        }
        Ok(())
    }

    pub fn snapshots(&self) -> RwLockReadGuard<'a, SnapshotList> {
        self.snapshots.read()
    }

    /// The number of the newest snapshot, if that snapshot still shows the live row.
    pub fn snapshot_needing_version(&self, key: &RowKey) -> Result<Option<u64>> {
        let is_old =
            |&(_, first_new_inode): &(u64, InodeId)| key.first_part() < Some(first_new_inode);
        let Some((number, _)) = self.newest.filter(is_old) else {
            return Ok(None);
        };
        Ok(Version::find(self, key, number)?.is_none().then_some(number))
    }

    /// Like [`Self::snapshot_needing_version`], but no snapshot shows an extent that this
    /// transaction has created.
    pub fn snapshot_needing_extent_version(&self, key: (InodeId, u64)) -> Result<Option<u64>> {
        if self.newest.is_none() {
            return Ok(None);
        }
        let row = RowKey::of::<Extents>(&key);
        match self.snapshot_needing_version(&row)? {
            Some(number) if self.split_off.contains(&row) => Ok(Some(number)),
            Some(number) => Ok(self.store.catalog().get::<Extents>(&key)?.map(|_| number)),
            None => Ok(None),
        }
    }

    pub fn save_version(&mut self, version: Version) {
        self.needs_space |= version.value.is_some();
        version.put(self.inner.rows());
    }

    /// Makes the changes visible, or fails and has changed nothing.
    pub fn apply(self) -> Result<()> {
        self.prepare().map(store::DataTransaction::apply)
    }

    /// Like [`apply`](Self::apply), and also updates the list of snapshots before any other
    /// transaction or view can start.
    pub fn apply_with(self, update: impl FnOnce(&mut SnapshotList)) -> Result<()> {
        let (snapshots, txn) = (self.snapshots, self.prepare()?);
        update(&mut snapshots.write());
        txn.apply();
        Ok(())
    }

    /// Does the part of [`apply`](Self::apply) that can fail.
    pub fn prepare(mut self) -> Result<store::DataTransaction<'a>> {
        if self.newest.is_some() {
            self.save_versions()?;
        }
        let row_bytes = self.inner.rows().put_bytes();
        // Readers are waiting, so rows beyond what was admitted get their space from the next commit.
        if self.needs_space && self.may_be_refused && !self.store.catalog().could_grow_by(row_bytes)
        {
            return Err(Fault::NoSpace.into());
        }
        if self.share_growth != [0; 2] {
            self.summary.share_totals.mark_used();
            let totals = self.get::<ShareTotals>(&())?.unwrap_or_default();
            match [0, 1].map(|at| totals[at].saturating_add_signed(self.share_growth[at])) {
                [0, 0] => self.delete::<ShareTotals>(&()),
                totals => self.put::<ShareTotals>(&(), &totals),
            }
        }
        self.inner.rows().keep_gate()?;
        Ok(self.inner)
    }

    fn save_versions(&mut self) -> Result<()> {
        for key in self.inner.rows().changed_keys(&TREE_TAGS) {
            let Some(number) = self.snapshot_needing_version(&key)? else { continue };
            let value = key.read(self.store.catalog().as_ref())?;
            // An extent that changed without a version has only been split, or been given aliases.
            let has_same_bytes = key.tag() == Some(Extents::TAG)
                && (value.is_some() || self.split_off.contains(&key));
            if !has_same_bytes && value != key.read(self)? {
                self.save_version(Version { key, number, value });
            }
        }
        Ok(())
    }
}

impl<'a> Deref for FsTransaction<'a> {
    type Target = store::DataTransaction<'a>;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

impl DerefMut for FsTransaction<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.inner
    }
}

impl Rows for FsTransaction<'_> {
    fn source(&self) -> Source<'_> {
        self.inner.source()
    }
}
