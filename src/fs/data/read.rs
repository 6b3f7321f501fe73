//! Reading regular files, finding their holes, and planning read-ahead by file.

use std::ops::Range;

use super::extents::Extent;
use super::overlap::{Overlap, allocated_in};
use crate::catalog::AsOf;
use crate::fs::tables::Inode;
use crate::fs::{Filesystem, InodeId, Result};
use crate::pool::Fault;
use crate::store::{Bytes, Located, Store};

/// A file shorter than this is likely to be followed by the file that was written after it.
const FOLLOWED_BY_ADDRESS_BYTES: u64 = 32 << 20;
/// The kernel asks for a file shorter than this all at once.
const FOLLOWED_BY_FILE_BYTES: u64 = 1 << 20;
/// A hole is read in parts of this size.
const ZEROS_BYTES: usize = 1 << 20;

impl Filesystem {
    /// Reads from `offset` until `out` is full or the file ends, and returns the length read.
    /// Every byte has been verified; holes read as zeros.
    pub fn read(&self, id: InodeId, offset: u64, mut out: &mut [u8]) -> Result<usize> {
        self.read_in_place(id, offset, out.len(), |bytes| bytes.copy_to(&mut out))
    }

    /// Like [`read`](Self::read), but passes up to `len` bytes to `take`, in order, without copying them.
    pub(crate) fn read_in_place(
        &self,
        id: InodeId,
        offset: u64,
        len: usize,
        mut take: impl FnMut(Bytes),
    ) -> Result<usize> {
        let wanted_end = offset.saturating_add(len as u64);
        let index = |position: u64| (position - offset) as usize;
        let mut position = offset;
        loop {
            let found = self.with_view_of(id, |view, live_id| {
                let size_bytes = Inode::load_file(view, live_id)?.size_bytes;
                let range = position..wanted_end.min(size_bytes);
                if range.is_empty() {
                    return Ok(None);
                }
                let overlap = Overlap::find(view, live_id, range)?;
                Ok(Some((size_bytes, LocatedRange::new(&self.store, &overlap)?, overlap)))
            })?;
            let Some((size_bytes, located, overlap)) = found else { return Ok(index(position)) };

            self.read_ahead(id, size_bytes, &overlap);
            located.read(|piece, take| piece.read(take), &mut take)?;
            position = overlap.range.end;
            if position == wanted_end.min(size_bytes) {
                return Ok(index(position));
            }
        }
    }

    /// The first offset at or after `offset` that holds data, if there is one.
    pub fn seek_data(&self, id: InodeId, mut offset: u64) -> Result<Option<u64>> {
        while let (_, Some(overlap)) = self.first_pieces_from(id, offset, 1)? {
            if let Some(piece) = overlap.pieces().next() {
                return Ok(Some(piece.offset));
            }
            offset = overlap.range.end;
        }
        Ok(None)
    }

    /// The first offset at or after `offset` that lies in a hole, counting the end of the file as
    /// one. `None` if `offset` is not within the file.
    pub fn seek_hole(&self, id: InodeId, offset: u64) -> Result<Option<u64>> {
        // The batches start small, since a sparse file has a hole after every few extents.
        let (mut position, mut batch_rows) = (offset, 1);
        loop {
            let (size_bytes, overlap) = self.first_pieces_from(id, position, batch_rows)?;
            let Some(overlap) = overlap else {
                return Ok((offset < size_bytes).then_some(size_bytes));
            };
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

    /// A file's size, and about `limit` of its pieces from `offset` on, unless it ends before that.
    fn first_pieces_from(
        &self,
        id: InodeId,
        offset: u64,
        limit: usize,
    ) -> Result<(u64, Option<Overlap>)> {
        self.with_view_of(id, |view, id| {
            let size_bytes = Inode::load_file(view, id)?.size_bytes;
            let find = || Overlap::find_at_most(view, id, offset..size_bytes, limit);
            Ok((size_bytes, (offset < size_bytes).then(find).transpose()?))
        })
    }

    /// Notes that `read` is about to be read, and starts fetching what is likely to be next. This
    /// holds no view, so it may fetch stale extents, and it leaves errors for a later read to report.
    fn read_ahead(&self, id: InodeId, size_bytes: u64, read: &Overlap) {
        let reader = &self.store.reader;
        let is_followed = size_bytes >= FOLLOWED_BY_FILE_BYTES;
        for piece in read.pieces().filter(|_| size_bytes < FOLLOWED_BY_ADDRESS_BYTES) {
            // Reading one long file is no sign that the next file will be read.
            reader.follow_address(piece.span, if is_followed { piece.end() } else { 0 });
        }
        if is_followed && let Some(ahead) = reader.follow_file(id.0, read.range.clone(), size_bytes)
        {
            let (number, live_id) = id.split();
            let rows = AsOf { rows: self.catalog(), number };
            match allocated_in(&rows, live_id, ahead.clone(), self.limits().window_extents) {
                Ok((pieces, _)) => reader.read_ahead(pieces.iter().map(|piece| piece.extent.span)),
                Err(error) => log::debug!("not reading ahead: {error}"),
            }
            self.recent_files.note_use(self.store.pool(), id, size_bytes, ahead);
        }
    }
}

/// The pieces of an [`Overlap`], pinned so that they can be read with no lock held.
pub(super) struct LocatedRange<'a> {
    range: Range<u64>,
    pieces: Vec<(Extent, Located<'a>)>,
}

impl<'a> LocatedRange<'a> {
    /// Call this within the view that gave `overlap`.
    pub fn new(store: &'a Store, overlap: &Overlap) -> Result<Self> {
        let pieces = overlap.pieces().map(|piece| Ok((piece, store.reader.locate(piece.span)?)));
        Ok(Self { range: overlap.range.clone(), pieces: pieces.collect::<Result<_>>()? })
    }

    /// Whether all the bytes are in segments, and none is dirty.
    pub fn is_stored(&self) -> bool {
        self.pieces.iter().all(|(_, located)| located.is_stored())
    }

    /// Passes the bytes of the range to `take`: each piece by `read`, and the holes as zeros.
    pub fn read<Take: FnMut(Bytes)>(
        self,
        read: impl Fn(Located<'a>, &mut Take) -> Result<(), Fault>,
        take: &mut Take,
    ) -> Result<()> {
        let mut position = self.range.start;
        for (piece, located) in self.pieces {
            zeros(piece.offset - position).for_each(&mut *take);
            read(located, take)?;
            position = piece.end();
        }
        zeros(self.range.end - position).for_each(take);
        Ok(())
    }
}

fn zeros(len: u64) -> impl Iterator<Item = Bytes> {
    let part = move |start| vec![0; ZEROS_BYTES.min((len - start) as usize)].into();
    (0..len).step_by(ZEROS_BYTES).map(part)
}
