//! The extents that a range of a file touches: finding their bytes, and replacing them.
//!
//! Every change to a file's extents is made here, so that the extents, the shares and the store's
//! count of live bytes agree after each transaction.

use std::ops::Range;

use super::extents::{self, Extent, MAX_EXTENT_BYTES};
use super::shares::{self, SHARES};
use super::split;
use crate::catalog::Rows;
use crate::fs::tables::Extents;
use crate::fs::{Error, FsTransaction, InodeId, Result};
use crate::store::{Address, FilePosition, Span};

/// The first batch of the extents that a range of a file touches. In a snapshot the batch may be
/// empty, if the live file has many extents in the range.
pub(crate) struct Overlap {
    /// Whole extents, so the first and the last may extend beyond `range`.
    extents: Vec<Extent>,
    /// The last extent that starts before `range`. It is not looked up if an extent starts exactly
    /// at the range: a walk that clears a file would otherwise step over all its own deletions with
    /// every batch.
    earlier: Option<Extent>,
    /// The parts of `extents` within the range, in order.
    pub pieces: Vec<Piece>,
    inode: InodeId,
    /// The leading part of the requested range that `extents` covers.
    pub range: Range<u64>,
}

/// A part of a file, with the address of its bytes and never an alias.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub extent: Extent,
    /// Whether another extent of a live file refers to these bytes.
    is_shared: bool,
    /// Whether a version of an extent refers to these bytes.
    is_in_snapshot: bool,
}

impl Overlap {
    pub fn find(rows: &impl Rows, inode: InodeId, range: Range<u64>) -> Result<Self> {
        Self::find_at_most(rows, inode, range, rows.limits().batch_rows)
    }

    /// Like [`find`](Self::find), for a batch of about `limit` pieces.
    pub fn find_at_most(
        rows: &impl Rows,
        inode: InodeId,
        mut range: Range<u64>,
        limit: usize,
    ) -> Result<Self> {
        let keys = (inode, range.start)..(inode, range.end);
        let inside = rows.scan_bounded::<Extents>(keys, limit + 1)?;
        let mut extents: Vec<_> = inside.rows.into_iter().map(Extent::from_row).collect();
        if extents.len() > limit {
            range.end = extents[limit].offset;
            extents.truncate(limit);
        } else if let Some((_, offset)) = inside.stopped_after {
            let known_end = extents.last().map_or(0, |last| last.end());
            range.end = range.end.min(known_end.max(offset.saturating_add(1)));
        }
        let mut overlap = Self { extents, earlier: None, pieces: Vec::new(), inode, range };
        if !overlap.starts_with_an_extent() {
            overlap.earlier = overlap.find_earlier(rows)?;
        }
        if let Some(earlier) = overlap.earlier.filter(|earlier| earlier.end() > overlap.range.start)
        {
            overlap.extents.insert(0, earlier);
        }
        if !overlap.extents.is_sorted_by(|first, next| first.end() <= next.offset)
            || !overlap.extents.iter().all(Extent::is_plausible)
        {
            return Err(Error::Inconsistent(inode));
        }
        overlap.find_pieces(rows, limit)?;
        Ok(overlap)
    }

    /// Ends the range early where it would take more than `limit` shares.
    fn find_pieces(&mut self, rows: &impl Rows, mut limit: usize) -> Result<()> {
        let range = self.range.clone();
        for part in self.extents.iter().filter_map(|whole| whole.within(range.clone())) {
            if !part.is_aliased() {
                self.pieces.push(Piece { extent: part, is_shared: false, is_in_snapshot: false });
                continue;
            }
            let (aliases, mut offset) = (shares::alias_range(part.span), part.offset);
            for share in shares::find(rows, aliases.clone(), limit)?.into_iter().take(limit) {
                let next = aliases.start + (offset - part.offset);
                let stored =
                    share.extent.within(aliases.clone()).filter(|stored| stored.offset == next);
                let span = stored.ok_or(Error::Inconsistent(self.inode))?.span;
                let extent = Extent { inode: self.inode, offset, span };
                let (is_shared, is_in_snapshot) =
                    (share.references.in_files > 1, share.references.in_snapshots > 0);
                self.pieces.push(Piece { extent, is_shared, is_in_snapshot });
                (offset, limit) = (extent.end(), limit - 1);
            }
            if offset < part.end() {
                self.range.end = offset;
                return if limit == 0 { Ok(()) } else { Err(Error::Inconsistent(self.inode)) };
            }
        }
        Ok(())
    }

    fn starts_with_an_extent(&self) -> bool {
        self.extents.first().is_some_and(|first| first.offset == self.range.start)
    }

    fn find_earlier(&self, rows: &impl Rows) -> Result<Option<Extent>> {
        let earliest = self.range.start.saturating_sub(MAX_EXTENT_BYTES);
        let row = rows.last::<Extents>((self.inode, earliest)..(self.inode, self.range.start))?;
        Ok(row.map(Extent::from_row))
    }

    /// What lies within the range, in order, with the addresses of its bytes.
    pub fn pieces(&self) -> impl Iterator<Item = Extent> {
        self.pieces.iter().map(|piece| piece.extent)
    }

    /// The offsets and addresses of the bytes within `range`, however extents and shares divide them.
    pub fn runs_within(&self, range: Range<u64>) -> Vec<(u64, Span)> {
        let mut runs = Vec::<(u64, Span)>::new();
        for piece in self.pieces().filter_map(|piece| piece.within(range.clone())) {
            match runs.last_mut() {
                Some((offset, span))
                    if *offset + span.len == piece.offset && span.end() == piece.span.start =>
                {
                    span.len += piece.span.len
                }
                _ => runs.push((piece.offset, piece.span)),
            }
        }
        runs
    }

