//! Bytes that are held back, so that each file's can be laid down together and in order.
//!
//! - They have provisional addresses. Every cut lays them all down, so no such address is logged.
//! - Bytes with consecutive addresses are consecutive in one file, and make up one extent.
//! - To make room, the file with most is swept from front to back, a few runs at a time. What it
//!   gains ahead of the sweep joins in, so more lies in order than was ever held at once.
//! - Those that are released in time never reach a disk.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::store::base::{Address, Span};

/// The longest run of consecutive addresses. A run is laid down whole.
pub(crate) const MAX_RUN_BYTES: u64 = 4 << 20;
/// Runs start this far apart, so that none touches the next.
const RUN_STRIDE: u64 = 2 * MAX_RUN_BYTES;
/// What it takes to keep track of a piece.
const PIECE_OVERHEAD_BYTES: u64 = 128;

/// Where some bytes belong. The store knows no more of files than how to sort by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) file: u64,
    pub(crate) offset: u64,
}

/// What is left of one write.
#[derive(Clone)]
pub(super) struct Piece {
    pub(super) address: Address,
    pub(super) position: Position,
    written: Arc<[u8]>,
    part: Range<usize>,
}

impl Piece {
    pub(super) fn new(address: Address, position: Position, bytes: &[u8]) -> Self {
        Self { address, position, written: bytes.into(), part: 0..bytes.len() }
    }

    pub(super) fn span(&self) -> Span {
        Span { start: self.address, len: self.part.len() as u64 }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.written[self.part.clone()]
    }

    /// The part that lies within `span`, if any.
    fn within(&self, span: Span) -> Option<Self> {
        let kept = Some(self.span().overlap(span)).filter(|kept| kept.len > 0)?;
        let (skipped, Position { file, offset }) = (kept.start - self.address, self.position);
        let start = self.part.start + skipped as usize;
        Some(Self {
            address: kept.start,
            position: Position { file, offset: offset + skipped },
            written: Arc::clone(&self.written),
            part: start..start + kept.len as usize,
        })
    }
}

#[derive(Default)]
pub(super) struct DelayedWrites {
    pieces: BTreeMap<Address, Piece>,
    /// How many runs have been begun since nothing was held.
    runs_begun: u64,
    /// How many of those still have any bytes.
    runs_held: usize,
    /// A write's memory counts until the last of it is gone.
    weight_bytes: u64,
    /// Where the sweep of a file goes on.
    sweep: Option<Position>,
    /// Whether all that is held is one full run. Its file has no rival to wait for.
    is_alone: bool,
}

impl DelayedWrites {
    pub(super) fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub(super) fn weight_bytes(&self) -> u64 {
        self.weight_bytes
    }

    /// Whether any should be laid down, if no more than `limit_bytes` in `most_runs` may be held.
    pub(super) fn is_due(&self, limit_bytes: u64, most_runs: usize) -> bool {
        self.weight_bytes > limit_bytes || self.runs_held > most_runs || self.is_alone
    }

    /// Finds an address for `len` bytes that follow those which end at `before`.
    pub(super) fn allot(&mut self, before: Option<Address>, len: u64) -> Address {
        if let Some(end) = before.filter(|end| end.is_provisional()) {
            let run = start_of_run(end);
            if end + len > run + MAX_RUN_BYTES {
                let is_within = |address: &Address| (run..end).contains(address);
                self.is_alone = self.pieces.keys().all(is_within);
            } else if self.overlapping(Span::between(end, run + RUN_STRIDE)).next().is_none() {
                return end;
            }
        }
        self.runs_begun = if self.is_empty() { 1 } else { self.runs_begun + 1 };
        Address::FIRST_PROVISIONAL + self.runs_begun * RUN_STRIDE
    }

    pub(super) fn insert(&mut self, piece: Piece) {
        self.weight_bytes += piece.written.len() as u64 + PIECE_OVERHEAD_BYTES;
        self.runs_held += usize::from(self.is_vacant(piece.address));
        self.pieces.insert(piece.address, piece);
    }

    /// Lets go of the bytes in `span`, and returns how many there were.
    pub(super) fn release(&mut self, span: Span) -> u64 {
        let mut released_bytes = 0;
        for piece in self.overlapping(span).cloned().collect::<Vec<_>>() {
            let address = piece.address;
            self.pieces.remove(&address);
            released_bytes += piece.span().overlap(span).len;
            let sides = [(address, span.start), (span.end(), piece.span().end())];
            for kept in sides.map(|(start, end)| piece.within(Span::between(start, end))) {
                self.weight_bytes += kept.as_ref().map_or(0, |_| PIECE_OVERHEAD_BYTES);
                self.pieces.extend(kept.map(|kept| (kept.address, kept)));
            }
            self.runs_held -= usize::from(self.is_vacant(address));
            self.discard(piece);
        }
        released_bytes
    }

    /// A copy of the start of `span`, and of as much more as came with the same write.
    pub(super) fn copy(&self, span: Span) -> Option<Vec<u8>> {
        let piece = self.overlapping(span).next()?.within(span)?;
        (piece.address == span.start).then(|| piece.bytes().to_vec())
    }

    /// Takes out all pieces, in order of position. Each has to be [discarded](Self::discard).
    pub(super) fn take_all(&mut self) -> Vec<Piece> {
        (self.sweep, self.is_alone, self.runs_held) = (None, false, 0);
        let mut taken: Vec<_> = std::mem::take(&mut self.pieces).into_values().collect();
        taken.sort_by_key(|piece| piece.position);
        taken
    }

