//! Rolling the tree back to a snapshot.
//!
//! One transaction takes a snapshot of the present tree and records the target. From then on the
//! tree is read as of the target and accepts no changes, while its rows are restored in steps. The
//! steps are idempotent, so after a crash they start over. On disks that another program has
//! filled, they stop before using the reserves, which the pool needs to mount, and start over when
//! there is free space.

use std::ffi::OsStr;

use super::take::Origin;
use super::version_walk::VersionWalk;
use crate::catalog::{FEW_ROW_BYTES, RowKey, Rows, Table, Version};
use crate::fs::data::extents::Extent;
use crate::fs::data::{overlap, shares, split};
use crate::fs::tables::{Extents, Rollback, TREE_TAGS};
use crate::fs::{Error, Filesystem, FsTransaction, Result, Snapshot};
use crate::pool::Fault;
use crate::store::Span;

/// The rows in `Owners` and `Shares` that belong to one extent take fewer bytes than this.
const EXTENT_ROW_BYTES: usize = 256;

impl Filesystem {
    /// Takes a snapshot of the present tree, and then restores the snapshot `target`. Nothing else
    /// may use the tree meanwhile.
    pub(crate) fn roll_back(&self, target: &OsStr, keep_as: Option<&OsStr>) -> Result<Snapshot> {
        let (number, mut row_bytes) = (self.snapshots.read().number_of(target)?, 0);
        self.for_each_changed_row(number, u64::MAX, |versions| {
            for version @ Version { key, .. } in &versions {
                row_bytes += 3 * key.size_bytes() + exchanged_bytes(self.catalog(), version)?;
                row_bytes += if key.tag() == Some(Extents::TAG) { EXTENT_ROW_BYTES } else { 0 };
            }
            Ok(())
        })?;
        self.store.pool().measure_space();
        self.store.admit_rows(FEW_ROW_BYTES)?;
        if !self.catalog().could_grow_by(row_bytes as u64) {
            return Err(Fault::NoSpace.into());
        }
        let present = self.add_snapshot(keep_as, Origin::Rollback(target))?;
        self.finish_rollback().map(|()| present)
    }

    pub(crate) fn is_rolling_back(&self) -> bool {
        self.snapshots.read().rollback.is_some()
    }

    pub(crate) fn rollback_awaits_space(&self) -> bool {
        self.snapshots.read().rollback_awaits_space
    }

    /// Finishes a rollback that was waiting for free space, if there is enough now.
    pub(crate) fn resume_rollback(&self) -> Result<()> {
        let can_resume = self.rollback_awaits_space() && self.catalog().could_grow_by(0);
        if can_resume { self.finish_rollback_if_possible() } else { Ok(()) }
    }

    /// A rollback that cannot be finished leaves the tree readable as of its target.
    pub(in crate::fs) fn finish_rollback_if_possible(&self) -> Result<()> {
        match self.finish_rollback() {
            Err(error @ (Error::Inconsistent(_) | Error::Storage(Fault::NoSpace))) => {
                log::error!("the rollback is unfinished, so the files can only be read: {error}");
                Ok(())
            }
            other => other,
        }
    }

    fn finish_rollback(&self) -> Result<()> {
        let outcome = self.restore_rows();
        self.snapshots.write().rollback_awaits_space = matches!(outcome, Err(Error::Storage(_)));
        outcome
    }

    fn restore_rows(&self) -> Result<()> {
        let snapshots = self.snapshots.read();
        let Some((target, (present, _))) = snapshots.rollback.zip(snapshots.newest()) else {
            return Ok(());
        };
        drop(snapshots);
        self.for_each_changed_row(target, present, |versions| {
            let mut rest = &versions[..];
            while !rest.is_empty() {
                self.store.admit_rows(FEW_ROW_BYTES)?;
                rest = self.transact_unchecked(|txn| restore_batch(txn, rest))?;
            }
            Ok(())
        })?;
        self.transact_unchecked(|mut txn| {
            txn.delete::<Rollback>(&());
            txn.apply_with(|snapshots| {
                snapshots.rollback = None;
                // The deletions that were unfinished when the target was taken have been restored too.
                self.backlog.restart(self.summary.next_inode());
            })
        })
    }

