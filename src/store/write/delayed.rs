//! Delayed allocation: writes that wait in memory, so that each file's bytes get consecutive
//! addresses in file order.
//!
//! - Delayed writes have provisional addresses. All are allocated at every commit boundary, so no
//!   provisional address is logged.
//! - Bytes with consecutive addresses are consecutive in one file, and make up one extent.
//! - To free memory, the file with the most delayed bytes is allocated from front to back, a few
//!   runs at a time. Writes that arrive ahead of that sweep join it, so more ends up in order than
//!   was ever in memory at once.
//! - Bytes that are released before they are allocated never reach a disk.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::store::base::{Address, Span};

/// The longest run of consecutive provisional addresses. A run is allocated as a whole.
pub(crate) const MAX_RUN_BYTES: u64 = 4 << 20;
/// Runs start this far apart, so that none touches the next.
const RUN_STRIDE: u64 = 2 * MAX_RUN_BYTES;
/// The memory that tracking one fragment takes.
const FRAGMENT_OVERHEAD_BYTES: u64 = 128;

/// A byte's position in a file. The store only uses this to sort delayed writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FilePosition {
    pub(crate) file: u64,
    pub(crate) offset: u64,
}

/// A part of one delayed write that has not been overwritten or released.
#[derive(Clone)]
pub(super) struct Fragment {
    pub(super) address: Address,
    pub(super) position: FilePosition,
    written: Arc<[u8]>,
    part: Range<usize>,
}

impl Fragment {
    pub(super) fn new(address: Address, position: FilePosition, bytes: &[u8]) -> Self {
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
        let (skipped, FilePosition { file, offset }) = (kept.start - self.address, self.position);
        let start = self.part.start + skipped as usize;
        Some(Self {
            address: kept.start,
            position: FilePosition { file, offset: offset + skipped },
            written: Arc::clone(&self.written),
            part: start..start + kept.len as usize,
        })
    }
}

#[derive(Default)]
pub(super) struct DelayedWrites {
    fragments: BTreeMap<Address, Fragment>,
    /// How many runs have been begun since there were last no delayed writes.
    runs_begun: u64,
    /// How many of those runs still have any bytes.
    run_count: usize,
    /// The memory in use. A write counts in full until its last fragment is gone.
    weight_bytes: u64,
    /// Where the sweep of a file continues.
    sweep: Option<FilePosition>,
    /// Whether all delayed writes form one full run. No other file is being written, so waiting
    /// gains nothing.
    is_one_full_run: bool,
}

impl DelayedWrites {
    pub(super) fn is_empty(&self) -> bool {
        self.fragments.is_empty()
    }

    pub(super) fn weight_bytes(&self) -> u64 {
        self.weight_bytes
    }

    /// Whether allocation is due, if at most `limit_bytes` in `most_runs` runs may be delayed.
    pub(super) fn is_due(&self, limit_bytes: u64, most_runs: usize) -> bool {
        self.weight_bytes > limit_bytes || self.run_count > most_runs || self.is_one_full_run
    }

    /// Finds a provisional address for `len` bytes that follow the bytes that end at `before`.
    pub(super) fn provisional_address(&mut self, before: Option<Address>, len: u64) -> Address {
        if let Some(end) = before.filter(|end| end.is_provisional()) {
            let run = start_of_run(end);
            if end + len > run + MAX_RUN_BYTES {
                let is_within = |address: &Address| (run..end).contains(address);
                self.is_one_full_run = self.fragments.keys().all(is_within);
            } else if self.overlapping(Span::between(end, run + RUN_STRIDE)).next().is_none() {
                return end;
            }
        }
        self.runs_begun = if self.is_empty() { 1 } else { self.runs_begun + 1 };
        Address::FIRST_PROVISIONAL + self.runs_begun * RUN_STRIDE
    }

    pub(super) fn insert(&mut self, fragment: Fragment) {
        self.weight_bytes += fragment.written.len() as u64 + FRAGMENT_OVERHEAD_BYTES;
        self.run_count += usize::from(self.is_vacant(fragment.address));
        self.fragments.insert(fragment.address, fragment);
    }

