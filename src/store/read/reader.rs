//! Reads bytes by address, from memory or from their segments.
//!
//! A read has two steps. Locating runs within a view of the catalog, and reads no data. It pins
//! what it finds, so that reading can follow with no lock held.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::bytes::Bytes;
use super::cache::{Cache, Lookup};
use super::checksums::Checksums;
use super::column_read::ReadPriority;
use super::fetch::Fetch;
use super::streams::Streams;
use super::verified_blocks::Blocks;
use crate::backend::{BLOCK_BYTES, Buffer, Workers, leave_lent_core};
use crate::pool::Fault;
use crate::store::base::{Segment, Span};
use crate::store::frames::{self, Frame};
use crate::store::space::{Context, Location, Pin};
use crate::store::write::{DataSource, DirtyData};

const READ_AHEAD_THREADS: usize = 8;

pub(crate) struct Reader {
    pub(super) context: Arc<Context>,
    dirty: Arc<DirtyData>,
    pub(crate) cache: Cache,
    pub(in crate::store) checksums: Checksums,
    /// Guards the history of reads.
    pub(super) streams: Mutex<Streams>,
    /// Held while loads are queued, so that the loads of one read-ahead window stay together.
    pub(super) workers: Mutex<Workers>,
    /// Counts the reads of applications, and not those of jobs.
    pub(in crate::store) foreground_reads: AtomicU64,
}

/// Bytes that stay readable for as long as this value lives, even if they are released.
pub(crate) struct Located<'a> {
    reader: &'a Reader,
    sources: Vec<(Span, DataSource)>,
    _pin: Pin,
}

impl Reader {
    pub(crate) fn new(
        context: &Arc<Context>,
        dirty: &Arc<DirtyData>,
        data_cache_bytes: u64,
        checksum_cache_bytes: u64,
    ) -> Arc<Self> {
        let host = context.pool.host();
        let cache = Cache::new(host, data_cache_bytes);
        Arc::new(Self {
            context: Arc::clone(context),
            dirty: Arc::clone(dirty),
            checksums: Checksums::new(Arc::clone(context), checksum_cache_bytes),
            streams: Mutex::new(Streams::new(cache.ahead_limit_bytes() / 8 * 7)),
            workers: Mutex::new(Workers::new(&**host, "read-ahead", READ_AHEAD_THREADS)),
            cache,
            foreground_reads: 0.into(),
        })
    }

