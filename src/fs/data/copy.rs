//! Copying a range of a file by sharing its bytes.

use std::ops::Range;

use super::extents::Extent;
use super::overlap::Overlap;
use super::write::{end_of, save_changed_file};
use crate::catalog::{AsOf, Rows};
use crate::fs::tables::Inode;
use crate::fs::{Edit, Error, Filesystem, FsTransaction, InodeId, Result};

impl Filesystem {
    /// Copies a range of a file to `offset` of the same or another file. Returns the length copied,
    /// which is less than the range only if the source ends first. Holes stay holes. The source may
    /// be in a snapshot.
    ///
    /// No data is read or written. The two files share the bytes until either is changed, so the
    /// bytes take space once, and damage beyond parity affects both. A long copy runs in steps, so
    /// a failure may leave its beginning copied.
    pub fn copy_range(
        &self,
        (source, range): (InodeId, Range<u64>),
        (target, offset): (InodeId, u64),
    ) -> Result<u64> {
        let end = range.end.min(self.attributes(source)?.size_bytes);
        let mut copied_bytes = 0;
        loop {
            let rest = range.start + copied_bytes..end;
            match self.copy_some((source, rest), (target, offset + copied_bytes))? {
                0 => return Ok(copied_bytes),
                step_bytes => copied_bytes += step_bytes,
            }
        }
    }

    /// Takes the first step of [`copy_range`](Self::copy_range). Returns the length copied, which
    /// is zero only if there is nothing to copy. If it fails, nothing has changed.
    pub(crate) fn copy_some(
        &self,
        (source, mut range): (InodeId, Range<u64>),
        (target, offset): (InodeId, u64),
    ) -> Result<u64> {
        let size_bytes =
            self.with_view_of(source, |view, id| Inode::load_file(view, id))?.size_bytes;
        range.end = range.end.min(size_bytes);
        if range.is_empty() {
            return Ok(0);
        }
        let end = end_of(offset, range.end - range.start)?;
        if source == target && offset < range.end && range.start < end {
            return Err(Error::Invalid("a range cannot be copied over itself"));
        }
        self.admit_names()?;

        self.transact_on_file(target, end, |mut txn, mut inode| {
            txn.permit(target, Edit::append_if(offset >= inode.size_bytes))?;
            let replaced = Overlap::find(&txn, target, offset..end)?.range;
            let (number, source) = txn.snapshots().locate(source)?;
            let size_bytes = Inode::load_file(&AsOf { rows: &txn, number }, source)?.size_bytes;
            let range = range.start..size_bytes.min(range.start + (replaced.end - offset));
            if range.is_empty() {
                return Ok(0);
            }
            let original = find_allocated(&mut txn, (number, source), range.clone())?;
            let copied_bytes = original.range.end - range.start;

            let parts = original.share(&mut txn)?;
            let mut rest = offset..offset + copied_bytes;
            while !rest.is_empty() {
                let overlap = Overlap::find(&txn, target, rest.clone())?;
                inode.stored_bytes = inode.stored_bytes.saturating_sub(overlap.clear(&mut txn)?);
                rest.start = overlap.range.end;
            }
            for part in parts {
                let offset = offset + (part.offset - range.start);
                Extent { inode: target, offset, ..part }.put(txn.rows());
                inode.stored_bytes += part.span.len;
            }
            inode.size_bytes = inode.size_bytes.max(offset + copied_bytes);
            save_changed_file(&mut txn, target, inode)?;
            txn.apply()?;
            Ok(copied_bytes)
        })
    }
}

/// The part of a range that one step copies, after allocating any delayed writes in it. `txn` must
/// have no changes yet.
fn find_allocated(
    txn: &mut FsTransaction,
    (number, id): (Option<u64>, InodeId),
    range: Range<u64>,
) -> Result<Overlap> {
    // A piece that is shared for the first time takes five more rows.
    let pieces = txn.limits().batch_rows.div_ceil(4);
    let find = |rows: &FsTransaction| {
        Overlap::find_at_most(&AsOf { rows, number }, id, range.clone(), pieces)
    };
    let overlap = find(txn)?;
    if !overlap.pieces().any(|piece| piece.span.start.is_provisional()) {
        return Ok(overlap);
    }
    txn.allocate_delayed();
    find(txn)
}