    /// Drops the bytes in `span`, and returns how many there were.
    pub(super) fn release(&mut self, span: Span) -> u64 {
        let mut released_bytes = 0;
        for fragment in self.overlapping(span).cloned().collect::<Vec<_>>() {
            let address = fragment.address;
            self.fragments.remove(&address);
            released_bytes += fragment.span().overlap(span).len;
            let sides = [(address, span.start), (span.end(), fragment.span().end())];
            for kept in sides.map(|(start, end)| fragment.within(Span::between(start, end))) {
                self.weight_bytes += kept.as_ref().map_or(0, |_| FRAGMENT_OVERHEAD_BYTES);
                self.fragments.extend(kept.map(|kept| (kept.address, kept)));
            }
            self.run_count -= usize::from(self.is_vacant(address));
            self.discard(fragment);
        }
        released_bytes
    }

    /// A copy of the start of `span`, and of as much more as came with the same write.
    pub(super) fn copy(&self, span: Span) -> Option<Vec<u8>> {
        let fragment = self.overlapping(span).next()?.within(span)?;
        (fragment.address == span.start).then(|| fragment.bytes().to_vec())
    }

    /// Removes all fragments, in order of file position. Each must then be
    /// [discarded](Self::discard).
    pub(super) fn take_all(&mut self) -> Vec<Fragment> {
        (self.sweep, self.is_one_full_run, self.run_count) = (None, false, 0);
        let mut taken: Vec<_> = std::mem::take(&mut self.fragments).into_values().collect();
        taken.sort_by_key(|fragment| fragment.position);
        taken
    }

    /// The same for the first runs in that order, up to about `wanted_bytes`.
    pub(super) fn take_first(&mut self, wanted_bytes: u64) -> Vec<Fragment> {
        self.is_one_full_run = false;
        let runs = self.runs();
        self.take_runs(&runs, wanted_bytes)
    }

    /// The same for the next runs of the sweep, up to about `wanted_bytes`.
    pub(super) fn take_next(&mut self, wanted_bytes: u64) -> Vec<Fragment> {
        if self.is_one_full_run {
            return self.take_all();
        }
        let runs = self.runs();
        let files: Vec<_> = runs.chunk_by(|left, right| left.0.file == right.0.file).collect();
        let swept =
            files.iter().find(|runs| self.sweep.is_some_and(|sweep| sweep.file == runs[0].0.file));
        let ahead =
            swept.into_iter().flat_map(|runs| *runs).filter(|run| Some(run.0) >= self.sweep);
        let mut order: Vec<_> = ahead.collect();
        if order.is_empty() {
            let mut files = files.clone();
            files.sort_by_cached_key(|runs| Reverse(runs.iter().map(|run| run.1.len).sum::<u64>()));
            order.extend(files.into_iter().flatten());
        }
        self.take_runs(order, wanted_bytes)
    }

