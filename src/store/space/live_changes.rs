//! The bytes that transactions have made live or dead, until the segments' counts include them.
//!
//! Inline writes store this, so the order of its fields is part of the format.

use serde::{Deserialize, Serialize};

use crate::store::base::{Address, Span, push_joined};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct LiveChanges {
    /// Bytes that rows have come to point to.
    pub(crate) added: Vec<Span>,
    /// Bytes that no row points to any more.
    pub(crate) released: Vec<Span>,
}

impl LiveChanges {
    pub(crate) fn absorb(&mut self, later: Self) {
        later.added.into_iter().for_each(|span| push_joined(&mut self.added, span));
        later.released.into_iter().for_each(|span| push_joined(&mut self.released, span));
    }

    pub(crate) fn span_count(&self) -> usize {
        self.added.len() + self.released.len()
    }

    /// The parts of the changes that lie in `range`.
    pub(crate) fn within(&self, range: Span) -> Self {
        let parts = |spans: &[Span]| {
            spans.iter().map(|span| span.overlap(range)).filter(|part| part.len > 0).collect()
        };
        Self { added: parts(&self.added), released: parts(&self.released) }
    }

    /// By how much the live bytes in `range` have grown.
    pub(crate) fn growth_within(&self, range: Span) -> i64 {
        let total =
            |spans: &[Span]| spans.iter().map(|span| span.overlap(range).len as i64).sum::<i64>();
        total(&self.added) - total(&self.released)
    }

    pub(crate) fn growth(&self) -> i64 {
        self.growth_within(Span { start: Address(0), len: u64::MAX })
    }
}
