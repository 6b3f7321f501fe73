//! Changing the tree while snapshots go on showing it as it was.
//!
//! The first change to a row after the newest snapshot leaves a version of it. For an extent that was
//! there, `shares::keep` does so beforehand, since its bytes have to stay too. For all else it is done
//! here, as the transaction ends.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{RwLock, RwLockReadGuard};

use super::snapshot_list::SnapshotList;
use super::summary::OptionalTable;
use super::tables::{Extents, ShareTotals, TREE_TAGS};
use crate::catalog::{Catalog, RowKey, Rows, Source, Table, Version};
use crate::fs::{Filesystem, InodeId, Result};
use crate::pool::Fault;
use crate::store;

/// What a catalog that is not cramped has room for in any case.
pub(crate) const FEW_ROW_BYTES: u64 = 8 << 10;

/// Excludes all views and other transactions. If it is dropped, nothing has happened.
pub(crate) struct Transaction<'a> {
    inner: store::Transaction<'a>,
    /// The rows without its changes.
    before: &'a Catalog,
    snapshots: &'a RwLock<SnapshotList>,
    share_totals: &'a OptionalTable<ShareTotals>,
    /// The extents that it has split off others. Snapshots show them as if they had been there before.
    split_off: Vec<RowKey>,
    /// The newest snapshot's number, and the first inode that was made after it.
    newest: Option<(u64, InodeId)>,
    /// Whether the catalog was last found to have no room. `None` if that is not to stop it.
    was_low_on_space: Option<bool>,
    /// Whether it adds rows that nothing has reserved room for.
    pub needs_space: bool,
    /// To be added to the [`ShareTotals`].
    pub share_growth: [i64; 2],
}

impl Filesystem {
    /// Call [`admit`](Self::admit) or one of its kin first.
    pub(in crate::fs) fn begin(&self) -> Result<Transaction<'_>> {
        let txn = self.begin_regardless()?;
        if self.is_rolling_back() {
            let awaits_space = self.rollback_awaits_space();
            return Err(if awaits_space { Fault::NoSpace } else { Fault::ReadOnly }.into());
        }
        Ok(Transaction { was_low_on_space: Some(self.was_low_on_space.load(Relaxed)), ..txn })
    }

    /// Begins a transaction that neither a full catalog nor an unfinished rollback stops.
    pub(in crate::fs) fn begin_regardless(&self) -> Result<Transaction<'_>> {
        let inner = self.store.begin()?;
        let (before, newest) = (self.catalog(), self.snapshots.read().newest());
        Ok(Transaction {
            inner,
            before,
            snapshots: &self.snapshots,
            share_totals: &self.share_totals,
            split_off: Vec::new(),
            newest,
            was_low_on_space: None,
            needs_space: false,
            share_growth: [0; 2],
        })
    }
}

impl<'a> Transaction<'a> {
    pub fn snapshots(&self) -> RwLockReadGuard<'a, SnapshotList> {
        self.snapshots.read()
    }

    pub fn note_split_off(&mut self, extent: RowKey) {
        self.split_off.push(extent);
    }

    /// The number of the newest snapshot, if that shows the row as it was before this transaction.
    pub fn snapshot_needing_version(&self, key: &RowKey) -> Result<Option<u64>> {
        let is_old = |&(_, first_later): &(u64, InodeId)| key.first_part() < Some(first_later);
        let Some((number, _)) = self.newest.filter(is_old) else {
            return Ok(None);
        };
        Ok(Version::find(self, key, number)?.is_none().then_some(number))
    }

    /// The same for an extent, which it cannot show if this transaction has made it.
    pub fn snapshot_needing_extent_version(&self, key: (InodeId, u64)) -> Result<Option<u64>> {
        if self.newest.is_none() {
            return Ok(None);
        }
        let row = RowKey::of::<Extents>(&key);
        match self.snapshot_needing_version(&row)? {
            Some(number) if self.split_off.contains(&row) => Ok(Some(number)),
            Some(number) => Ok(self.before.get::<Extents>(&key)?.map(|_| number)),
            None => Ok(None),
        }
    }

    pub fn keep(&mut self, version: Version) {
        self.needs_space |= version.value.is_some();
        version.put(self.inner.rows());
    }

    /// Makes the changes visible, or fails and has changed nothing.
    pub fn apply(self) -> Result<()> {
        self.prepare().map(store::Transaction::apply)
    }

    /// Does all of applying that can fail.
    pub fn prepare(mut self) -> Result<store::Transaction<'a>> {
        if self.newest.is_some() {
            self.keep_changed_rows()?;
        }
        let row_bytes = self.inner.rows().put_bytes();
        let is_in_doubt = self.was_low_on_space.is_some_and(|was| was || row_bytes > FEW_ROW_BYTES);
        if self.needs_space && is_in_doubt && !self.before.has_space_for(row_bytes) {
            return Err(Fault::NoSpace.into());
        }
        if self.share_growth != [0; 2] {
            self.share_totals.mark_used();
            let totals = self.get::<ShareTotals>(&())?.unwrap_or_default();
            match [0, 1].map(|at| totals[at].saturating_add_signed(self.share_growth[at])) {
                [0, 0] => self.delete::<ShareTotals>(&()),
                totals => self.put::<ShareTotals>(&(), &totals),
            }
        }
        Ok(self.inner)
    }

    fn keep_changed_rows(&mut self) -> Result<()> {
        for key in self.inner.rows().changed_keys(&TREE_TAGS) {
            let Some(number) = self.snapshot_needing_version(&key)? else { continue };
            let value = key.read(self.before)?;
            // An extent that has not been kept has only been split, or given aliases for its bytes.
            let has_same_bytes = key.tag() == Some(Extents::TAG)
                && (value.is_some() || self.split_off.contains(&key));
            if !has_same_bytes && value != key.read(self)? {
                self.keep(Version { key, number, value });
            }
        }
        Ok(())
    }
}

impl<'a> Deref for Transaction<'a> {
    type Target = store::Transaction<'a>;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

impl DerefMut for Transaction<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.inner
    }
}

impl Rows for Transaction<'_> {
    fn source(&self) -> Source<'_> {
        self.inner.source()
    }
}