    fn take_runs<'a>(
        &mut self,
        order: impl IntoIterator<Item = &'a (FilePosition, Span)>,
        wanted_bytes: u64,
    ) -> Vec<Fragment> {
        let (mut taken, mut left_bytes) = (Vec::new(), wanted_bytes.max(1));
        for &(FilePosition { file, offset }, span) in order {
            let fragments = self.fragments.extract_if(span.start..span.end(), |_, _| true);
            let count = taken.len();
            taken.extend(fragments.map(|(_, fragment)| fragment));
            self.run_count -= usize::from(self.is_vacant(span.start));
            self.sweep = Some(FilePosition { file, offset: offset + span.len });
            let overhead_bytes = (taken.len() - count) as u64 * FRAGMENT_OVERHEAD_BYTES;
            left_bytes = left_bytes.saturating_sub(span.len + overhead_bytes);
            if left_bytes == 0 {
                break;
            }
        }
        taken.sort_by_key(|fragment| fragment.position);
        taken
    }

    pub(super) fn discard(&mut self, fragment: Fragment) {
        let is_last = Arc::strong_count(&fragment.written) == 1;
        self.weight_bytes -=
            FRAGMENT_OVERHEAD_BYTES + if is_last { fragment.written.len() as u64 } else { 0 };
    }

    /// In order of file position.
    fn runs(&self) -> Vec<(FilePosition, Span)> {
        let mut runs: Vec<_> =
            self.fragments.values().map(|fragment| (fragment.position, fragment.span())).collect();
        runs.dedup_by(|(_, next), (_, run)| {
            let follows_on = run.end() == next.start;
            run.len += if follows_on { next.len } else { 0 };
            follows_on
        });
        runs.sort();
        runs
    }

    /// Whether the run that contains `address` has no bytes left.
    fn is_vacant(&self, address: Address) -> bool {
        let start = start_of_run(address);
        self.fragments.range(start..start + RUN_STRIDE).next().is_none()
    }

    fn overlapping(&self, span: Span) -> impl Iterator<Item = &Fragment> {
        let before = self.fragments.range(..span.start).next_back();
        let all = before.into_iter().chain(self.fragments.range(span.start..span.end()));
        all.map(|(_, fragment)| fragment).filter(move |fragment| fragment.span().end() > span.start)
    }
}

fn start_of_run(address: Address) -> Address {
    Address(address.0 - address.0 % RUN_STRIDE)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOST_RUNS: usize = 2048;

    fn delay(
        delayed: &mut DelayedWrites,
        (file, offset): (u64, u64),
        before: Option<Span>,
        bytes: &[u8],
    ) -> Span {
        let address = delayed.provisional_address(before.map(Span::end), bytes.len() as u64);
        delayed.insert(Fragment::new(address, FilePosition { file, offset }, bytes));
        Span { start: address, len: bytes.len() as u64 }
    }

    #[test]
    fn what_is_left_comes_out_by_file_and_offset_and_takes_its_weight_along() {
        let mut delayed = DelayedWrites::default();
        let late = delay(&mut delayed, (1, 10), None, b"klmno");
        delay(&mut delayed, (2, 0), None, b"other");
        let next = delay(&mut delayed, (1, 15), Some(late), b"pq");
        delay(&mut delayed, (1, 0), None, b"abc");
        assert_eq!(next.start, late.end());
        assert_eq!(delayed.release(Span { start: late.start + 1, len: 2 }), 2);
        assert_eq!(delayed.copy(Span { start: late.start + 3, len: 4 }).unwrap(), b"no");

        assert_eq!(take(&mut delayed, 200), b"abck");
        delay(&mut delayed, (1, 30), None, b"ahead");
        delay(&mut delayed, (1, 5), None, b"behind");
        assert_eq!(take(&mut delayed, 1000), b"nopqahead");
        assert_eq!(take(&mut delayed, 1000), b"behindother");
        assert_eq!((delayed.weight_bytes(), delayed.run_count), (0, 0));
    }

    #[test]
    fn many_short_runs_are_due_long_before_memory_is_short() {
        let mut delayed = DelayedWrites::default();
        let mut last = None;
        for offset in 0..2 * MOST_RUNS as u64 {
            last = Some(delay(&mut delayed, (1, offset), last, b"a"));
            let overwritten = delay(&mut delayed, (2, 0), None, b"b");
            delayed.release(overwritten);
        }
        assert!(!delayed.is_due(u64::MAX, MOST_RUNS));
        (0..MOST_RUNS as u64).for_each(|index| _ = delay(&mut delayed, (3, 2 * index), None, b"c"));
        assert!(delayed.is_due(u64::MAX, MOST_RUNS));
    }

    fn take(delayed: &mut DelayedWrites, wanted_bytes: u64) -> Vec<u8> {
        let fragments = delayed.take_next(wanted_bytes);
        let text = fragments.iter().flat_map(|fragment| fragment.bytes().to_vec()).collect();
        fragments.into_iter().for_each(|fragment| delayed.discard(fragment));
        text
    }
}
