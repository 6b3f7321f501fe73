//! Moving live bytes to new addresses, through the ordinary write path and in file order.
//!
//! Bytes are read with no lock held, and then remapped only where the file still points at the
//! address they were read from. Addresses are never reused, so the application's write always wins.
//! No inode is touched: programs cannot tell that their bytes moved.

use super::cleaner::{CleaningRound, Need};
use crate::backend::BLOCK_BYTES;
use crate::fs::data::extents::{self, Extent};
use crate::fs::data::overlap::{Overlap, unshared};
use crate::fs::data::shares::{self, SHARES};
use crate::fs::{Filesystem, FsTransaction, Result};
use crate::pool::Fault;
use crate::store::{Address, Located, Span, Tier, push_joined};

/// Parts of files that are about to move. Their bytes are contiguous in the store, and pinned there.
pub(crate) struct PinnedRun<'a> {
    span: Span,
    /// Each is short enough for one transaction.
    pub pieces: Vec<Extent>,
    located: Located<'a>,
}

impl Filesystem {
    /// Runs a round of cleaning that no write waits for, among the segments whose start
    /// `is_eligible`.
    pub(crate) fn clean_ahead(
        &self,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<CleaningRound> {
        let _round = self.cleaner.lock();
        self.cleaner.run_round(&self.store, Need::Ahead, is_eligible, |span| self.evacuate(span))
    }

    /// Rewrites every live byte in `span`, so that the next commit can free the segments there.
    /// Returns the ranges that could not be read, which are left in place.
    pub(crate) fn evacuate(&self, span: Span) -> Result<Vec<Span>> {
        let (mut unreadable, mut rest) = (Vec::new(), span);
        while let Some((end, damaged)) = self.move_first(rest, self.batch_bytes())? {
            damaged
                .into_iter()
                .try_for_each(|part| self.evacuate_damaged(part, &mut unreadable))?;
            rest = Span::between(end, span.end());
        }
        Ok(unreadable)
    }

    /// Moves the first live bytes of `span`, up to `budget_bytes` of them. If there were any,
    /// returns the address at which they end, and the spans among them that could not be read.
    fn move_first(&self, span: Span, budget_bytes: u64) -> Result<Option<(Address, Vec<Span>)>> {
        let batch = self.catalog().with_view(|view| {
            let extents =
                extents::owners_in(&view, span, self.limits().relocation_pieces)?.into_iter();
            self.pin(extents.filter_map(|extent| extent.stored_in(span)), budget_bytes)
        })?;
        let Some(end) = batch.last().map(|run| run.span.end()) else {
            return Ok(None);
        };
        Ok(Some((end, self.relocate(batch, Tier::Move)?)))
    }

    /// Moves the readable parts of a damaged span, and adds the rest to `unreadable`. The span is
    /// bisected down to single blocks, so that one bad block does not make all the others move one
    /// at a time.
    fn evacuate_damaged(&self, mut span: Span, unreadable: &mut Vec<Span>) -> Result<()> {
        let block_bytes = BLOCK_BYTES as u64;
        let (first, end) = (span.start.0 / block_bytes, span.end().0.div_ceil(block_bytes));
        if end - first > 1 {
            let middle = Address(first.midpoint(end) * block_bytes);
            for half in [Span::between(span.start, middle), Span::between(middle, span.end())] {
                self.evacuate(half)?.into_iter().for_each(|lost| push_joined(unreadable, lost));
            }
            return Ok(());
        }
        while let Some((end, lost)) = self.move_first(span, span.len)? {
            lost.into_iter().for_each(|lost| push_joined(unreadable, lost));
            span = Span::between(end, span.end());
        }
        Ok(())
    }

    /// How many bytes to move in one batch.
    pub(super) fn batch_bytes(&self) -> u64 {
        self.store.reader.read_ahead_limit_bytes().min(self.limits().relocation_bytes)
    }

    /// Pins the first `budget_bytes` of `extents`. Call this within the view that gave them.
    pub(in crate::fs) fn pin(
        &self,
        extents: impl IntoIterator<Item = Extent>,
        mut budget_bytes: u64,
    ) -> Result<Vec<PinnedRun<'_>>> {
        let (mut pieces, step_bytes) = (Vec::new(), self.limits().transaction_data_bytes);
        for extent in extents {
            let Some(wanted) = extent.within(0..extent.offset.saturating_add(budget_bytes)) else {
                break;
            };
            budget_bytes -= wanted.span.len;
            let step_at =
                |start: u64| wanted.within(start..start.saturating_add(step_bytes as u64));
            pieces.extend(wanted.range().step_by(step_bytes).filter_map(step_at));
        }
        let runs =
            pieces.chunk_by(|left, right| left.span.end() == right.span.start).map(|pieces| {
                let len = pieces.iter().map(|piece| piece.span.len).sum();
                let span = Span { start: pieces[0].span.start, len };
                Ok(PinnedRun {
                    span,
                    pieces: pieces.to_vec(),
                    located: self.store.reader.locate(span)?,
                })
            });
        runs.collect()
    }