    /// Each extent with the part of it that lies within the range.
    fn parts(&self) -> impl Iterator<Item = (Extent, Extent)> {
        self.extents.iter().filter_map(|whole| Some((*whole, whole.within(self.range.clone())?)))
    }

    /// Whether clearing the range could add rows, by splitting an extent or a share.
    pub fn splits_an_extent(&self) -> bool {
        self.parts().any(|(whole, part)| match whole.is_aliased() {
            true => part != whole,
            false => whole.offset < part.offset && part.end() < whole.end(),
        })
    }

    /// Makes the range a hole, and returns how many stored bytes the file had there.
    pub fn clear(&self, txn: &mut FsTransaction) -> Result<u64> {
        for (whole, _) in self.parts() {
            remove(txn, whole, self.range.clone())?;
        }
        Ok(self.parts().map(|(_, part)| part.span.len).sum())
    }

    /// Gives the range's bytes aliases where they have none, adds a reference to each, and returns
    /// the extents for the caller to copy. The range must have no delayed writes.
    pub fn share(&self, txn: &mut FsTransaction) -> Result<Vec<Extent>> {
        let mut shared = Vec::new();
        for (whole, _) in self.parts() {
            shared.extend(shares::assign_aliases(txn, whole).within(self.range.clone()));
        }
        shared.iter().try_for_each(|part| shares::add_reference(txn, part.span).map(drop))?;
        Ok(shared)
    }

    /// Writes `bytes`, which are as long as the range. The store may delay their allocation.
    /// Returns how many stored bytes they replaced.
    pub fn write(&self, txn: &mut FsTransaction, bytes: &[u8]) -> Result<u64> {
        let position = FilePosition { file: self.inode.0, offset: self.range.start };
        self.fill(txn, |txn, before| txn.write(position, before, bytes, extents::repoint))
    }

    /// Moves the bytes of the range, which is one piece, to a new address at once. Snapshots keep
    /// sharing them.
    pub fn rewrite(&self, txn: &mut FsTransaction, bytes: &[u8]) -> Result<()> {
        let (Some((whole, _)), [piece]) = (self.parts().next(), &self.pieces[..]) else {
            return Err(Error::Inconsistent(self.inode));
        };
        if !piece.is_in_snapshot
            && txn.snapshot_needing_extent_version((self.inode, whole.offset))?.is_none()
        {
            return self.fill(txn, |txn, _| txn.append(bytes)).map(drop);
        }
        let alias =
            shares::assign_aliases(txn, whole).span.start + (self.range.start - whole.offset);
        shares::remap(txn, Extent { inode: SHARES, offset: alias.0, ..piece.extent }, bytes)
    }

    /// Replaces the range with the span that `store` returns. `store` gets the end address of the
    /// extent directly before the range, if there is one.
    fn fill(
        &self,
        txn: &mut FsTransaction,
        store: impl FnOnce(&mut FsTransaction, Option<Address>) -> Span,
    ) -> Result<u64> {
        let earlier =
            if self.starts_with_an_extent() { self.find_earlier(txn)? } else { self.earlier };
        let earlier = earlier.and_then(|earlier| earlier.within(0..self.range.start));
        let earlier = earlier.filter(|earlier| earlier.end() == self.range.start);
        let freed_bytes = self.clear(txn)?;
        let span = store(txn, earlier.map(|earlier| earlier.span.end()));
        let extent = Extent { inode: self.inode, offset: self.range.start, span };
        match earlier.and_then(|earlier| earlier.merged_with(extent)) {
            Some(joined)
                if txn.snapshot_needing_extent_version((self.inode, joined.offset))?.is_none() =>
            {
                joined.put(txn.rows())
            }
            _ => extent.put(txn.rows()),
        }
        Ok(freed_bytes)
    }
}

/// The `pieces` that are not shared with any other part of a live file.
pub(crate) fn unshared(pieces: &[Piece]) -> impl Iterator<Item = Extent> {
    pieces.iter().filter(|piece| !piece.is_shared).map(|piece| piece.extent)
}

/// Removes `range` from a whole extent, and returns how many shares changed. The range must cover
/// about one batch of shares at most.
pub(crate) fn remove(txn: &mut FsTransaction, whole: Extent, range: Range<u64>) -> Result<usize> {
    let whole = split::isolate(txn, whole, range.clone())?;
    let whole = shares::preserve(txn, whole)?;
    whole.remove_range(range.clone(), txn.rows());
    match whole.within(range) {
        Some(part) if part.is_aliased() => {
            return shares::drop_reference(txn, part.span, whole.span);
        }
        Some(part) => txn.release(part.span),
        None => {}
    }
    Ok(0)
}

/// The first pieces in `range`, about `limit` of them and without delayed writes, and the offset at
/// which the search stopped.
pub(crate) fn allocated_in(
    rows: &impl Rows,
    inode: InodeId,
    mut range: Range<u64>,
    limit: usize,
) -> Result<(Vec<Piece>, u64)> {
    let mut pieces = Vec::new();
    while !range.is_empty() && pieces.len() < limit {
        let overlap = Overlap::find(rows, inode, range.clone())?;
        pieces.extend(
            overlap.pieces.iter().filter(|piece| !piece.extent.span.start.is_provisional()),
        );
        range.start = overlap.range.end;
    }
    Ok((pieces, range.start))
}
