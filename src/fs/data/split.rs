//! Splitting an extent that refers to many shares, in the live tree and in the snapshots that show
//! it.
//!
//! A version of an extent adds a reference to every share of the extent, and there can be a share
//! for each byte. So before a part of such an extent changes, that part becomes an extent of its
//! own, and only that part gets a version. The split changes a few rows, and is invisible to
//! readers.

use std::ops::Range;

use super::extents::Extent;
use super::shares;
use crate::catalog::{RowKey, Version};
use crate::fs::tables::Extents;
use crate::fs::{FsTransaction, Result};

/// Makes the part of `whole` within `range` an extent of its own, if a version of `whole` would
/// change more than a batch of shares. Returns the extent that has that part now.
pub(crate) fn isolate(txn: &mut FsTransaction, whole: Extent, range: Range<u64>) -> Result<Extent> {
    let Some(part) = whole.within(range.clone()).filter(|part| *part != whole) else {
        return Ok(whole);
    };
    if !whole.is_aliased()
        || txn.snapshot_needing_extent_version((whole.inode, whole.offset))?.is_none()
        || shares::first_batch(txn, whole.span)? == whole.span
    {
        return Ok(whole);
    }
    let pieces = [whole.within(0..range.start), Some(part), whole.within(range.end..u64::MAX)];
    let pieces: Vec<_> = pieces.into_iter().flatten().collect();
    let history = ExtentHistory::of(txn, whole)?;
    for piece in &pieces[1..] {
        if !history.can_split_at(txn, piece.offset)? {
            return Ok(whole);
        }
    }
    pieces[0].put(txn.rows());
    pieces[1..].iter().try_for_each(|piece| history.add(txn, *piece))?;
    Ok(part)
}

/// The offsets of roughly the last batch of shares of `whole`, chosen so that [`isolate`] can split
/// them off. That is the whole extent if it has no more than a batch.
pub(crate) fn last_batch(txn: &FsTransaction, whole: Extent) -> Result<Range<u64>> {
    if !whole.is_aliased() {
        return Ok(whole.range());
    }
    let mut start = whole.end() - shares::last_batch(txn, whole.span)?.len;
    if start > whole.offset {
        let history = ExtentHistory::of(txn, whole)?;
        while start > whole.offset && !history.can_split_at(txn, start)? {
            start -= 1;
        }
    }
    Ok(start..whole.end())
}

/// Which snapshots show an extent of the live tree.
struct ExtentHistory {
    extent: Extent,
    /// The newest snapshot that has the file but not this extent.
    last_without: Option<u64>,
    /// The snapshots from this number on show the extent.
    first_with: u64,
}

impl ExtentHistory {
    fn of(txn: &FsTransaction, extent: Extent) -> Result<Self> {
        let key = RowKey::of::<Extents>(&(extent.inode, extent.offset));
        let last_version = Version::before(txn, &key, u64::MAX)?;
        let snapshots = txn.snapshots();
        let last_without = last_version.and_then(|last| snapshots.newest_with(extent.inode, last));
        let with_file = snapshots.with_inode(extent.inode, u64::MAX);
        let with_extent = with_file.take_while(|number| Some(*number) > last_version);
        let first_with = with_extent.last().unwrap_or(u64::MAX);
        Ok(Self { extent, last_without, first_with })
    }

    /// Whether every tree that shows the extent would also show a new row at `offset`. Only halfway
    /// through a rollback can another row be in the way.
    fn can_split_at(&self, txn: &FsTransaction, offset: u64) -> Result<bool> {
        let key = RowKey::of::<Extents>(&(self.extent.inode, offset));
        Ok(key.read(txn)?.is_none() && Version::find(txn, &key, self.first_with)?.is_none())
    }

    /// Adds the row of a piece of the extent, and hides it from the snapshots that lack the extent.
    fn add(&self, txn: &mut FsTransaction, piece: Extent) -> Result<()> {
        let key = RowKey::of::<Extents>(&(piece.inode, piece.offset));
        if let Some(number) = self.last_without
            && Version::find(txn, &key, number)?.is_none()
        {
            txn.save_version(Version { key: key.clone(), number, value: None });
        }
        piece.put(txn.rows());
        txn.split_off.push(key);
        Ok(())
    }
}
