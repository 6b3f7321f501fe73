//! Deleting a snapshot. Its name goes at once, and in steps the versions that it alone showed.
//!
//! No step needs room: each removes more rows than it writes.

use std::ffi::OsStr;

use super::list::VersionWalk;
use crate::catalog::{RowKey, Rows, Version};
use crate::fs::extents::Extent;
use crate::fs::tables::{BATCH_ROWS, DeletedSnapshots, Extents, Snapshots};
use crate::fs::transaction::Transaction;
use crate::fs::{Error, Filesystem, Result, shares};

/// Few enough that other calls hardly wait for a step.
const STEP_VERSIONS: usize = 128;

impl Filesystem {
    /// Deletes a snapshot, also on a full pool. Its inodes are stale from now on, even those that are
    /// held. Its space is freed in the background, or when a write needs it.
    pub fn delete_snapshot(&self, name: &OsStr) -> Result<()> {
        self.store.admit()?;
        let mut txn = self.begin()?;
        let number = self.snapshots.read().number_of(name)?;
        txn.delete::<Snapshots>(&number);
        txn.put::<DeletedSnapshots>(&number, &(number, RowKey::default()));
        let txn = txn.prepare()?;
        self.snapshots.write().remove(number, self.store.pool().host().now());
        txn.apply();
        Ok(())
    }

    /// Takes a step at freeing what deleted snapshots held, and says whether there was any to take.
    pub(crate) fn free_deleted_snapshots(&self) -> Result<bool> {
        if self.is_rolling_back() || !self.snapshots.read().has_deleted {
            return Ok(false);
        }
        self.store.admit()?;
        let mut txn = self.begin()?;
        let Some((deleted, next)) = txn.scan::<DeletedSnapshots>(.., 1)?.pop() else {
            self.snapshots.write().has_deleted = false;
            drop(txn);
            // Deleted files may have waited for room in the catalog.
            return self.reclaim_bytes().map(|()| false);
        };
        let end_number = self.snapshots.read().era_of(deleted).end;
        let batch = VersionWalk { next, end_number }.take(&txn, STEP_VERSIONS)?;
        let (mut next, mut changed_shares) = (None, 0);
        for (number, key) in batch {
            changed_shares += self.drop_unless_shown(&mut txn, &key, number)?;
            next = Some((number, key.next()));
            if changed_shares >= BATCH_ROWS {
                break;
            }
        }
        match next {
            Some(next) => txn.put::<DeletedSnapshots>(&deleted, &next),
            None => txn.delete::<DeletedSnapshots>(&deleted),
        }
        txn.apply().map(|()| true)
    }

    /// Takes up to so many such steps, and says whether any may be left.
    pub(crate) fn keep_freeing_snapshots(&self, steps: usize) -> Result<bool> {
        for _ in 0..steps {
            if !self.free_deleted_snapshots()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns how many shares that changed.
    fn drop_unless_shown(&self, txn: &mut Transaction, key: &RowKey, number: u64) -> Result<usize> {
        if !self.snapshots.read().showing(txn, key, Some(number), 1)?.is_empty() {
            return Ok(0);
        }
        let Some(version) = Version::find(txn, key, number)?.filter(|it| it.number == number)
        else {
            return Ok(0);
        };
        let extent = version.row::<Extents>()?.map(Extent::from_row);
        version.delete(txn.rows());
        match extent.map_or(Ok(0), |extent| shares::unkeep(txn, extent, number)) {
            // It must not keep all else from being freed.
            Err(error @ Error::Inconsistent(_)) => {
                log::error!("some bytes of a deleted snapshot cannot be freed: {error}");
                Ok(0)
            }
            other => other,
        }
    }
}
