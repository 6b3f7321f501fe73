//! Looks up the frames of a segment in the catalog.
//!
//! A row of the index never changes, and its address is not used again, so the cached rows never go stale.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::rows::Frames;
use crate::backend::BLOCK_BYTES;
use crate::catalog::{Catalog, Rows};
use crate::pool::Fault;
use crate::store::base::{Address, Segment, Span, merge_spans};
use crate::store::frames::Frame;

/// The frames of one row, of which there is at least one.
type Row = Arc<[Frame]>;

pub(crate) struct FrameIndex {
    catalog: Arc<Catalog>,
    /// Guards the rows that were used lately, by the start of their segment and their own start. It is not
    /// held while a row is read.
    cached: Mutex<BTreeMap<(Address, Address), Row>>,
}

/// Some addresses of a segment, and the frames that hold them.
pub(crate) struct Location {
    pub(crate) segment: Arc<Segment>,
    /// Consecutive, and at least one.
    frames: Vec<Frame>,
}

impl Location {
    /// The frames that have to be read for `wanted`, which is a part of what was located.
    pub(crate) fn frames(&self, wanted: Span) -> impl Iterator<Item = Frame> {
        overlapping(&self.frames, wanted)
    }

    /// All that is decoded in reading `wanted`.
    pub(crate) fn widen(&self, wanted: Span) -> Span {
        let spans = self.frames(wanted).map(|frame| frame.span);
        spans.reduce(|first, last| Span::between(first.start, last.end())).unwrap_or(wanted)
    }
}

impl FrameIndex {
    pub(super) fn new(catalog: &Arc<Catalog>) -> Self {
        Self { catalog: Arc::clone(catalog), cached: Mutex::default() }
    }

    /// Finds `span`, which is not empty and lies within `segment`.
    pub(crate) fn locate(&self, segment: Arc<Segment>, span: Span) -> Result<Location, Fault> {
        let (mut frames, mut next) = (Vec::new(), span.start);
        while next < span.end() {
            let row = self.row_at(&segment, next)?;
            frames.extend(overlapping(&row, Span::between(next, span.end())));
            next = end_of(&row);
        }
        let is_next = |first: &Frame, next: &Frame| {
            next.span.start == first.span.end() && next.stored.start >= first.stored.end
        };
        if frames.is_sorted_by(is_next) {
            Ok(Location { segment, frames })
        } else {
            Err(malformed())
        }
    }

    /// The end of the frame, or of the run of uncompressed blocks, that holds `address`.
    pub(crate) fn end_of_run(&self, segment: &Segment, address: Address) -> Result<Address, Fault> {
        Ok(containing(&self.row_at(segment, address)?, address).span.end())
    }

    /// How many stored bytes the parts of `spans` that lie in `segment` account for.
    pub(crate) fn stored_bytes(
        &self,
        segment: &Segment,
        spans: impl IntoIterator<Item = Span>,
    ) -> Result<u64, Fault> {
        let before =
            |address| match address < segment.span().end() {
                true => Ok(containing(&self.row_at(segment, address)?, address)
                    .stored_bytes_before(address)),
                false => Ok::<_, Fault>(segment.data_bytes()),
            };
        let parts = spans.into_iter().map(|span| span.overlap(segment.span()));
        let share = |part: Span| match segment.plain_span().contains(Address(part.end().0 - 1)) {
            true => Ok(part.len),
            false => Ok(before(part.end())?.saturating_sub(before(part.start)?)),
        };
        parts.filter(|part| part.len > 0).map(share).sum()
    }

    /// The addresses that cannot be read without these stored blocks, which are in order.
    pub(crate) fn addresses_in(
        &self,
        segment: &Segment,
        blocks: &[Range<usize>],
    ) -> Result<Vec<Span>, Fault> {
        let bytes = |blocks: &Range<usize>| blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES;
        let (ranges, mut spans): (Vec<_>, _) = (blocks.iter().map(bytes).collect(), Vec::new());
        let mut next = segment.start;
        while !ranges.is_empty() && next < segment.span().end() {
            let row = match self.row_at(segment, next) {
                // The segment has been freed meanwhile, or the rest of it cannot be read anyway.
                Err(Fault::Damaged { .. }) => {
                    spans.push(Span::between(next, segment.span().end()));
                    break;
                }
                row => row?,
            };
            for frame in row.iter() {
                let later = &ranges[ranges.partition_point(|it| it.end <= frame.stored.start)..];
                spans.extend(later.iter().map_while(|range| frame.depending_on(range)));
            }
            next = end_of(&row);
        }
        Ok(merge_spans(spans, 0))
    }

    /// The number of rows that `segment` has in the catalog, if they cover exactly its addresses and its
    /// stored blocks.
    pub(crate) fn count_rows(&self, segment: &Segment) -> Result<Option<u64>, Fault> {
        let (mut next, mut rows) = (segment.plain_span().end(), 0);
        let mut stored_bytes = segment.plain_span().len;
        while next < segment.span().end() {
            let row = self.catalog.get::<Frames>(&next)?.and_then(|row| row.frames(segment, next));
            let Some(row) = row.filter(|row| row[0].stored.start as u64 == stored_bytes) else {
                return Ok(None);
            };
            (next, rows) = (end_of(&row), rows + 1);
            stored_bytes = row[row.len() - 1].stored_bytes_before(next);
        }
        Ok((stored_bytes == segment.data_bytes()).then_some(rows))
    }

    /// The row that covers `address`.
    fn row_at(&self, segment: &Segment, address: Address) -> Result<Row, Fault> {
        if segment.plain_span().contains(address) {
            return Ok([Frame::plain_part_of(segment)].into());
        }
        let covers = |row: &Row| address < end_of(row);
        let keys = (segment.start, segment.start)..=(segment.start, address);
        let cached = self.cached.lock().range(keys).next_back().map(|(_, row)| Arc::clone(row));
        if let Some(row) = cached.filter(covers) {
            return Ok(row);
        }
        let row = self.catalog.last::<Frames>(segment.start..=address)?;
        let row = row.and_then(|(start, row)| row.frames(segment, start)).map(Row::from);
        let row = row.filter(covers).ok_or_else(malformed)?;
        let mut cached = self.cached.lock();
        if cached.len() >= self.catalog.limits().cached_frame_rows {
            cached.clear();
        }
        cached.insert((segment.start, row[0].span.start), Arc::clone(&row));
        Ok(row)
    }
}

fn end_of(row: &[Frame]) -> Address {
    row[row.len() - 1].span.end()
}

fn containing(row: &[Frame], address: Address) -> &Frame {
    &row[row.partition_point(|frame| frame.span.end() <= address)]
}

fn overlapping(frames: &[Frame], wanted: Span) -> impl Iterator<Item = Frame> {
    let later = &frames[frames.partition_point(|frame| frame.span.end() <= wanted.start)..];
    let within = later.iter().take_while(move |frame| frame.span.start < wanted.end());
    within.map(move |frame| frame.needed_for(wanted))
}

fn malformed() -> Fault {
    Fault::damaged("the index of a segment's frames")
}
