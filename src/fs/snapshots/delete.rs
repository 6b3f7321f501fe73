//! Deleting snapshots. Their names are removed at once, and the versions that only they showed are
//! freed in steps.
//!
//! No step needs free space: each removes more rows than it writes. The oldest deleted snapshot is
//! freed first, and its walk ends at the next snapshot, deleted or not. So snapshots that are
//! deleted together take one pass over their versions.

use std::ffi::OsStr;

use super::version_walk::VersionWalk;
use crate::catalog::{RowKey, Rows, Version};
use crate::fs::data::extents::Extent;
use crate::fs::data::shares;
use crate::fs::tables::{DeletedSnapshots, Extents, ScheduleState, ScheduleStates, Snapshots};
use crate::fs::{Error, Filesystem, FsTransaction, Result};

impl Filesystem {
    /// Deletes a snapshot, also on a full pool. Its inodes are stale from now on, even those that are
    /// held. Its space is freed in the background, or when a write needs it.
    pub fn delete_snapshot(&self, name: &OsStr) -> Result<()> {
        self.delete_snapshots(&[name])
    }

    /// Deletes several snapshots, or none if a name is unknown. Each transaction deletes a batch of
    /// them, oldest first.
    pub(crate) fn delete_snapshots(&self, names: &[impl AsRef<OsStr>]) -> Result<()> {
        self.store.admit()?;
        let numbers = Vec::from_iter(self.snapshots.read().numbers_of(names)?);
        numbers.chunks(self.limits().batch_rows).try_for_each(|batch| {
            self.transact(|txn| {
                if !batch.iter().all(|number| txn.snapshots().contains(*number)) {
                    return Err(Error::NoSnapshot);
                }
                let state = txn.snapshots().schedule_state;
                self.apply_deletion(txn, batch, state)
            })
        })
    }

    /// Deletes snapshots that exist, and leaves the schedule in `state`.
    pub(super) fn apply_deletion(
        &self,
        mut txn: FsTransaction,
        numbers: &[u64],
        state: ScheduleState,
    ) -> Result<()> {
        if state.aged_out_in != txn.snapshots().schedule_state.aged_out_in {
            txn.put::<ScheduleStates>(&(), &state);
        }
        for number in numbers {
            txn.delete::<Snapshots>(number);
            txn.put::<DeletedSnapshots>(number, &(*number, RowKey::default()));
        }
        txn.apply_with(|snapshots| {
            let now = self.store.pool().host().now();
            numbers.iter().for_each(|number| snapshots.remove(*number, now));
            snapshots.schedule_state = state;
        })
    }

    /// Takes one step at freeing the versions of deleted snapshots. Returns whether there was a
    /// step to take.
    pub(crate) fn free_deleted_snapshots(&self) -> Result<bool> {
        if self.is_rolling_back() || self.snapshots.read().deleted_from.is_none() {
            return Ok(false);
        }
        self.store.admit()?;
        let has_freed = self.transact(|txn| self.free_some_versions(txn))?;
        if !has_freed {
            // Deleted files may have been waiting for space in the catalog.
            self.reclaim_bytes()?;
        }
        Ok(has_freed)
    }

    /// Returns false if no deleted snapshot is left.
    fn free_some_versions(&self, mut txn: FsTransaction) -> Result<bool> {
        let from = txn.snapshots().deleted_from.unwrap_or(u64::MAX);
        let mut pending = txn.scan::<DeletedSnapshots>(from.., 2)?.into_iter();
        let oldest = pending.next();
        self.snapshots.write().deleted_from = oldest.as_ref().map(|(number, _)| *number);
        let Some((deleted, next)) = oldest else { return Ok(false) };
        let numbers = txn.snapshots().version_numbers_of(deleted);
        let successor =
            pending.next().map(|(number, _)| number).filter(|number| numbers.contains(number));
        let walk = VersionWalk { next, end_number: successor.unwrap_or(numbers.end) };
        match drop_some_versions(&mut txn, walk)? {
            Some(next) => txn.put::<DeletedSnapshots>(&deleted, &next),
            None => {
                txn.delete::<DeletedSnapshots>(&deleted);
                // The successor's walk may have begun earlier, and kept versions for the snapshot
                // that is now gone.
                if let Some(number) = successor {
                    txn.put::<DeletedSnapshots>(&number, &(number, RowKey::default()));
                }
            }
        }
        txn.apply().map(|()| true)
    }

    /// Takes up to `steps` steps of [`Self::free_deleted_snapshots`]. Returns whether any may be
    /// left.
    pub(crate) fn keep_freeing_snapshots(&self, steps: usize) -> Result<bool> {
        for _ in 0..steps {
            if !self.free_deleted_snapshots()? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Drops the versions in the walk's next batch that no snapshot shows. Returns where to resume, or
/// `None` at the end.
fn drop_some_versions(
    txn: &mut FsTransaction,
    mut walk: VersionWalk,
) -> Result<Option<(u64, RowKey)>> {
    let (step_versions, batch_rows) = (txn.limits().freeing_step_versions, txn.limits().batch_rows);
    let batch = walk.take(txn, step_versions)?;
    let (is_last, mut changed_shares) = (batch.len() < step_versions, 0);
    for (number, key) in batch {
        if changed_shares >= batch_rows {
            return Ok(Some((number, key)));
        }
        if txn.snapshots().shows(txn, &key, number)? {
            continue;
        }
        let version = Version::find(txn, &key, number)?.filter(|version| version.number == number);
        let Some(version) = version else { continue };
        let (count, rest) = drop_version(txn, version)?;
        if let Some(Extent { inode, offset, span }) = rest {
            Version::of::<Extents>(&(inode, offset), number, &(span.start, span.len))
                .put(txn.rows());
            return Ok(Some((number, key)));
        }
        changed_shares += count;
    }
    Ok((!is_last).then_some(walk.next))
}

/// Returns how many shares changed, and the remainder of an extent that had more than a batch of
/// them.
fn drop_version(txn: &mut FsTransaction, version: Version) -> Result<(usize, Option<Extent>)> {
    let (number, extent) = (version.number, version.row::<Extents>()?.map(Extent::from_row));
    version.delete(txn.rows());
    let Some(extent) = extent else { return Ok((0, None)) };
    match shares::drop_version_references(txn, extent, number) {
        // One corrupt share must not keep everything else from being freed.
        Err(error @ Error::Inconsistent(_)) => {
            log::error!("some bytes of a deleted snapshot cannot be freed: {error}");
            Ok((0, None))
        }
        other => other,
    }
}
