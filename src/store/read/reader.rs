//! Reads bytes by address, from memory or from their segments.
//!
//! A read has two steps. Locating runs within a view of the catalog, and reads no data. It pins
//! what it finds, so that reading can follow with no lock held.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::blocks::Blocks;
use super::cache::{Cache, CacheStats, Lookup};
use super::column_read::ReadPriority;
use super::loader::Loader;
use super::read_ahead::ReadAhead;
use crate::backend::Host;
use crate::pool::Fault;
use crate::store::base::{Segment, Span};
use crate::store::space::{PendingFrees, Pin, SegmentIndex};
use crate::store::write::{DataSource, DirtyData};

pub(crate) struct Reader {
    dirty: Arc<DirtyData>,
    index: Arc<SegmentIndex>,
    pending_frees: Arc<PendingFrees>,
    loader: Arc<Loader>,
    cache: Arc<Cache>,
    read_ahead: Arc<ReadAhead>,
    foreground_reads: AtomicU64,
}

/// Bytes that stay readable for as long as this value lives, even if they are released.
pub(crate) struct Located<'a> {
    reader: &'a Reader,
    span: Span,
    sources: Vec<(Span, DataSource)>,
    _pin: Pin,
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

    /// Counts the reads of applications, and not those of jobs.
    pub(crate) fn foreground_reads(&self) -> u64 {
        self.foreground_reads.load(Relaxed)
    }

    pub(crate) fn locate(&self, span: Span) -> Result<Located<'_>, Fault> {
        let _pin = self.pending_frees.pin();
        let (mut sources, mut next) = (Vec::new(), span.start);
        while next < span.end() {
            let (part, source) = match self.dirty.find(Span::between(next, span.end())) {
                (part, Some(source)) => (part, source),
                (part, None) => {
                    let segment = self.index.segment_at(next)?;
                    let segment =
                        segment.ok_or_else(|| Fault::damaged("data that no segment holds"))?;
                    (part.overlap(segment.span()), DataSource::Stored(segment))
                }
            };
            next = part.end();
            sources.push((part, source));
        }
        Ok(Located { reader: self, span, sources, _pin })
    }

    /// The cached blocks that hold the start of `wanted`. They are loaded on a miss.
    fn load_and_cache(
        &self,
        segment: &Segment,
        wanted: Span,
    ) -> Result<(Span, Arc<Blocks>), Fault> {
        match self.cache.look_up(wanted) {
            Lookup::Hit(span, blocks) => Ok((span, blocks)),
            Lookup::Miss(claim) => {
                let loaded =
                    self.loader.load(segment, claim, ReadPriority::Foreground).map(Arc::new);
                self.cache.finish_loading(claim, loaded.clone().ok(), claim.overlap(wanted).len);
                Ok((claim, loaded?))
            }
        }
    }

    /// The same, but a miss adds nothing to the cache.
    fn load_uncached(&self, segment: &Segment, wanted: Span) -> Result<(Span, Arc<Blocks>), Fault> {
        let span = wanted.widened();
        let load =
            || Ok((span, Arc::new(self.loader.load(segment, span, ReadPriority::Background)?)));
        self.cache.peek(wanted.start).map_or_else(load, Ok)
    }
}

impl Located<'_> {
    /// Whether all of the bytes are in segments, and none are dirty.
    pub(crate) fn is_stored(&self) -> bool {
        self.sources.iter().all(|(_, source)| matches!(source, DataSource::Stored(_)))
    }

    /// Fills `out`, which is as long as the span.
    pub(crate) fn read(&self, out: &mut [u8]) -> Result<(), Fault> {
        self.reader.foreground_reads.fetch_add(1, Relaxed);
        self.read_with(out, |segment, wanted| self.reader.load_and_cache(segment, wanted))
    }

    /// As [`Self::read`], for a job: it uses what has been read ahead, but adds nothing to the
    /// cache, and waits for slow backends.
    pub(crate) fn read_once(&self, out: &mut [u8]) -> Result<(), Fault> {
        self.read_with(out, |segment, wanted| self.reader.load_uncached(segment, wanted))
    }

    fn read_with(
        &self,
        out: &mut [u8],
        load: impl Fn(&Segment, Span) -> Result<(Span, Arc<Blocks>), Fault>,
    ) -> Result<(), Fault> {
        for (part, source) in &self.sources {
            let out = &mut out[part.bytes_from(self.span.start)];
            match source {
                DataSource::Chunk(chunk) => out.copy_from_slice(chunk.bytes(*part)),
                DataSource::Copied(bytes) => out.copy_from_slice(bytes),
                DataSource::Stored(segment) => {
                    let mut left = *part;
                    while left.len > 0 {
                        let (loaded, blocks) = load(segment, left)?;
                        let found = loaded.overlap(left);
                        let offset = found.bytes_from(loaded.start).start;
                        blocks.copy_to(offset, &mut out[found.bytes_from(part.start)]);
                        left = Span::between(found.end(), left.end());
                    }
                }
            }
        }
        Ok(())
    }
}
