//! Looking segments up: by address, by how empty they are, and by how they are protected.
//!
//! - Nothing here waits for the writer.
//! - A segment is offered for cleaning or freeing only once its live bytes are counted in full.

use std::ops::{Bound, Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::frame_index::FrameIndex;
use super::rows::{
    BlockChecksums, GroupKey, GroupSize, Groups, Live, LiveBytes, PoolTotals, Segments, Sparse,
    Totals,
};
use crate::backend::BLOCK_BYTES;
use crate::catalog::{Catalog, Rows};
use crate::code::Shape;
use crate::pool::{Fault, MemberId};
use crate::store::base::{Address, Framing, Segment, SegmentRow, Span};

const NONE_OPEN: u64 = u64::MAX;

/// All segments of one shape on one set of backends.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Group {
    pub(crate) shape: Shape,
    /// Sorted.
    pub(crate) members: Vec<MemberId>,
    pub(crate) sealed: bool,
    pub(crate) framing: Framing,
    pub(crate) segments: u64,
    /// After compression, and without parity.
    pub(crate) data_bytes: u64,
}

pub(crate) struct SegmentIndex {
    catalog: Arc<Catalog>,
    pub(crate) frames: FrameIndex,
    /// Guards a copy of the row of totals.
    totals: Mutex<Totals>,
    counted_to: AtomicU64,
    /// The start of the open segment, or [`NONE_OPEN`].
    open_start: AtomicU64,
}

impl SegmentIndex {
    pub(crate) fn open(catalog: &Arc<Catalog>) -> Result<Self, Fault> {
        let totals = catalog.get::<PoolTotals>(&())?.unwrap_or_default();
        if totals.end >= Address::LIMIT {
            return Err(Fault::damaged("the pool's totals"));
        }
        Ok(Self {
            catalog: Arc::clone(catalog),
            frames: FrameIndex::new(catalog),
            totals: Mutex::new(totals),
            counted_to: totals.end.0.into(),
            open_start: NONE_OPEN.into(),
        })
    }

    /// The first `limit` segments that start at or after `from`.
    pub(crate) fn segments(&self, from: Address, limit: usize) -> Result<Vec<Arc<Segment>>, Fault> {
        self.catalog.scan::<Segments>(from.., limit)?.into_iter().map(parse).collect()
    }

    pub(crate) fn segment_at(&self, address: Address) -> Result<Option<Arc<Segment>>, Fault> {
        let segment = self.catalog.last::<Segments>(..=address)?.map(parse).transpose()?;
        Ok(segment.filter(|segment| segment.span().contains(address)))
    }

    /// What `span` takes after compression. Bytes that are not in a segment yet count in full.
    pub(crate) fn stored_bytes(&self, span: Span) -> Result<u64, Fault> {
        let (mut stored_bytes, mut next) = (0, span.start);
        while next < span.end()
            && let Some(segment) = self.segment_at(next)?
        {
            stored_bytes += self.frames.stored_bytes(&segment, [span])?;
            next = segment.span().end().min(span.end());
        }
        Ok(stored_bytes + (span.end() - next))
    }

    /// As of the last commit.
    pub(crate) fn live(&self, segment: &Segment) -> Result<LiveBytes, Fault> {
        Ok(self.catalog.get::<Live>(&segment.start)?.unwrap_or_default())
    }

