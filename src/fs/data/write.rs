//! The bytes of regular files.
//!
//! Nothing beyond a file's size is ever read, and a file grows only once no extent is left there.
//! So the bytes of a truncated file never come back, however far its trimming had got.

use std::ops::Range;

use super::located::LocatedRange;
use super::overlap::Overlap;
use crate::catalog::Rows;
use crate::fs::base::tables::{Inode, Trims};
use crate::fs::base::transaction::Transaction;
use crate::fs::namespace::xattr;
use crate::fs::{Edit, Error, Filesystem, InodeId, Result};
use crate::pool::Fault;
use crate::store::{Located, Tier};

/// The largest size of a file.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

impl Filesystem {
    /// Reads from `offset` until `out` is full or the file ends, and returns the length read.
    /// Every byte has been verified; holes read as zeros.
    pub fn read(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<usize> {
        let wanted_end = offset.saturating_add(out.len() as u64);
        let index = |position: u64| (position - offset) as usize;
        let mut position = offset;
        loop {
            let (view, own) = self.view_of(id)?;
            let size_bytes = Inode::load_file(&view, own)?.size_bytes;
            let end = wanted_end.min(size_bytes);
            if position >= end {
                return Ok(index(position));
            }
            let overlap = Overlap::find(&view, own, position..end)?;
            let located = LocatedRange::new(&self.store, &overlap)?;
            drop(view);

            self.read_ahead(id, size_bytes, &overlap);
            located.fill(&mut out[index(position)..index(overlap.range.end)], Located::read)?;
            position = overlap.range.end;
            if position == end {
                return Ok(index(position));
            }
        }
    }

    /// Writes all of `bytes` at `offset`, growing the file if need be. A long write is made in
    /// steps of up to 1 MiB, so a failure may leave its beginning written.
    pub fn write(&self, id: InodeId, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        end_of(offset, bytes.len() as u64)?;
        while !bytes.is_empty() {
            let written_bytes = self.write_some(id, offset, bytes)?;
            offset += written_bytes as u64;
            bytes = &bytes[written_bytes..];
        }
        Ok(())
    }

    /// Like [`write`](Self::write), but takes only the first step, and returns how much that wrote.
    /// If it fails, nothing has changed.
    pub(crate) fn write_part(&self, id: InodeId, offset: u64, bytes: &[u8]) -> Result<usize> {
        end_of(offset, bytes.len() as u64)?;
        self.write_some(id, offset, bytes)
    }

    /// Writes as much of `bytes` as fits in a chunk and replaces one batch of extents.
    fn write_some(&self, id: InodeId, offset: u64, bytes: &[u8]) -> Result<usize> {
        let bytes = &bytes[..bytes.len().min(self.limits().transaction_data_bytes)];
        let _reservation = self.reserve(bytes.len() as u64, Tier::Write)?;
        let end = offset + bytes.len() as u64;
        let (mut txn, mut inode) = self.begin_on_file(id, end)?;
        self.permit(&txn, id, Edit::append_if(offset >= inode.size_bytes))?;
        let overlap = Overlap::find(&txn, id, offset..end)?;
        let bytes = &bytes[..(overlap.range.end - offset) as usize];
        let replaced_bytes = overlap.write(&mut txn, bytes)?;

        inode.stored_bytes = inode.stored_bytes.saturating_sub(replaced_bytes) + bytes.len() as u64;
        inode.size_bytes = inode.size_bytes.max(overlap.range.end);
        let size_bytes = inode.size_bytes;
        self.save_changed_file(&mut txn, id, inode)?;
        txn.apply()?;
        self.note_use(id, size_bytes, overlap.range);
        Ok(bytes.len())
    }

    /// Turns a range of a file into a hole. The size stays. This works on a full pool, unless it
    /// splits an extent and not even the catalog has room.
    pub fn punch_hole(&self, id: InodeId, mut range: Range<u64>) -> Result<()> {
        let mut may_grow = false;
        while !range.is_empty() {
            self.admit()?;
            let (mut txn, mut inode) = self.begin_on_file(id, 0)?;
            self.permit(&txn, id, Edit::Alter)?;
            let overlap = Overlap::find(&txn, id, range.clone())?;
            if overlap.splits_an_extent() && !may_grow {
                drop(txn);
                may_grow = self.admit_change()?;
                if may_grow {
                    continue;
                }
                return Err(Fault::NoSpace.into());
            }
            inode.stored_bytes = inode.stored_bytes.saturating_sub(overlap.clear(&mut txn)?);
            self.save_changed_file(&mut txn, id, inode)?;
            txn.apply()?;
            range.start = overlap.range.end;
        }
        Ok(())
    }

    /// Fails if the pool has no room now to fill the holes in `range`. Nothing is set aside:
    /// every write takes new space, so no reservation could keep its promise.
    pub(crate) fn check_space(&self, id: InodeId, range: Range<u64>) -> Result<()> {
        let available_bytes = self.capacity().available_bytes;
        let mut needed_bytes = range.end - range.start;
        let mut position = range.start;
        while needed_bytes > available_bytes {
            if position == range.end {
                return Err(Fault::NoSpace.into());
            }
            let overlap = Overlap::find(&self.catalog().view(), id, position..range.end)?;
            needed_bytes -= overlap.pieces().map(|piece| piece.span.len).sum::<u64>();
            position = overlap.range.end;
        }
        Ok(())
    }

    /// Extends a file with a hole if it is shorter than `size_bytes`.
    pub(crate) fn extend(&self, id: InodeId, size_bytes: u64) -> Result<()> {
        self.admit()?;
        let (mut txn, mut inode) = self.begin_on_file(id, size_bytes)?;
        self.permit(&txn, id, Edit::Append)?;
        inode.size_bytes = inode.size_bytes.max(size_bytes);
        self.save_changed_file(&mut txn, id, inode)?;
        txn.apply()
    }

    /// The first offset at or after `offset` that holds data, if there is one.
    pub fn seek_data(&self, id: InodeId, mut offset: u64) -> Result<Option<u64>> {
        loop {
            let (view, id) = self.view_of(id)?;
            let size_bytes = Inode::load_file(&view, id)?.size_bytes;
            if offset >= size_bytes {
                return Ok(None);
            }
            let overlap = Overlap::find_at_most(&view, id, offset..size_bytes, 1)?;
            if let Some(piece) = overlap.pieces().next() {
                return Ok(Some(piece.offset));
            }
            offset = overlap.range.end;
        }
    }

    /// The first offset at or after `offset` that lies in a hole, counting the end of the file as
    /// one. `None` if `offset` is not within the file.
    pub fn seek_hole(&self, id: InodeId, offset: u64) -> Result<Option<u64>> {
        // The batches start small, since a sparse file has a hole after every few extents.
        let (mut position, mut batch_rows) = (offset, 1);
        loop {
            let (view, id) = self.view_of(id)?;
            let size_bytes = Inode::load_file(&view, id)?.size_bytes;
            if position >= size_bytes {
                return Ok((offset < size_bytes).then_some(size_bytes));
            }
            let overlap = Overlap::find_at_most(&view, id, position..size_bytes, batch_rows)?;
            batch_rows = (4 * batch_rows).min(self.limits().batch_rows);
            for piece in overlap.pieces() {
                if piece.offset > position {
                    break;
                }
                position = piece.end();
            }
            if position < overlap.range.end {
                return Ok(Some(position));
            }
        }
    }

    /// Saves the inode of a file whose contents have changed just now.
    pub(in crate::fs) fn save_changed_file(
        &self,
        txn: &mut Transaction,
        id: InodeId,
        mut inode: Inode,
    ) -> Result<()> {
        inode.touch(self.now());
        xattr::drop_capabilities(txn, id, &mut inode)?;
        inode.save(txn, id);
        Ok(())
    }

    /// Starts a transaction that changes an inode.
    pub(in crate::fs) fn begin_on(&self, id: InodeId) -> Result<(Transaction<'_>, Inode)> {
        let txn = self.begin()?;
        let inode = Inode::load(&txn, id)?;
        Ok((txn, inode))
    }

    /// Starts a transaction that changes a regular file, and may grow it to `size_bytes`.
    pub(in crate::fs) fn begin_on_file(
        &self,
        id: InodeId,
        size_bytes: u64,
    ) -> Result<(Transaction<'_>, Inode)> {
        end_of(size_bytes, 0)?;
        loop {
            let txn = self.begin()?;
            let inode = Inode::load_file(&txn, id)?;
            if size_bytes <= inode.size_bytes || txn.get::<Trims>(&id)?.is_none() {
                return Ok((txn, inode));
            }
            drop(txn);
            self.finish_trim(id)?;
        }
    }
}

/// The end of a range that a file can hold.
pub(crate) fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)
}
