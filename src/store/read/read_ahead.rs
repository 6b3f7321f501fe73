//! Fetches bytes into the cache before they are requested.
//!
//! The wanted spans are sorted by address and merged, and each backend reads them in that order.
//! Failures are not reported: the read that needs the bytes tries again, and gets the error.

use std::ops::Range;
use std::sync::Arc;

use super::column_read::ReadPriority;
use super::reader::Reader;
use super::streams::StreamKind;
use crate::backend::BLOCK_BYTES;
use crate::pool::Fault;
use crate::store::base::{Address, Segment, Span, merge_spans};
use crate::store::space::{Location, Pin};

const FETCH_BYTES: u64 = 2 << 20;
/// A gap up to this long is read through, which is cheaper than another request.
const BRIDGED_BYTES: u64 = 64 << 10;

/// Blocks that have been claimed in the cache, and where they are stored.
type Load = (Arc<Location>, Span);

impl Reader {
    /// How much one caller may have fetched at once.
    pub(crate) fn read_ahead_limit_bytes(&self) -> u64 {
        self.cache.ahead_limit_bytes() / 2
    }

    /// Notes a read of a file, and returns the range of the file to read ahead.
    pub(crate) fn follow_file(
        &self,
        file: u64,
        range: Range<u64>,
        size_bytes: u64,
    ) -> Option<Range<u64>> {
        let now = self.context.pool.host().uptime();
        self.streams.lock().follow(StreamKind::File(file), range, size_bytes, 0, now)
    }

    /// Notes a read, and starts fetching the following addresses if they are likely to be read
    /// next. The stream's last `discounted_bytes` do not count as evidence for that.
    pub(crate) fn follow_address(self: &Arc<Self>, read: Span, discounted_bytes: u64) {
        let (range, end) = (read.start.0..read.end().0, self.context.index.totals().end.0);
        if range.start >= end {
            return;
        }
        let now = self.context.pool.host().uptime();
        let ahead =
            self.streams.lock().follow(StreamKind::Addresses, range, end, discounted_bytes, now);
        if let Some(ahead) = ahead {
            self.read_ahead([Span::between(Address(ahead.start), Address(ahead.end))]);
        }
    }

    /// Makes the workers load into the cache the parts of `spans` that are in segments.
    pub(crate) fn read_ahead(self: &Arc<Self>, spans: impl IntoIterator<Item = Span>) {
        let (pin, mut loads) = (self.context.pending_frees.pin(), Vec::new());
        let (mut last, mut budget_bytes) = (None, self.cache.ahead_limit_bytes());
        for span in merge_spans(spans.into_iter().map(Span::widened).collect(), BRIDGED_BYTES) {
            let span = Span { len: span.len.min(budget_bytes), ..span }.widened();
            budget_bytes = budget_bytes.saturating_sub(span.len);
            if let Err(fault) = self.claim(span, &mut last, &mut loads) {
                log::debug!("not reading ahead: {fault}");
                break;
            }
        }
        let workers = self.workers.lock();
        loads.into_iter().for_each(|load| workers.spawn(self.task(load, pin.clone())));
    }

    /// Claims `span` in parts of about [`FETCH_BYTES`]. `last` avoids looking
    /// up the same segment again.
    fn claim(
        &self,
        span: Span,
        last: &mut Option<Arc<Segment>>,
        loads: &mut Vec<Load>,
    ) -> Result<(), Fault> {
        let mut next = span.start;
        while next < span.end() {
            if !last.as_ref().is_some_and(|segment| segment.span().contains(next)) {
                *last = self.context.index.segment_at(next)?;
            }
            let Some(segment) = last else { break };
            let part = Span::between(next, self.end_of_fetch(segment, next)?).overlap(span);
            let location = Arc::new(self.context.index.frames.locate(Arc::clone(segment), part)?);
            let part = location.widen(part);
            let claims = self.cache.claim_gaps(part).into_iter();
            loads.extend(claims.map(|claim| (Arc::clone(&location), claim)));
            next = part.end();
        }
        Ok(())
    }

    /// Where a fetch from `start` should end: at the end of a stripe, or of a run of frames. An encrypted
    /// run that has not been compressed fills whole stripes too.
    fn end_of_fetch(&self, segment: &Segment, start: Address) -> Result<Address, Fault> {
        if segment.plain_span().contains(start) {
            let first = (start - segment.start) as usize / BLOCK_BYTES;
            let stripes = segment.whole_stripes(first, FETCH_BYTES as usize / BLOCK_BYTES);
            return Ok(Span::of_blocks(start, stripes.len()).overlap(segment.plain_span()).end());
        }
        let least = Span { start, len: FETCH_BYTES }.overlap(segment.span());
        self.context.index.frames.end_of_run(segment, start + (least.len - 1))
    }

    fn task(self: &Arc<Self>, (location, claim): Load, pin: Pin) -> impl FnOnce() + use<> {
        let this = Arc::downgrade(self);
        move || {
            if let Some(this) = this.upgrade() {
                let data = this.load(&location, claim, ReadPriority::ReadAhead).ok();
                this.cache.finish_loading(claim, data, 0);
                drop(pin);
            }
        }
    }
}
