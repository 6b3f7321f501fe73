//! Addresses in the pool's single sequence of file bytes.
//!
//! Arithmetic saturates, so an address from a damaged row cannot cause a panic.

use std::ops::{Add, Range, Sub};

use serde::{Deserialize, Serialize};

use crate::backend::BLOCK_BYTES;
use crate::catalog::Key;

/// How many bytes were appended to the pool before this one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Address(pub(crate) u64);

impl Address {
    /// No pool gets this far, so a row that says otherwise is damaged.
    pub(crate) const LIMIT: Self = Self(1 << 62);
    /// Delayed writes have provisional addresses from here on, which no committed row has.
    pub(in crate::store) const FIRST_PROVISIONAL: Self = Self(1 << 63);

    pub(crate) fn is_provisional(self) -> bool {
        (Self::FIRST_PROVISIONAL..Self::FIRST_PROVISIONAL + Self::LIMIT.0).contains(&self)
    }
}

impl Add<u64> for Address {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}

/// The distance from an earlier address, or 0 from a later one.
impl Sub for Address {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Key for Address {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        u64::decode(input).map(Self)
    }
}

/// Consecutive addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Span {
    pub(crate) start: Address,
    pub(crate) len: u64,
}

impl Span {
    pub(crate) fn between(start: Address, end: Address) -> Self {
        Self { start, len: end - start }
    }

    pub(in crate::store) fn of_blocks(start: Address, blocks: usize) -> Self {
        Self { start, len: (blocks * BLOCK_BYTES) as u64 }
    }

    pub(crate) fn end(self) -> Address {
        self.start + self.len
    }

    pub(crate) fn contains(self, address: Address) -> bool {
        (self.start..self.end()).contains(&address)
    }

    /// The addresses that both spans contain, which may be none.
    pub(crate) fn overlap(self, other: Self) -> Self {
        Self::between(self.start.max(other.start), self.end().min(other.end()))
    }

    /// The whole blocks that this span touches.
    pub(in crate::store) fn widened(self) -> Self {
        let floor = |address: Address| Address(address.0 - address.0 % BLOCK_BYTES as u64);
        Self::between(floor(self.start), floor(self.end() + (BLOCK_BYTES as u64 - 1)))
    }

    /// The range of this span within a buffer that begins at `base`.
    pub(in crate::store) fn bytes_from(self, base: Address) -> Range<usize> {
        (self.start - base) as usize..(self.end() - base) as usize
    }

    /// The blocks that this span touches, numbered from the block at `base`.
    pub(in crate::store) fn blocks_from(self, base: Address) -> Range<usize> {
        let bytes = self.bytes_from(base);
        bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
    }
}

/// Adds `span` to a list, and joins it to the last span if they are contiguous.
pub(crate) fn push_joined(spans: &mut Vec<Span>, span: Span) {
    match spans.last_mut() {
        Some(last) if last.end() == span.start => last.len += span.len,
        _ => spans.push(span),
    }
}

/// Sorts `spans`, and joins those that overlap or are at most `gap_bytes` apart.
pub(crate) fn merge_spans(mut spans: Vec<Span>, gap_bytes: u64) -> Vec<Span> {
    spans.sort();
    spans.dedup_by(|next, last| {
        let is_near = next.start - last.end() <= gap_bytes;
        if is_near {
            *last = Span::between(last.start, last.end().max(next.end()));
        }
        is_near
    });
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_that_touch_or_overlap_are_joined() {
        let spans = |pairs: &[(u64, u64)]| -> Vec<_> {
            pairs.iter().map(|&(start, len)| Span { start: Address(start), len }).collect()
        };
        let merged = merge_spans(spans(&[(30, 5), (0, 10), (2, 3), (10, 5)]), 0);
        assert_eq!(merged, spans(&[(0, 15), (30, 5)]));
    }
}