    /// Visits the rows that have changed since the snapshot `number`, in batches and with the
    /// values that they had then. Only versions below `end_number` are considered.
    fn for_each_changed_row(
        &self,
        number: u64,
        end_number: u64,
        mut visit: impl FnMut(Vec<Version>) -> Result<()>,
    ) -> Result<()> {
        let first_new_inode = self.snapshots.read().first_new_inode(number)?;
        let (rows, step_rows) = (self.catalog(), self.limits().rollback_step_rows);
        let mut walk = VersionWalk::during(number..end_number);
        while let batch @ [_, ..] = &walk.take(rows, step_rows)?[..] {
            let mut versions = Vec::new();
            for (found, key) in batch {
                if key.first_part() < Some(first_new_inode) {
                    let first = Version::find(rows, key, number)?;
                    versions.extend(first.filter(|first| first.number == *found));
                }
            }
            visit(versions)?;
        }
        for mut next in TREE_TAGS.map(|tag| RowKey::starting(tag, &first_new_inode)) {
            while let keys @ [.., last] = &next.onward(rows, step_rows)?[..] {
                let absent = |key: &RowKey| Version { key: key.clone(), number, value: None };
                visit(keys.iter().map(absent).collect())?;
                next = last.next();
            }
        }
        Ok(())
    }
}

/// Restores as many of `versions` as fit in one transaction, and returns the others.
fn restore_batch<'v>(mut txn: FsTransaction, mut versions: &'v [Version]) -> Result<&'v [Version]> {
    let (mut changed_shares, mut bytes) = (0, 0);
    while let [version, later @ ..] = versions
        && changed_shares < txn.limits().batch_rows
        && bytes < txn.limits().batch_bytes
    {
        let row_bytes = exchanged_bytes(&txn, version)?;
        match restore_some(&mut txn, version)? {
            Some(count) => {
                changed_shares += count;
                bytes += row_bytes;
            }
            None => versions = later,
        }
    }
    txn.apply().map(|()| versions)
}

/// The size of a row's old value plus that of its present value.
fn exchanged_bytes(rows: &impl Rows, version: &Version) -> Result<usize> {
    let present = version.key.read(rows)?;
    Ok(version.value.iter().chain(&present).map(Vec::len).sum())
}

/// Takes one step at restoring a row. Returns how many shares changed, or `None` if the row needed
/// no change.
fn restore_some(txn: &mut FsTransaction, version: &Version) -> Result<Option<usize>> {
    if version.key.read(txn)? == version.value {
        return Ok(None);
    }
    let Some(key) = version.key.within::<Extents>()? else {
        if !version.key.tag().is_some_and(|tag| TREE_TAGS.contains(&tag)) {
            return Err(Fault::damaged("a version of a row").into());
        }
        txn.rows().set(version.key.clone(), version.value.clone());
        return Ok(Some(0));
    };
    let present = txn.get::<Extents>(&key)?.map(|row| Extent::from_row((key, row)));
    let earlier = version.row::<Extents>()?.map(Extent::from_row);
    let is_invalid = |extent: Extent| extent.span.len == 0 || !extent.is_plausible();
    if [present, earlier].into_iter().flatten().any(is_invalid)
        || earlier.is_some_and(|earlier| !earlier.is_aliased())
    {
        return Err(Error::Inconsistent(key.0));
    }
    // An extent is removed from its end, and restored from its start, a batch of shares at a time.
    match (present, earlier) {
        (Some(present), Some(earlier)) if present == earlier => Ok(None),
        (None, Some(earlier)) => extend(txn, earlier, 0).map(Some),
        (Some(begun), Some(earlier))
            if earlier.within(begun.range()) == Some(begun)
                && txn.snapshot_needing_extent_version(key)?.is_none() =>
        {
            extend(txn, earlier, begun.span.len).map(Some)
        }
        (Some(present), _) => {
            let range = split::last_batch(txn, present)?;
            overlap::remove(txn, present, range).map(Some)
        }
        (None, None) => Ok(None),
    }
}

/// Restores the batch of shares that follows the first `restored_bytes` of an extent. Returns how
/// many shares changed.
fn extend(txn: &mut FsTransaction, extent: Extent, restored_bytes: u64) -> Result<usize> {
    let rest = Span::between(extent.span.start + restored_bytes, extent.span.end());
    let aliases = shares::first_batch(txn, rest)?;
    Extent { span: Span::between(extent.span.start, aliases.end()), ..extent }.put(txn.rows());
    shares::add_reference(txn, aliases)
}
