//! Makes the store's rows consistent again after some have been lost.
//!
//! A segment is kept if its row, its checksums and its frame index are intact. All other rows are derived from the
//! segments, and from the bytes that files still own.

use super::audit::SummaryRows;
use crate::catalog::{Rows, Salvage};
use crate::pool::{Fault, Pool};
use crate::store::base::{Address, Segment, Span};
use crate::store::space::SegmentIndex;
use crate::store::space::rows::{
    BlockChecksums, ColumnBytes, Frames, Groups, Live, LiveBytes, PoolTotals, Segments, Sparse,
    Totals, sparse_key,
};
use crate::store::write::{recount_inline_writes, salvage_inline_writes};

/// The bytes that can still be read.
pub(crate) struct SalvagedStore<'a> {
    rows: &'a Salvage,
    index: SegmentIndex,
    /// The end of the segments, including those that have been freed.
    end: Address,
    /// The bytes beyond `end`, which inline writes hold.
    inline: Span,
}

impl<'a> SalvagedStore<'a> {
    /// Drops the segments and the inline writes that are unusable.
    pub(crate) fn open(pool: &Pool, rows: &'a Salvage) -> Result<Self, Fault> {
        rows.retain::<PoolTotals>(.., |(), totals| Ok(totals.end < Address::LIMIT))?;
        rows.drop_malformed::<BlockChecksums>()?;
        rows.drop_malformed::<Frames>()?;
        let (index, mut end) = (SegmentIndex::open(rows.catalog())?, Address(0));
        rows.retain::<Segments>(.., |start, record| {
            let Some(segment) = Segment::from_row(start, record).filter(|_| start >= end) else {
                return Ok(false);
            };
            end = segment.span().end();
            let has_sums =
                segment.is_sealed() || index.sums(&segment, 0..segment.blocks())?.is_some();
            Ok(has_sums && index.frames.count_rows(&segment)?.is_some())
        })?;
        // The rows that a segment needs follow each other without gaps, and any others are strays.
        let mut covered_to = Address(0);
        rows.retain::<Frames>(.., |start, row| {
            let segment = index.segment_at(start)?.filter(|_| start >= covered_to);
            let frames = segment.and_then(|segment| row.frames(&segment, start));
            let end = frames.and_then(|frames| Some(frames.last()?.span.end()));
            covered_to = end.unwrap_or(covered_to);
            Ok(end.is_some())
        })?;
        rows.retain::<BlockChecksums>(.., |address, _| {
            Ok(index.segment_at(address)?.is_some_and(|segment| !segment.is_sealed()))
        })?;
        let end = end.max(index.totals().end);
        Ok(Self { rows, index, end, inline: salvage_inline_writes(pool, rows, end)? })
    }

    /// Whether all of `span` is stored.
    pub(crate) fn holds(&self, span: Span) -> Result<bool, Fault> {
        let mut next = span.start;
        while next < span.end() {
            next = match self.index.segment_at(next)? {
                Some(segment) => segment.span().end(),
                None if self.inline.contains(next) => self.inline.end(),
                None => return Ok(false),
            };
        }
        Ok(true)
    }

    /// Recomputes all counts and summaries. `owned` gives the parts of a span that files point to.
    pub(crate) fn recount(
        &self,
        owned: impl Fn(Span) -> Result<Vec<Span>, Fault>,
    ) -> Result<(), Fault> {
        let (rows, mut summaries) = (self.rows, SummaryRows::default());
        rows.retain::<Live>(.., |start, _| Ok(rows.get::<Segments>(&start)?.is_some()))?;
        rows.clear::<Sparse>()?;
        let mut next = Address(0);
        while let Some(segment) = self.index.segments(next, 1)?.pop() {
            let spans = owned(segment.span())?;
            let live = LiveBytes {
                bytes: spans.iter().map(|span| span.len).sum(),
                stored_bytes: self.index.frames.stored_bytes(&segment, spans)?,
            };
            summaries.add(&segment, live);
            rows.put::<Live>(&segment.start, &live)?;
            sparse_key(&segment, live).map_or(Ok(()), |key| rows.put::<Sparse>(&key, &()))?;
            next = segment.span().end();
        }
        rows.clear::<Groups>()?;
        summaries.groups.iter().try_for_each(|(key, size)| rows.put::<Groups>(key, size))?;
        rows.clear::<ColumnBytes>()?;
        for (member, bytes) in &summaries.column_bytes {
            rows.put::<ColumnBytes>(member, bytes)?;
        }
        rows.put::<PoolTotals>(&(), &Totals { end: self.end, ..summaries.totals })?;
        recount_inline_writes(rows, |span| owned(span.overlap(self.inline)))
    }
}
