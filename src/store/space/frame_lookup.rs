//! Looks up the frames of a segment in the catalog.

use std::ops::Range;
use std::sync::Arc;

use super::rows::Frames;
use crate::backend::BLOCK_BYTES;
use crate::catalog::{Catalog, Rows};
use crate::pool::Fault;
use crate::store::base::{Address, Segment, Span, merge_spans};
use crate::store::frames::Frame;

/// Some addresses of a segment, and the frames that hold them.
pub(crate) struct Location {
    pub(crate) segment: Arc<Segment>,
    /// Consecutive, and at least one.
    frames: Vec<Frame>,
}

impl Location {
    /// Finds `span`, which is not empty and lies within `segment`.
    pub(crate) fn find(
        catalog: &Catalog,
        segment: Arc<Segment>,
        span: Span,
    ) -> Result<Self, Fault> {
        let (mut frames, mut next) = (Vec::new(), span.start);
        while next < span.end() {
            let row = row_at(catalog, &segment, next)?;
            frames.extend(overlapping(&row, Span::between(next, span.end())));
            next = frames.last().map_or(span.end(), |last: &Frame| last.span.end());
        }
        let is_next = |first: &Frame, next: &Frame| {
            next.span.start == first.span.end() && next.stored.start >= first.stored.end
        };
        if frames.is_sorted_by(is_next) { Ok(Self { segment, frames }) } else { Err(malformed()) }
    }

    /// The frames that have to be read for `wanted`, which is a part of what was found.
    pub(crate) fn frames(&self, wanted: Span) -> impl Iterator<Item = Frame> {
        overlapping(&self.frames, wanted)
    }

    /// All that is decoded in reading `wanted`.
    pub(crate) fn widen(&self, wanted: Span) -> Span {
        let spans = self.frames(wanted).map(|frame| frame.span);
        spans.reduce(|first, last| Span::between(first.start, last.end())).unwrap_or(wanted)
    }
}

/// Measures how many stored bytes some addresses of a segment account for. It is fastest if they ascend.
pub(crate) struct StoredSizes<'a> {
    catalog: &'a Catalog,
    segment: Arc<Segment>,
    /// The row that was used last.
    frames: Vec<Frame>,
}

impl<'a> StoredSizes<'a> {
    pub(crate) fn new(catalog: &'a Catalog, segment: &Arc<Segment>) -> Self {
        Self { catalog, segment: Arc::clone(segment), frames: Vec::new() }
    }

    pub(crate) fn segment(&self) -> &Arc<Segment> {
        &self.segment
    }

    /// The share of the part of `span` that lies in the segment.
    pub(crate) fn of(&mut self, span: Span) -> Result<u64, Fault> {
        let part = span.overlap(self.segment.span());
        if part.len == 0 {
            return Ok(0);
        }
        let before = self.before(part.start)?;
        Ok(self.before(part.end())?.saturating_sub(before))
    }

    pub(crate) fn of_all(&mut self, spans: impl IntoIterator<Item = Span>) -> Result<u64, Fault> {
        spans.into_iter().map(|span| self.of(span)).sum()
    }

    fn before(&mut self, address: Address) -> Result<u64, Fault> {
        if address == self.segment.span().end() {
            return Ok(self.segment.data_bytes());
        }
        loop {
            let index = self.frames.partition_point(|frame| frame.span.end() <= address);
            match self.frames.get(index).filter(|frame| frame.span.contains(address)) {
                Some(frame) => return Ok(frame.stored_bytes_before(address)),
                None => self.frames = row_at(self.catalog, &self.segment, address)?,
            }
        }
    }
}

/// The addresses that cannot be read without these stored blocks, which are in order.
pub(crate) fn addresses_in(
    catalog: &Catalog,
    segment: &Segment,
    blocks: &[Range<usize>],
) -> Result<Vec<Span>, Fault> {
    let bytes = |blocks: &Range<usize>| blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES;
    let (ranges, mut spans): (Vec<_>, _) = (blocks.iter().map(bytes).collect(), Vec::new());
    let mut next = segment.start;
    while !ranges.is_empty() && next < segment.span().end() {
        let frames = match row_at(catalog, segment, next) {
            // The segment has been freed meanwhile, or the rest of it cannot be read anyway.
            Err(Fault::Damaged { .. }) => {
                spans.push(Span::between(next, segment.span().end()));
                break;
            }
            frames => frames?,
        };
        for frame in frames {
            let later = &ranges[ranges.partition_point(|range| range.end <= frame.stored.start)..];
            spans.extend(later.iter().map_while(|range| frame.depending_on(range)));
            next = frame.span.end();
        }
    }
    Ok(merge_spans(spans, 0))
}

/// The number of rows that `segment` has in the index, if they cover exactly its addresses and blocks.
pub(crate) fn count_frame_rows(catalog: &Catalog, segment: &Segment) -> Result<Option<u64>, Fault> {
    let (mut next, mut rows) = (segment.plain_span().end(), 0);
    let mut stored_bytes = segment.plain_span().len;
    while next < segment.span().end() {
        let frames = catalog.get::<Frames>(&next)?.and_then(|row| row.frames(segment, next));
        let Some((first, last)) = frames.as_deref().and_then(|all| all.first().zip(all.last()))
        else {
            return Ok(None);
        };
        if first.stored.start as u64 != stored_bytes {
            return Ok(None);
        }
        (next, rows) = (last.span.end(), rows + 1);
        stored_bytes = last.stored_bytes_before(next);
    }
    Ok((stored_bytes == segment.data_bytes()).then_some(rows))
}

/// The frames of the row that covers `address`. One of them contains it.
fn row_at(catalog: &Catalog, segment: &Segment, address: Address) -> Result<Vec<Frame>, Fault> {
    if segment.plain_span().contains(address) {
        return Ok(vec![Frame::plain_part_of(segment)]);
    }
    let row = catalog.last::<Frames>(segment.start..=address)?;
    let frames = row.and_then(|(start, row)| row.frames(segment, start));
    let covers = |frames: &Vec<Frame>| frames.last().is_some_and(|last| address < last.span.end());
    frames.filter(covers).ok_or_else(malformed)
}

fn malformed() -> Fault {
    Fault::damaged("the index of a segment's frames")
}

fn overlapping(frames: &[Frame], wanted: Span) -> impl Iterator<Item = Frame> {
    let later = &frames[frames.partition_point(|frame| frame.span.end() <= wanted.start)..];
    let within = later.iter().take_while(move |frame| frame.span.start < wanted.end());
    within.map(move |frame| frame.needed_for(wanted))
}