    /// Moves the runs that can be read, and returns the spans of the others.
    pub(in crate::fs) fn relocate(&self, runs: Vec<PinnedRun>, tier: Tier) -> Result<Vec<Span>> {
        let step_bytes = self.limits().transaction_data_bytes;
        let step_pieces = self.limits().batch_rows.div_ceil(2);
        self.store.reader.read_ahead(runs.iter().map(|run| run.span));
        let mut buffer = vec![0; runs.iter().map(|run| run.span.len as usize).sum()];
        let (mut pieces, mut damaged, mut rest) = (Vec::new(), Vec::new(), &mut buffer[..]);
        for run in runs {
            let bytes;
            (bytes, rest) = rest.split_at_mut(run.span.len as usize);
            let mut unfilled = &mut *bytes;
            match run.located.read_once(|read| read.copy_to(&mut unfilled)) {
                Ok(()) => {
                    let (bytes, index) =
                        (&*bytes, |address: Address| (address - run.span.start) as usize);
                    let bytes_of = |span: Span| &bytes[index(span.start)..index(span.end())];
                    pieces.extend(run.pieces.iter().map(|piece| (*piece, bytes_of(piece.span))));
                }
                Err(Fault::Damaged { .. }) => damaged.push(run.span),
                Err(fault) => return Err(fault.into()),
            }
        }
        pieces.sort_by_key(|(piece, _)| (piece.inode, piece.offset));
        let mut rest = &pieces[..];
        while !rest.is_empty() {
            let (mut count, mut len) = (0, 0);
            while let Some((_, bytes)) = rest.get(count).filter(|_| count < step_pieces)
                && len + bytes.len() <= step_bytes
            {
                (count, len) = (count + 1, len + bytes.len());
            }
            let _reservation = self.reserve(len as u64, tier)?;
            self.transact(|mut txn| {
                rest[..count]
                    .iter()
                    .try_for_each(|(piece, bytes)| remap(&mut txn, *piece, bytes))?;
                txn.apply()
            })?;
            rest = &rest[count..];
        }
        Ok(damaged)
    }
}

/// Writes `bytes`, which were read from `old`, to a new address for whatever still points to `old`.
fn remap(txn: &mut FsTransaction, old: Extent, bytes: &[u8]) -> Result<()> {
    if old.inode == SHARES {
        return shares::remap(txn, old, bytes);
    }
    if remap_in_file(txn, old, bytes)? < old.span.len {
        // The rest has been overwritten since it was read, or else copied.
        let offset = shares::aliases_for(old.span).start.0;
        shares::remap(txn, Extent { inode: SHARES, offset, ..old }, bytes)?;
    }
    Ok(())
}

/// Returns how many bytes it moved: those that the file still had, and shared with no other file.
fn remap_in_file(txn: &mut FsTransaction, old: Extent, bytes: &[u8]) -> Result<u64> {
    let (mut position, mut moved_bytes) = (old.offset, 0);
    while position < old.end() {
        let current = Overlap::find(txn, old.inode, position..old.end())?;
        position = current.range.end;
        for piece in
            unshared(&current.pieces).filter(|&piece| old.within(piece.range()) == Some(piece))
        {
            let bytes = &bytes[(piece.offset - old.offset) as usize..][..piece.span.len as usize];
            if piece == old {
                current.rewrite(txn, bytes)?;
            } else {
                Overlap::find(txn, old.inode, piece.range())?.rewrite(txn, bytes)?;
            }
            moved_bytes += piece.span.len;
        }
    }
    Ok(moved_bytes)
}
