//! Giving bytes new addresses, through the ordinary write path and in the order of their files.
//!
//! Bytes are read with no lock held, and then remapped only where the file still points at the
//! address they were read from. Addresses are never reused, so the application's write always wins.
//! No inode is touched: programs cannot tell that their bytes moved.

use crate::fs::base::transaction::Transaction;
use crate::fs::data::extents::Extent;
use crate::fs::data::overlap::Overlap;
use crate::fs::data::shares;
use crate::fs::data::shares::SHARES;
use crate::fs::{Filesystem, Result};
use crate::pool::Fault;
use crate::store::{Located, Span, Tier};

/// Parts of files that are to move, pinned where they are.
pub(crate) struct Batch<'a>(Vec<Run<'a>>);

/// Parts of files whose bytes lie back to back in the store.
struct Run<'a> {
    span: Span,
    pieces: Vec<Extent>,
    located: Located<'a>,
}

impl Batch<'_> {
    pub fn last_piece(&self) -> Option<Extent> {
        self.0.last()?.pieces.last().copied()
    }
}

impl Filesystem {
    /// How much is best moved at once.
    pub(in crate::fs) fn batch_bytes(&self) -> u64 {
        self.store.read_ahead().capacity_bytes().min(self.limits().relocation_bytes)
    }

    /// Pins the first `budget_bytes` of `extents`. Call it within the view that gave them.
    pub(in crate::fs) fn pin(
        &self,
        extents: Vec<Extent>,
        mut budget_bytes: u64,
    ) -> Result<Batch<'_>> {
        let mut pieces = Vec::new();
        for extent in extents {
            let Some(piece) = extent.within(0..extent.offset.saturating_add(budget_bytes)) else {
                break;
            };
            budget_bytes -= piece.span.len;
            pieces.push(piece);
        }
        let runs =
            pieces.chunk_by(|left, right| left.span.end() == right.span.start).map(|pieces| {
                let len = pieces.iter().map(|piece| piece.span.len).sum();
                let span = Span { start: pieces[0].span.start, len };
                Ok(Run { span, pieces: pieces.to_vec(), located: self.store.locate(span)? })
            });
        runs.collect::<Result<_>>().map(Batch)
    }

    /// Moves the runs that can be read, and returns the spans of the others.
    pub(in crate::fs) fn relocate(&self, Batch(runs): Batch<'_>, tier: Tier) -> Result<Vec<Span>> {
        let step_bytes = self.limits().transaction_data_bytes;
        let step_pieces = self.limits().batch_rows.div_ceil(2);
        self.store.read_ahead().fetch(runs.iter().map(|run| run.span));
        let mut buffer = vec![0; runs.iter().map(|run| run.span.len as usize).sum()];
        let (mut pieces, mut damaged, mut rest) = (Vec::new(), Vec::new(), &mut buffer[..]);
        for run in runs {
            let bytes;
            (bytes, rest) = rest.split_at_mut(run.span.len as usize);
            match run.located.read_once(bytes) {
                Ok(()) => split_up(&run, bytes, step_bytes, &mut pieces),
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
            let mut txn = self.begin()?;
            rest[..count].iter().try_for_each(|(piece, bytes)| remap(&mut txn, *piece, bytes))?;
            txn.apply()?;
            rest = &rest[count..];
        }
        Ok(damaged)
    }
}

/// Adds the parts of a run, each with its bytes and none longer than `step_bytes`.
fn split_up<'b>(
    run: &Run<'_>,
    bytes: &'b [u8],
    step_bytes: usize,
    parts: &mut Vec<(Extent, &'b [u8])>,
) {
    for piece in &run.pieces {
        for offset in piece.range().step_by(step_bytes) {
            let part = piece.within(offset..offset.saturating_add(step_bytes as u64));
            parts.extend(part.map(|part| {
                (
                    part,
                    &bytes[(part.span.start - run.span.start) as usize..][..part.span.len as usize],
                )
            }));
        }
    }
}

/// Stores `bytes`, read from `old`, anew for whatever still points there.
fn remap(txn: &mut Transaction, old: Extent, bytes: &[u8]) -> Result<()> {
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

/// Returns how many of the bytes the file still had, and had to itself.
fn remap_in_file(txn: &mut Transaction, old: Extent, bytes: &[u8]) -> Result<u64> {
    let (mut position, mut moved_bytes) = (old.offset, 0);
    while position < old.end() {
        let current = Overlap::find(txn, old.inode, position..old.end())?;
        position = current.range.end;
        for piece in current.own_pieces().filter(|&it| old.within(it.range()) == Some(it)) {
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
