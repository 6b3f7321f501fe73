//! Rewriting the scattered parts of a file in order, a window at a time.
//!
//! A window is judged as read-ahead would fetch it: in order of address, with each gap costing what
//! the disks could have read while they pass over it or jump. Shared bytes are left out, since
//! rewriting them for one file would double them.

use std::ops::Range;
use std::time::Duration;

use super::recent::Use;
use crate::catalog::Rows;
use crate::fs::base::tables::Inodes;
use crate::fs::data::extents::Extent;
use crate::fs::data::overlap::{Piece, allocated_in};
use crate::fs::{Filesystem, InodeId, Kind, Result};
use crate::store::Tier;

/// What a few disks together could have read during one jump.
const SEEK_BYTES: u64 = 2 << 20;
/// The same for handling one more extent.
const EXTENT_BYTES: u64 = 4 << 10;

/// How much longer than it need be the reading of a window may take.
#[derive(Clone, Copy)]
pub(crate) enum Tolerance {
    /// For whoever asked.
    Strict,
    /// For work that nobody asked for.
    Lenient,
}

/// A part of a file, from where some of its data begins.
pub(crate) struct Window {
    file: InodeId,
    pub range: Range<u64>,
    pub stored_bytes: u64,
    wasted_bytes: u64,
}

impl Window {
    pub(crate) fn is_scattered(&self, tolerance: Tolerance) -> bool {
        self.wasted_bytes
            > match tolerance {
                Tolerance::Strict => self.stored_bytes / 12,
                Tolerance::Lenient => (self.stored_bytes / 2).max(2 * SEEK_BYTES),
            }
    }
}

impl Filesystem {
    /// Notes that `range` of a file has been written or streamed.
    pub(in crate::fs) fn note_use(&self, file: InodeId, size_bytes: u64, range: Range<u64>) {
        if size_bytes >= self.limits().defragment_watched_bytes {
            let (bytes, last_at) = (range.end - range.start, self.store.pool().host().uptime());
            let range =
                range.start - range.start % self.limits().defragment_window_bytes..range.end;
            self.recent.lock().note(Use { file, range, bytes, last_at });
        }
    }

    /// Forgets and returns a file that has not been used since `uptime`.
    pub(crate) fn take_quiet_file(&self, uptime: Duration) -> Option<Use> {
        self.recent.lock().take_unused_since(uptime)
    }

    /// Whether a file has been used since it was taken.
    pub(crate) fn is_in_use_again(&self, file: InodeId) -> bool {
        self.recent.lock().has(file)
    }

    /// The first window at or after `offset`. `None` if there is no more data, or no such file.
    pub(crate) fn window_from(&self, file: InodeId, offset: u64) -> Result<Option<Window>> {
        let Some(size_bytes) = size_of_file(self.catalog(), file)? else {
            return Ok(None);
        };
        let view = self.catalog().view();
        let (first, _) = allocated_in(&view, file, offset..size_bytes, 1)?;
        let Some(start) = first.first().map(|first| first.extent.offset) else {
            return Ok(None);
        };
        let range =
            start..size_bytes.min(start.saturating_add(self.limits().defragment_window_bytes));
        let (pieces, end) = allocated_in(&view, file, range, self.limits().window_extents)?;
        let pieces = unshared(pieces);
        let stored_bytes = pieces.iter().map(|piece| piece.span.len).sum();
        Ok(Some(Window { file, range: start..end, stored_bytes, wasted_bytes: waste(pieces) }))
    }

    /// Rewrites a window in order. What cannot be read stays where it is.
    pub(crate) fn rewrite(&self, window: &Window) -> Result<()> {
        let mut rest = window.range.clone();
        while !rest.is_empty() {
            let view = self.catalog().view();
            rest.end = rest.end.min(size_of_file(&view, window.file)?.unwrap_or(0));
            let (pieces, end) =
                allocated_in(&view, window.file, rest.clone(), self.limits().relocation_pieces)?;
            let batch = self.pin(unshared(pieces), self.batch_bytes())?;
            drop(view);
            rest.start = batch.last_piece().map_or(end, |last| last.end());
            self.relocate(batch, Tier::Rewrite)?;
        }
        Ok(())
    }
}

fn unshared(pieces: Vec<Piece>) -> Vec<Extent> {
    pieces.into_iter().filter(|piece| !piece.is_shared).map(|piece| piece.extent).collect()
}

fn size_of_file(rows: &impl Rows, id: InodeId) -> Result<Option<u64>> {
    Ok(rows.get::<Inodes>(&id)?.filter(|it| it.kind == Kind::File).map(|it| it.size_bytes))
}

/// What reading `pieces` costs beyond their bytes, and beyond what a fresh copy of them would.
fn waste(mut pieces: Vec<Extent>) -> u64 {
    let seams = pieces
        .array_windows()
        .filter(|[left, right]| left.end() == right.offset && left.span.end() != right.span.start);
    let seam_bytes = seams.count() as u64 * EXTENT_BYTES;
    pieces.sort_by_key(|piece| piece.span);
    let gaps = pieces.array_windows().map(|[left, right]| right.span.start - left.span.end());
    seam_bytes + gaps.map(|gap| gap.min(SEEK_BYTES)).sum::<u64>()
}