    /// The eligible segment most worth cleaning as of the last commit, among those that are at most
    /// `most_percent` live. Recent data is the most likely to be overwritten, so an old segment goes
    /// before one that is somewhat emptier.
    pub(crate) fn best_victim(
        &self,
        most_percent: u64,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<Option<Arc<Segment>>, Fault> {
        let (mut oldest, mut least_percent) = (Vec::new(), 1);
        while let Some((segment, percent)) =
            self.sparsest(least_percent..=most_percent, &is_eligible)?
        {
            least_percent = percent + 1;
            oldest.push((segment, percent));
        }
        let end = self.totals().end;
        let worth = |(segment, live): &(Arc<Segment>, u64)| {
            u128::from(end - segment.start) * u128::from(100 - live) / u128::from(*live)
        };
        Ok(oldest.into_iter().max_by_key(worth).map(|(segment, _)| segment))
    }

    /// The emptiest eligible segment whose live percentage is within `percents`, and that percentage.
    /// Among equals it is the oldest.
    pub(crate) fn sparsest(
        &self,
        percents: RangeInclusive<u64>,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<Option<(Arc<Segment>, u64)>, Fault> {
        let mut from = Bound::Included((*percents.start(), Address(0)));
        let end = Bound::Excluded(((*percents.end()).min(100) + 1, Address(0)));
        while let Some(((percent, start), ())) = self.catalog.scan::<Sparse>((from, end), 1)?.pop()
        {
            let segment = self.counted_segment_at(start)?.filter(|_| is_eligible(start));
            if let Some(segment) = segment.filter(|segment| outweighs_padding(segment, percent)) {
                return Ok(Some((segment, percent)));
            }
            from = Bound::Excluded((percent, start));
        }
        Ok(None)
    }

    pub(crate) fn groups(&self) -> Result<Vec<Group>, Fault> {
        let group = |(key, GroupSize { segments, data_bytes }): (Vec<u8>, GroupSize)| {
            let GroupKey { shape, members, sealed, framing } = GroupKey::decode(&key)
                .ok_or_else(|| Fault::damaged("the summary of the segments"))?;
            Ok(Group { shape, members, sealed, framing, segments, data_bytes })
        };
        self.catalog.scan::<Groups>(.., usize::MAX)?.into_iter().map(group).collect()
    }

    /// The checksums of these data blocks, if the catalog holds them all.
    pub(crate) fn sums(
        &self,
        segment: &Segment,
        blocks: Range<usize>,
    ) -> Result<Option<Vec<u64>>, Fault> {
        let wanted = segment.checksum_key(blocks.start)..segment.checksum_key(blocks.end);
        let Some((first, _)) = self.catalog.last::<BlockChecksums>(segment.start..=wanted.start)?
        else {
            return Ok(None);
        };
        let rows = self.catalog.scan::<BlockChecksums>(first..wanted.end, usize::MAX)?;
        let skipped = blocks.start - segment.block_of_checksum_key(first);
        let sums: Vec<_> = rows
            .iter()
            .flat_map(|(_, row)| row)
            .skip(skipped)
            .take(blocks.len())
            .map(|sum| sum.0)
            .collect();
        Ok(Some(sums).filter(|sums| sums.len() == blocks.len()))
    }

    pub(crate) fn totals(&self) -> Totals {
        *self.totals.lock()
    }

    pub(super) fn set_totals(&self, totals: Totals) {
        *self.totals.lock() = totals;
    }

    /// Segments that end at or before this address have their live bytes counted in full.
    pub(crate) fn counted_to(&self) -> Address {
        Address(self.counted_to.load(Relaxed))
    }

    pub(crate) fn set_counted_to(&self, end: Address) {
        self.counted_to.store(end.0, Relaxed);
    }

    /// Whether a segment may still grow.
    pub(crate) fn is_open(&self, segment: &Segment) -> bool {
        segment.start.0 == self.open_start.load(Relaxed)
    }

    /// Notes where the open segment starts, or that there is none.
    pub(crate) fn set_open(&self, start: Option<Address>) {
        self.open_start.store(start.map_or(NONE_OPEN, |start| start.0), Relaxed);
    }

    /// The segment at `address`, if it is done growing and every transaction that wrote to it has
    /// been counted.
    pub(super) fn counted_segment_at(
        &self,
        address: Address,
    ) -> Result<Option<Arc<Segment>>, Fault> {
        let segment = self.segment_at(address)?;
        Ok(segment
            .filter(|segment| !self.is_open(segment) && segment.span().end() <= self.counted_to()))
    }
}

fn parse((start, record): (Address, SegmentRow)) -> Result<Arc<Segment>, Fault> {
    Segment::from_row(start, record).map(Arc::new).ok_or_else(|| Fault::damaged("a segment's row"))
}

/// Whether cleaning a segment gains more than the partial stripe that its copy may end in. If not,
/// the copy would be just as worth cleaning, for ever. Only small segments can fail this, and those
/// that are mostly waste still gain by being joined.
fn outweighs_padding(segment: &Segment, live_percent: u64) -> bool {
    let layout = segment.shape().layout();
    let padding_bytes = ((layout.cells() - layout.data_cells()) * BLOCK_BYTES) as u64;
    live_percent <= 75 || segment.cost_bytes() * (100 - live_percent.min(100)) / 100 > padding_bytes
}
