//! Reading bytes by address, from memory or from their segments.
//!
//! A read has two steps. Locating is done within a view of the catalog, and reads no data. It pins
//! what it finds, so reading can follow with no lock held.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::blocks::Blocks;
use super::cache::{Cache, CacheStats, Lookup};
use super::condition::Urgency;
use super::loader::Loader;
use super::read_ahead::ReadAhead;
use crate::backend::Host;
use crate::pool::Fault;
use crate::store::base::{Segment, Span};
use crate::store::space::{PendingFrees, Pin, SegmentIndex};
use crate::store::write::{Chunk, DirtyData, Location};

pub(crate) struct Reader {
    dirty: Arc<DirtyData>,
    index: Arc<SegmentIndex>,
    pending_frees: Arc<PendingFrees>,
    loader: Arc<Loader>,
    cache: Arc<Cache>,
    read_ahead: Arc<ReadAhead>,
    foreground_reads: AtomicU64,
}

/// Bytes that stay readable for as long as this lives, even if they are released.
pub(crate) struct Located<'a> {
    reader: &'a Reader,
    span: Span,
    pieces: Vec<(Span, Piece)>,
    _pin: Pin,
}

enum Piece {
    Chunk(Arc<Chunk>),
    Copied(Vec<u8>),
    Stored(Arc<Segment>),
}

impl Reader {
    pub(crate) fn new(
        host: &Arc<dyn Host>,
        dirty: &Arc<DirtyData>,
        index: &Arc<SegmentIndex>,
        pending_frees: &Arc<PendingFrees>,
        loader: Arc<Loader>,
        cache_bytes: u64,
    ) -> Self {
        let cache = Arc::new(Cache::new(host, cache_bytes));
        Self {
            read_ahead: ReadAhead::new(host, index, pending_frees, &loader, &cache),
            dirty: Arc::clone(dirty),
            index: Arc::clone(index),
            pending_frees: Arc::clone(pending_frees),
            loader,
            cache,
            foreground_reads: 0.into(),
        }
    }

    pub(crate) fn read_ahead(&self) -> &Arc<ReadAhead> {
        &self.read_ahead
    }

    pub(crate) fn cache_stats(&self) -> CacheStats {
        self.cache.stats()
    }

    pub(crate) fn forget_cached(&self, span: Span) {
        self.cache.forget(span);
    }

    /// Rises with every read that is not a job's.
    pub(crate) fn foreground_reads(&self) -> u64 {
        self.foreground_reads.load(Relaxed)
    }

    pub(crate) fn locate(&self, span: Span) -> Result<Located<'_>, Fault> {
        let _pin = self.pending_frees.pin();
        let (mut pieces, mut next) = (Vec::new(), span.start);
        while next < span.end() {
            let (part, piece) = match self.dirty.find(Span::between(next, span.end())) {
                Location::Chunk(chunk, part) => (part, Piece::Chunk(chunk)),
                Location::Copied(bytes) => {
                    (Span { start: next, len: bytes.len() as u64 }, Piece::Copied(bytes))
                }
                Location::Stored(part) => {
                    let segment = self.index.segment_at(next)?;
                    let segment =
                        segment.ok_or_else(|| Fault::damaged("data that no segment holds"))?;
                    (part.overlap(segment.span()), Piece::Stored(segment))
                }
            };
            next = part.end();
            pieces.push((part, piece));
        }
        Ok(Located { reader: self, span, pieces, _pin })
    }

    fn read_through_cache(
        &self,
        segment: &Segment,
        span: Span,
        out: &mut [u8],
    ) -> Result<(), Fault> {
        let mut left = span;
        while left.len > 0 {
            let (held, data) = match self.cache.look_up(left) {
                Lookup::Hit(held, data) => (held, data),
                Lookup::Miss(claim) => {
                    let loaded = self.loader.load(segment, claim, Urgency::Hurried).map(Arc::new);
                    self.cache.finish_loading(claim, loaded.clone().ok(), claim.overlap(left).len);
                    (claim, loaded?)
                }
            };
            left = copy_out(held, &data, left, &mut out[left.bytes_from(span.start)]);
        }
        Ok(())
    }
}

impl Located<'_> {
    /// Whether all of it is in segments, and none waits in memory.
    pub(crate) fn is_stored(&self) -> bool {
        self.pieces.iter().all(|(_, piece)| matches!(piece, Piece::Stored(_)))
    }

    /// Fills `out`, which is as long as the span.
    pub(crate) fn read(&self, out: &mut [u8]) -> Result<(), Fault> {
        self.reader.foreground_reads.fetch_add(1, Relaxed);
        self.read_with(out, |segment, part, out| self.reader.read_through_cache(segment, part, out))
    }

    /// As [`Self::read`], for a job: it takes what has been fetched ahead, but adds nothing to the
    /// cache, and waits for slow backends.
    pub(crate) fn read_once(&self, out: &mut [u8]) -> Result<(), Fault> {
        self.read_with(out, |segment, span, out| {
            let mut left = span;
            while left.len > 0 {
                let (held, data) = match self.reader.cache.peek(left.start) {
                    Some(found) => found,
                    None => {
                        let blocks = left.widened();
                        (
                            blocks,
                            Arc::new(self.reader.loader.load(segment, blocks, Urgency::Patient)?),
                        )
                    }
                };
                left = copy_out(held, &data, left, &mut out[left.bytes_from(span.start)]);
            }
            Ok(())
        })
    }

    fn read_with(
        &self,
        out: &mut [u8],
        read_stored: impl Fn(&Segment, Span, &mut [u8]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        for (part, piece) in &self.pieces {
            let out = &mut out[part.bytes_from(self.span.start)];
            match piece {
                Piece::Chunk(chunk) => out.copy_from_slice(chunk.bytes(*part)),
                Piece::Copied(bytes) => out.copy_from_slice(bytes),
                Piece::Stored(segment) => read_stored(segment, *part, out)?,
            }
        }
        Ok(())
    }
}

/// Copies the beginning of `wanted` from the `data` of `held`, and returns the rest.
fn copy_out(held: Span, data: &Blocks, wanted: Span, out: &mut [u8]) -> Span {
    let part = held.overlap(wanted);
    data.copy_to(part.bytes_from(held.start).start, &mut out[..part.len as usize]);
    Span::between(part.end(), wanted.end())
}