    /// Finds `span`. Call it within the view that gave the span, and read after leaving that.
    pub(crate) fn locate(&self, span: Span) -> Result<Located<'_>, Fault> {
        let _pin = self.context.pending_frees.pin();
        let (mut sources, mut next) = (Vec::new(), span.start);
        while next < span.end() {
            let (part, source) = match self.dirty.find(Span::between(next, span.end())) {
                (part, Some(source)) => (part, source),
                (part, None) => {
                    let segment = self.context.index.segment_at(next)?;
                    let segment =
                        segment.ok_or_else(|| Fault::damaged("data that no segment holds"))?;
                    let part = part.overlap(segment.span());
                    (part, DataSource::Stored(self.context.index.frames.locate(segment, part)?))
                }
            };
            next = part.end();
            sources.push((part, source));
        }
        Ok(Located { reader: self, sources, _pin })
    }

    /// Reads and decodes `span`, which is whole blocks of `location`.
    pub(in crate::store) fn load(
        &self,
        location: &Location,
        span: Span,
        priority: ReadPriority,
    ) -> Result<Arc<Blocks>, Fault> {
        let frames: Vec<_> = location.frames(span).collect();
        let (first, last) = (&frames[0], &frames[frames.len() - 1]);
        let blocks = first.stored.start / BLOCK_BYTES..last.stored.end.div_ceil(BLOCK_BYTES);
        let stored = self.fetch(&location.segment, blocks.clone(), priority)?;
        if frames.iter().all(Frame::is_plain) && blocks.len() * BLOCK_BYTES == span.len as usize {
            return Ok(Arc::new(stored));
        }

        if priority != ReadPriority::Foreground {
            leave_lent_core();
        }
        let (whole, key) =
            (Span::between(first.span.start, last.span.end()), self.context.pool.key());
        let (mut data, base) =
            (Buffer::scratch(whole.len as usize / BLOCK_BYTES), blocks.start * BLOCK_BYTES);
        let bytes = |range: Range<usize>| stored.contiguous(range.start - base..range.end - base);
        for frame in &frames {
            if !frames::decode(
                frame,
                key.as_ref(),
                bytes,
                &mut data[frame.span.bytes_from(whole.start)],
            ) {
                // Its blocks match their checksums, but a scrub also compares them with the parity.
                self.context.suspects.add(&location.segment);
                return Err(Fault::damaged("an authentic frame of data"));
            }
        }
        let slots = span.blocks_from(whole.start).map(|block| (0, block as u32)).collect();
        Ok(Arc::new(Blocks::new(vec![data], slots)))
    }

    /// Reads stored blocks. Even if that fails, it reports the damage that it finds.
    fn fetch(
        &self,
        segment: &Segment,
        blocks: Range<usize>,
        priority: ReadPriority,
    ) -> Result<Blocks, Fault> {
        let mut fetch = Fetch::new(&self.context.pool, segment, blocks.clone(), priority);
        let ids = fetch.data_block_ids(blocks);
        fetch.begin(ids.iter().copied(), &self.checksums)?;
        fetch.collect();
        if fetch.met_damage() {
            self.context.suspects.add(segment);
        }
        fetch.into_blocks(&ids).ok_or_else(|| Fault::damaged("a block of data"))
    }

    /// The cached blocks that hold the start of `wanted`. They are loaded on a miss.
    fn load_and_cache(
        &self,
        location: &Location,
        wanted: Span,
    ) -> Result<(Span, Arc<Blocks>), Fault> {
        match self.cache.look_up(wanted, location.widen(wanted)) {
            Lookup::Hit(span, blocks) => Ok((span, blocks)),
            Lookup::Miss(claim) => {
                let loaded = self.load(location, claim, ReadPriority::Foreground);
                self.cache.finish_loading(claim, loaded.clone().ok(), claim.overlap(wanted).len);
                Ok((claim, loaded?))
            }
        }
    }

    /// The same, but a miss adds nothing to the cache.
    fn load_uncached(
        &self,
        location: &Location,
        wanted: Span,
    ) -> Result<(Span, Arc<Blocks>), Fault> {
        let span = location.widen(wanted);
        let load = || Ok((span, self.load(location, span, ReadPriority::Background)?));
        self.cache.peek(wanted.start).map_or_else(load, Ok)
    }
}

impl Located<'_> {
    /// Whether all of the bytes are in segments, and none are dirty.
    pub(crate) fn is_stored(&self) -> bool {
        self.sources.iter().all(|(_, source)| matches!(source, DataSource::Stored(_)))
    }

    /// Passes the bytes to `take`, in order.
    pub(crate) fn read(self, take: impl FnMut(Bytes)) -> Result<(), Fault> {
        self.reader.foreground_reads.fetch_add(1, Relaxed);
        self.read_with(Reader::load_and_cache, take)
    }

    /// As [`Self::read`], for a job: it uses what has been read ahead, but adds nothing to the
    /// cache, and waits for slow backends.
    pub(crate) fn read_once(self, take: impl FnMut(Bytes)) -> Result<(), Fault> {
        self.read_with(Reader::load_uncached, take)
    }

    #[cfg(test)]
    pub(crate) fn read_to_vec(self) -> Result<Vec<u8>, Fault> {
        let mut all = Vec::new();
        self.read(|bytes| bytes.for_each_slice(|slice| all.extend(slice))).map(|()| all)
    }

    fn read_with(
        self,
        load: impl Fn(&Reader, &Location, Span) -> Result<(Span, Arc<Blocks>), Fault>,
        mut take: impl FnMut(Bytes),
    ) -> Result<(), Fault> {
        for (mut part, source) in self.sources {
            match source {
                DataSource::Chunk(chunk) => take(Bytes::dirty(chunk, part)),
                DataSource::Copied(bytes) => take(bytes.into()),
                DataSource::Stored(location) => {
                    while part.len > 0 {
                        let (loaded, blocks) = load(self.reader, &location, part)?;
                        let found = loaded.overlap(part);
                        take(Bytes::cached(blocks, found.bytes_from(loaded.start)));
                        part = Span::between(found.end(), part.end());
                    }
                }
            }
        }
        Ok(())
    }
}
