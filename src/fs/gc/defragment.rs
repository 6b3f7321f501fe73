//! Rewriting the fragmented parts of a file in order, a window at a time.
//!
//! A window is rated as read-ahead would fetch it: in address order, with each gap costing the
//! bytes that the disks could have read while they skip it or seek. Shared bytes are left out,
//! since rewriting them for one file would duplicate them.

use std::ops::Range;

use crate::catalog::Rows;
use crate::fs::data::extents::Extent;
use crate::fs::data::overlap::{allocated_in, unshared};
use crate::fs::tables::Inodes;
use crate::fs::{Filesystem, InodeId, Kind, Result};
use crate::store::Tier;

/// The bytes that a few disks together could have read during one seek.
const SEEK_BYTES: u64 = 2 << 20;
/// The cost of handling one more extent, in the same unit.
const EXTENT_BYTES: u64 = 4 << 10;

/// How much slower than a contiguous copy a window may be to read.
#[derive(Clone, Copy)]
pub(crate) enum Tolerance {
    /// For the `defragment` command.
    Strict,
    /// For automatic defragmentation.
    Lenient,
}

/// A range of a file that starts with data.
pub(crate) struct FileWindow {
    file: InodeId,
    pub range: Range<u64>,
    pub stored_bytes: u64,
    wasted_bytes: u64,
}

impl FileWindow {
    pub(crate) fn is_fragmented(&self, tolerance: Tolerance) -> bool {
        self.wasted_bytes
            > match tolerance {
                Tolerance::Strict => self.stored_bytes / 12,
                Tolerance::Lenient => (self.stored_bytes / 2).max(2 * SEEK_BYTES),
            }
    }
}

impl Filesystem {
    /// The first window at or after `offset`. `None` if there is no more data, or no such file.
    pub(crate) fn window_from(&self, file: InodeId, offset: u64) -> Result<Option<FileWindow>> {
        let Some(size_bytes) = size_of_file(self.catalog(), file)? else {
            return Ok(None);
        };
        self.catalog().with_view(|view| {
            let (first, _) = allocated_in(&view, file, offset..size_bytes, 1)?;
            let Some(start) = first.first().map(|first| first.extent.offset) else {
                return Ok(None);
            };
            let range =
                start..size_bytes.min(start.saturating_add(self.limits().defragment_window_bytes));
            let (pieces, end) = allocated_in(&view, file, range, self.limits().window_extents)?;
            let pieces: Vec<_> = unshared(&pieces).collect();
            let stored_bytes = pieces.iter().map(|piece| piece.span.len).sum();
            Ok(Some(FileWindow {
                file,
                range: start..end,
                stored_bytes,
                wasted_bytes: waste(pieces),
            }))
        })
    }

    /// Rewrites a window in order. What cannot be read stays where it is.
    pub(crate) fn rewrite(&self, window: &FileWindow) -> Result<()> {
        let mut rest = window.range.clone();
        while !rest.is_empty() {
            let (batch, end) = self.catalog().with_view(|view| {
                rest.end = rest.end.min(size_of_file(&view, window.file)?.unwrap_or(0));
                let limit = self.limits().relocation_pieces;
                let (pieces, end) = allocated_in(&view, window.file, rest.clone(), limit)?;
                self.pin(unshared(&pieces), self.batch_bytes()).map(|batch| (batch, end))
            })?;
            rest.start =
                batch.last().and_then(|run| run.pieces.last()).map_or(end, |last| last.end());
            self.relocate(batch, Tier::Rewrite)?;
        }
        Ok(())
    }
}

fn size_of_file(rows: &impl Rows, id: InodeId) -> Result<Option<u64>> {
    Ok(rows
        .get::<Inodes>(&id)?
        .filter(|inode| inode.kind == Kind::File)
        .map(|inode| inode.size_bytes))
}

/// The extra cost of reading `pieces`, in bytes, compared with a contiguous copy of them.
fn waste(mut pieces: Vec<Extent>) -> u64 {
    let boundaries = pieces
        .array_windows()
        .filter(|[left, right]| left.end() == right.offset && left.span.end() != right.span.start);
    let boundary_bytes = boundaries.count() as u64 * EXTENT_BYTES;
    pieces.sort_by_key(|piece| piece.span);
    let gaps = pieces.array_windows().map(|[left, right]| right.span.start - left.span.end());
    boundary_bytes + gaps.map(|gap| gap.min(SEEK_BYTES)).sum::<u64>()
}
