//! Reading regular files, finding their holes, and planning read-ahead by file.

use super::extents::Extent;
use super::overlap::{Overlap, allocated_in};
use crate::catalog::AsOf;
use crate::fs::tables::Inode;
use crate::fs::{Filesystem, InodeId, Result};
use crate::pool::Fault;
use crate::store::{Located, Store};

/// A file shorter than this is likely to be followed by the file that was written after it.
const FOLLOWED_BY_ADDRESS_BYTES: u64 = 32 << 20;
/// The kernel asks for a file shorter than this all at once.
const FOLLOWED_BY_FILE_BYTES: u64 = 1 << 20;

impl Filesystem {
    /// Reads from `offset` until `out` is full or the file ends, and returns the length read.
    /// Every byte has been verified; holes read as zeros.
    pub fn read(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<usize> {
        let wanted_end = offset.saturating_add(out.len() as u64);
        let index = |position: u64| (position - offset) as usize;
        let mut position = offset;
        loop {
            let (view, live_id) = self.view_of(id)?;
            let size_bytes = Inode::load_file(&view, live_id)?.size_bytes;
            let end = wanted_end.min(size_bytes);
            if position >= end {
                return Ok(index(position));
            }
            let overlap = Overlap::find(&view, live_id, position..end)?;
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
    /// The offset in the file at which the range starts.
    offset: u64,
    pieces: Vec<(Extent, Located<'a>)>,
}

impl<'a> LocatedRange<'a> {
    /// Call this within the view that gave `overlap`.
    pub fn new(store: &'a Store, overlap: &Overlap) -> Result<Self> {
        let pieces = overlap.pieces().map(|piece| Ok((piece, store.reader.locate(piece.span)?)));
        Ok(Self { offset: overlap.range.start, pieces: pieces.collect::<Result<_>>()? })
    }

    /// Whether all the bytes are in segments, and none is dirty.
    pub fn is_stored(&self) -> bool {
        self.pieces.iter().all(|(_, located)| located.is_stored())
    }

    /// Fills `out`, which is as long as the range: each piece by `read`, and the holes with zeros.
    pub fn fill(
        self,
        out: &mut [u8],
        read: impl Fn(&Located<'a>, &mut [u8]) -> Result<(), Fault>,
    ) -> Result<()> {
        let index = |position: u64| (position - self.offset) as usize;
        let mut filled = 0;
        for (piece, located) in self.pieces {
            let (start, end) = (index(piece.offset), index(piece.end()));
            out[filled..start].fill(0);
            read(&located, &mut out[start..end])?;
            filled = end;
        }
        out[filled..].fill(0);
        Ok(())
    }
}
