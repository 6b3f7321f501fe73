//! Returning the tree to a snapshot.
//!
//! One transaction takes a snapshot of the present and names the target. From then on the tree is
//! read as of the target and takes no changes, while its rows are set back in steps. Those can be
//! taken twice, so after a crash they simply start over. On disks that another program has filled they
//! stop short of the reserves, which the pool needs to mount, and start over when there is room.

use std::ffi::OsStr;

use super::take::Origin;
use crate::catalog::{RowKey, Rows, Table, Version};
use crate::fs::base::snapshot_list::VersionWalk;
use crate::fs::base::tables::{Extents, Rollback, TREE_TAGS};
use crate::fs::base::transaction::Transaction;
use crate::fs::data::extents::Extent;
use crate::fs::data::{overlap, shares, split};
use crate::fs::gc::open_inodes::Backlog;
use crate::fs::{Error, Filesystem, Result, Snapshot};
use crate::pool::Fault;
use crate::store::Span;

/// The rows that come with an extent's, in `Owners` and `Shares`, take less than this.
const EXTENT_ROW_BYTES: usize = 256;

impl Filesystem {
    /// Makes the tree what it was in the snapshot `target`, after taking one of what it is. Nothing
    /// else may use the tree meanwhile.
    pub(crate) fn roll_back(&self, target: &OsStr, keep_as: Option<&OsStr>) -> Result<Snapshot> {
        let (number, mut row_bytes) = (self.snapshots.read().number_of(target)?, 0);
        self.for_each_outdated(number, u64::MAX, |versions| {
            for version @ Version { key, .. } in &versions {
                row_bytes += 3 * key.size_bytes() + exchanged_bytes(self.catalog(), version)?;
                row_bytes += if key.tag() == Some(Extents::TAG) { EXTENT_ROW_BYTES } else { 0 };
            }
            Ok(())
        })?;
        self.store.pool().measure_space();
        if !self.make_space_for_rows(row_bytes as u64)? {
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

    /// Finishes a rollback that was waiting for room, if that has come.
    pub(crate) fn resume_rollback(&self) -> Result<()> {
        if !self.rollback_awaits_space() {
            return Ok(());
        }
        // Only a checkpoint empties an overflow.
        self.store.catalog().reclaim_space()?;
        if self.catalog().has_space_for(0) { self.finish_rollback_if_possible() } else { Ok(()) }
    }

    /// One that cannot be finished leaves its target to be read.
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
        let outcome = self.set_rows_back();
        self.snapshots.write().rollback_awaits_space = matches!(outcome, Err(Error::Storage(_)));
        outcome
    }

    fn set_rows_back(&self) -> Result<()> {
        let snapshots = self.snapshots.read();
        let Some((target, (present, _))) = snapshots.rollback.zip(snapshots.newest()) else {
            return Ok(());
        };
        drop(snapshots);
        self.for_each_outdated(target, present, |versions| {
            let mut versions = versions.into_iter().peekable();
            while versions.peek().is_some() {
                self.admit_rollback_step()?;
                let (mut txn, mut changed_shares, mut bytes) = (self.begin_regardless()?, 0, 0);
                while let Some(version) = versions.peek()
                    && changed_shares < self.limits().batch_rows
                    && bytes < self.limits().batch_bytes
                {
                    let row_bytes = exchanged_bytes(&txn, version)?;
                    match restore_some(&mut txn, version)? {
                        Some(count) => {
                            changed_shares += count;
                            bytes += row_bytes;
                        }
                        None => _ = versions.next(),
                    }
                }
                txn.apply()?;
            }
            Ok(())
        })?;
        let mut txn = self.begin_regardless()?;
        txn.delete::<Rollback>(&());
        let txn = txn.prepare()?;
        self.snapshots.write().rollback = None;
        // The deletions that were unfinished at the time are back too.
        self.holds.lock().backlog = Some(Backlog::before(self.next_inode_id()));
        txn.apply();
        Ok(())
    }

    fn admit_rollback_step(&self) -> Result<()> {
        self.store.admit()?;
        if !self.catalog().has_any_space() {
            self.make_space_for_rows(0)?;
        }
        if self.catalog().has_any_space() { Ok(()) } else { Err(Fault::NoSpace.into()) }
    }

    /// Visits, a few at a time, what the rows were in the snapshot `number` that have changed since,
    /// going by the versions below `end_number`.
    fn for_each_outdated(
        &self,
        number: u64,
        end_number: u64,
        mut visit: impl FnMut(Vec<Version>) -> Result<()>,
    ) -> Result<()> {
        let (rows, first_later) = (self.catalog(), self.snapshots.read().first_later(number)?);
        let step_rows = self.limits().rollback_step_rows;
        let mut walk = VersionWalk::during(number..end_number);
        while let batch @ [_, ..] = &walk.take(rows, step_rows)?[..] {
            let mut versions = Vec::new();
            for (found, key) in batch.iter().filter(|it| it.1.first_part() < Some(first_later)) {
                versions.extend(Version::find(rows, key, number)?.filter(|it| it.number == *found));
            }
            visit(versions)?;
        }
        for mut next in TREE_TAGS.map(|tag| RowKey::starting(tag, &first_later)) {
            while let keys @ [.., last] = &next.onward(rows, step_rows)?[..] {
                visit(
                    keys.iter()
                        .map(|key| Version { key: key.clone(), number, value: None })
                        .collect(),
                )?;
                next = last.next();
            }
        }
        Ok(())
    }
}

/// The size of a row's value as it was, and of the one that this would replace.
fn exchanged_bytes(rows: &impl Rows, version: &Version) -> Result<usize> {
    let present = version.key.read(rows)?;
    Ok(version.value.iter().chain(&present).map(Vec::len).sum())
}

/// Takes a step at making a row what it was. Returns how many shares that changed, or `None` if the
/// row needed no change.
fn restore_some(txn: &mut Transaction, version: &Version) -> Result<Option<usize>> {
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
    if [present, earlier].iter().flatten().any(|it| it.span.len == 0 || !it.is_plausible())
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

/// Restores the batch of shares that follows the first `restored_bytes` of an extent, and returns how
/// many those are.
fn extend(txn: &mut Transaction, extent: Extent, restored_bytes: u64) -> Result<usize> {
    let rest = Span::between(extent.span.start + restored_bytes, extent.span.end());
    let aliases = shares::first_batch(txn, rest)?;
    Extent { span: Span::between(extent.span.start, aliases.end()), ..extent }.put(txn.rows());
    shares::hold(txn, aliases)
}