    /// The same for the next runs of the sweep, to about `wanted_bytes`.
    pub(super) fn take_next(&mut self, wanted_bytes: u64) -> Vec<Piece> {
        if self.is_alone {
            return self.take_all();
        }
        let mut runs = self.runs();
        runs.sort();
        let mut taken = Vec::new();
        let mut left_bytes = wanted_bytes.max(1);
        let files: Vec<_> = runs.chunk_by(|left, right| left.0.file == right.0.file).collect();
        let swept =
            files.iter().find(|runs| self.sweep.is_some_and(|it| it.file == runs[0].0.file));
        let ahead =
            swept.into_iter().flat_map(|runs| *runs).filter(|run| Some(run.0) >= self.sweep);
        let mut order: Vec<_> = ahead.collect();
        if order.is_empty() {
            let mut files = files.clone();
            files.sort_by_cached_key(|runs| Reverse(runs.iter().map(|run| run.1.len).sum::<u64>()));
            order.extend(files.into_iter().flatten());
        }
        for &(Position { file, offset }, span) in order {
            let pieces = self.pieces.extract_if(span.start..span.end(), |_, _| true);
            let count = taken.len();
            taken.extend(pieces.map(|(_, piece)| piece));
            self.runs_held -= usize::from(self.is_vacant(span.start));
            self.sweep = Some(Position { file, offset: offset + span.len });
            let overhead_bytes = (taken.len() - count) as u64 * PIECE_OVERHEAD_BYTES;
            left_bytes = left_bytes.saturating_sub(span.len + overhead_bytes);
            if left_bytes == 0 {
                break;
            }
        }
        taken.sort_by_key(|piece| piece.position);
        taken
    }

    pub(super) fn discard(&mut self, piece: Piece) {
        let is_last = Arc::strong_count(&piece.written) == 1;
        self.weight_bytes -=
            PIECE_OVERHEAD_BYTES + if is_last { piece.written.len() as u64 } else { 0 };
    }

    fn runs(&self) -> Vec<(Position, Span)> {
        let mut runs: Vec<_> = self.pieces.values().map(|it| (it.position, it.span())).collect();
        runs.dedup_by(|(_, next), (_, run)| {
            let follows_on = run.end() == next.start;
            run.len += if follows_on { next.len } else { 0 };
            follows_on
        });
        runs
    }

    /// Whether nothing is held of the run that `address` is in.
    fn is_vacant(&self, address: Address) -> bool {
        let start = start_of_run(address);
        self.pieces.range(start..start + RUN_STRIDE).next().is_none()
    }

    fn overlapping(&self, span: Span) -> impl Iterator<Item = &Piece> {
        let before = self.pieces.range(..span.start).next_back();
        let pieces = before.into_iter().chain(self.pieces.range(span.start..span.end()));
        pieces.map(|(_, piece)| piece).filter(move |piece| piece.span().end() > span.start)
    }
}

fn start_of_run(address: Address) -> Address {
    Address(address.0 - address.0 % RUN_STRIDE)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOST_RUNS: usize = 2048;

    fn hold(
        held: &mut DelayedWrites,
        (file, offset): (u64, u64),
        before: Option<Span>,
        bytes: &[u8],
    ) -> Span {
        let address = held.allot(before.map(Span::end), bytes.len() as u64);
        held.insert(Piece::new(address, Position { file, offset }, bytes));
        Span { start: address, len: bytes.len() as u64 }
    }

    #[test]
    fn what_is_left_comes_out_by_file_and_offset_and_takes_its_weight_along() {
        let mut held = DelayedWrites::default();
        let late = hold(&mut held, (1, 10), None, b"klmno");
        hold(&mut held, (2, 0), None, b"other");
        let next = hold(&mut held, (1, 15), Some(late), b"pq");
        hold(&mut held, (1, 0), None, b"abc");
        assert_eq!(next.start, late.end());
        assert_eq!(held.release(Span { start: late.start + 1, len: 2 }), 2);
        assert_eq!(held.copy(Span { start: late.start + 3, len: 4 }).unwrap(), b"no");

        assert_eq!(take(&mut held, 200), b"abck");
        hold(&mut held, (1, 30), None, b"ahead");
        hold(&mut held, (1, 5), None, b"behind");
        assert_eq!(take(&mut held, 1000), b"nopqahead");
        assert_eq!(take(&mut held, 1000), b"behindother");
        assert_eq!((held.weight_bytes(), held.runs_held), (0, 0));
    }

    #[test]
    fn many_short_runs_are_due_long_before_memory_is_short() {
        let mut held = DelayedWrites::default();
        let mut last = None;
        for offset in 0..2 * MOST_RUNS as u64 {
            last = Some(hold(&mut held, (1, offset), last, b"a"));
            let overwritten = hold(&mut held, (2, 0), None, b"b");
            held.release(overwritten);
        }
        assert!(!held.is_due(u64::MAX, MOST_RUNS));
        (0..MOST_RUNS as u64).for_each(|index| _ = hold(&mut held, (3, 2 * index), None, b"c"));
        assert!(held.is_due(u64::MAX, MOST_RUNS));
    }

    fn take(held: &mut DelayedWrites, wanted_bytes: u64) -> Vec<u8> {
        let pieces = held.take_next(wanted_bytes);
        let text = pieces.iter().flat_map(|piece| piece.bytes().to_vec()).collect();
        pieces.into_iter().for_each(|piece| held.discard(piece));
        text
    }
}
