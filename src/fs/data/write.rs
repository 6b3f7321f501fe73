//! Writing, extending and punching holes in regular files.
//!
//! Nothing beyond a file's size is ever read, and a file grows only once no extent is left beyond
//! its end. So truncated bytes never come back, even if they have not been freed yet.

use std::ops::Range;

use super::overlap::Overlap;
use crate::catalog::FEW_ROW_BYTES;
use crate::catalog::Rows;
use crate::fs::namespace::xattr;
use crate::fs::tables::{Inode, Trims};
use crate::fs::{Edit, Error, Filesystem, FsTransaction, InodeId, Result};
use crate::pool::Fault;
use crate::store::Tier;

/// The largest size of a file.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

impl Filesystem {
    /// Writes all of `bytes` at `offset`, growing the file if need be. A long write is made in
    /// steps of up to 1 MiB, so a failure may leave its beginning written.
    pub fn write(&self, id: InodeId, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        end_of(offset, bytes.len() as u64)?;
        while !bytes.is_empty() {
            let written_bytes = self.write_part(id, offset, bytes)?;
            offset += written_bytes as u64;
            bytes = &bytes[written_bytes..];
        }
        Ok(())
    }

    /// Takes the first step of [`write`](Self::write): at most one chunk, which replaces at most one
    /// batch of extents. Returns the length written. If it fails, nothing has changed.
    pub(crate) fn write_part(&self, id: InodeId, offset: u64, bytes: &[u8]) -> Result<usize> {
        end_of(offset, bytes.len() as u64)?;
        let bytes = &bytes[..bytes.len().min(self.limits().transaction_data_bytes)];
        let _reservation = self.reserve(bytes.len() as u64, Tier::Write)?;
        let end = offset + bytes.len() as u64;
        let (size_bytes, written) = self.transact_on_file(id, end, |mut txn, mut inode| {
            txn.permit(id, Edit::append_if(offset >= inode.size_bytes))?;
            let overlap = Overlap::find(&txn, id, offset..end)?;
            let len = overlap.range.end - offset;
            let replaced_bytes = overlap.write(&mut txn, &bytes[..len as usize])?;

            inode.stored_bytes = inode.stored_bytes.saturating_sub(replaced_bytes) + len;
            inode.size_bytes = inode.size_bytes.max(overlap.range.end);
            let size_bytes = inode.size_bytes;
            save_changed_file(&mut txn, id, inode)?;
            txn.apply().map(|()| (size_bytes, overlap.range))
        })?;
        self.recent_files.note_use(self.store.pool(), id, size_bytes, written.clone());
        Ok((written.end - offset) as usize)
    }

    /// Turns a range of a file into a hole, and keeps its size. This works on a full pool, unless
    /// it splits an extent and the catalog is out of space too.
    pub fn punch_hole(&self, id: InodeId, mut range: Range<u64>) -> Result<()> {
        let mut may_grow = false;
        while !range.is_empty() {
            self.admit()?;
            let cleared_to = self.transact_on_file(id, 0, |mut txn, mut inode| {
                txn.permit(id, Edit::Alter)?;
                let overlap = Overlap::find(&txn, id, range.clone())?;
                if overlap.splits_an_extent() && !may_grow {
                    return Ok(None);
                }
                inode.stored_bytes = inode.stored_bytes.saturating_sub(overlap.clear(&mut txn)?);
                save_changed_file(&mut txn, id, inode)?;
                txn.apply().map(|()| Some(overlap.range.end))
            })?;
            match cleared_to {
                Some(end) => range.start = end,
                None => {
                    self.store.admit_rows(FEW_ROW_BYTES)?;
                    may_grow = true;
                }
            }
        }
        Ok(())
    }

    /// Fails if the pool now lacks the space to fill the holes in `range`. Nothing is reserved:
    /// every overwrite takes new space, so a reservation could guarantee nothing.
    pub(crate) fn check_space(&self, id: InodeId, range: Range<u64>) -> Result<()> {
        let available_bytes = self.capacity().available_bytes;
        let mut needed_bytes = range.end - range.start;
        let mut position = range.start;
        while needed_bytes > available_bytes {
            if position == range.end {
                return Err(Fault::NoSpace.into());
            }
            let overlap =
                self.catalog().with_view(|view| Overlap::find(&view, id, position..range.end))?;
            needed_bytes -= overlap.pieces().map(|piece| piece.span.len).sum::<u64>();
            position = overlap.range.end;
        }
        Ok(())
    }

    /// Extends a file with a hole if it is shorter than `size_bytes`.
    pub(crate) fn extend(&self, id: InodeId, size_bytes: u64) -> Result<()> {
        self.admit()?;
        self.transact_on_file(id, size_bytes, |mut txn, mut inode| {
            txn.permit(id, Edit::Append)?;
            inode.size_bytes = inode.size_bytes.max(size_bytes);
            save_changed_file(&mut txn, id, inode)?;
            txn.apply()
        })
    }

    /// Like [`transact`](Self::transact), for a change to a regular file that may grow it to `size_bytes`.
    pub(in crate::fs) fn transact_on_file<'a, T>(
        &'a self,
        id: InodeId,
        size_bytes: u64,
        mut change: impl FnMut(FsTransaction<'a>, Inode) -> Result<T>,
    ) -> Result<T> {
        end_of(size_bytes, 0)?;
        loop {
            let outcome = self.transact(|txn| {
                let inode = Inode::load_file(&txn, id)?;
                if size_bytes > inode.size_bytes && txn.get::<Trims>(&id)?.is_some() {
                    return Ok(None);
                }
                change(txn, inode).map(Some)
            })?;
            match outcome {
                Some(outcome) => return Ok(outcome),
                None => self.finish_trim(id)?,
            }
        }
    }
}

/// Saves the inode of a file whose contents have just changed.
pub(super) fn save_changed_file(
    txn: &mut FsTransaction,
    id: InodeId,
    mut inode: Inode,
) -> Result<()> {
    inode.touch(txn.now());
    xattr::set(txn, id, &mut inode, xattr::CAPABILITIES, None)?;
    inode.save(txn, id);
    Ok(())
}

/// The end of a range that a file can hold.
pub(super) fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)
}
