//! A chunk of dirty data, and its way to the form in which it is stored.
//!
//! A chunk's bytes never change. It is encoded once for each geometry that it is written under, by
//! whichever thread asks first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::stripes::EncodedStripes;
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::Shape;
use crate::crypto::Key;
use crate::pool::Pool;
use crate::store::base::{Address, Framing, Span};
use crate::store::frames::{Entry, FrameGroup, Framer};
use crate::store::space::ChunkSize;

/// How the chunks of one segment are sized and stored.
#[derive(Clone, PartialEq)]
pub(super) struct Geometry {
    pub(super) shape: Shape,
    pub(super) stripe_blocks: usize,
    pub(super) chunk_blocks: usize,
    pub(super) framing: Framing,
    /// The master key, if the frames are encrypted.
    key: Option<Key>,
}

impl Geometry {
    pub(super) fn of(shape: Shape, pool: &Pool) -> Self {
        let framing = Framing::of(pool);
        let key = pool.key().filter(|_| framing.is_encrypted);
        let stripe_blocks = pool.settings().stripe_blocks(shape);
        let chunk_blocks = ChunkSize::of(shape, framing, &pool.free_space(), pool).blocks;
        Self { shape, stripe_blocks, chunk_blocks, framing, key }
    }

    /// The geometry that the next segment is likely to have.
    pub(super) fn expected_in(pool: &Pool) -> Self {
        let wanted = pool.settings().shape;
        Self::of(pool.free_space().shape_for(wanted).unwrap_or(wanted), pool)
    }
}

/// Whole blocks that will not change again. A chunk is sized to fill whole stripes, but if a backend is
/// lost before the chunk is synced, it is encoded again for the remaining backends.
pub(crate) struct Chunk {
    span: Span,
    data: Arc<Buffer>,
    parity_bytes: u64,
    /// The size of its compressed or encrypted copy, once that has been made.
    copy_bytes: AtomicU64,
    /// Whether it must not share a segment with the chunks before it.
    pub(super) begins_segment: bool,
    has_been_written: AtomicBool,
    /// Guards the last encoding, and is held during encoding so that the work is not done twice.
    encoding: Mutex<Option<Arc<Encoding>>>,
}

/// A chunk's stored form under one geometry.
pub(super) struct Encoding {
    geometry: Geometry,
    /// Its entries in the frame index.
    pub(super) entries: Vec<Entry>,
    /// Whether it is stored as it is.
    pub(super) is_plain: bool,
    pub(super) blocks: StoredBlocks,
}

pub(super) enum StoredBlocks {
    Striped(Arc<EncodedStripes>),
    /// They do not fill whole stripes, and share stripes with those of other chunks.
    Loose(Buffer),
}

impl Chunk {
    pub(super) fn new(
        start: Address,
        data: Buffer,
        blocks: usize,
        shape: Shape,
        begins_segment: bool,
    ) -> Self {
        let layout = shape.layout();
        let parity_bytes =
            blocks * BLOCK_BYTES * (layout.cells() - layout.data_cells()) / layout.data_cells();
        Self {
            span: Span::of_blocks(start, blocks),
            data: Arc::new(data),
            parity_bytes: parity_bytes as u64,
            copy_bytes: 0.into(),
            begins_segment,
            has_been_written: false.into(),
            encoding: Mutex::new(None),
        }
    }

    pub(super) fn span(&self) -> Span {
        self.span
    }

    /// The memory that it takes, with its encoding until it is written.
    pub(super) fn weight_bytes(&self, is_written: bool) -> u64 {
        let encoding_bytes = self.parity_bytes + self.copy_bytes.load(Relaxed);
        self.data.footprint_bytes() + if is_written { 0 } else { encoding_bytes }
    }

    /// Prepares the encoding for the first write.
    pub(super) fn encode_ahead(&self, geometry: &Geometry, framer: &Framer) {
        let mut known = self.encoding.lock();
        if known.is_none() && !self.has_been_written.load(Relaxed) {
            *known = Some(self.encode(geometry, framer));
        }
    }

    /// Drops the encoding, which would have to be computed again after a failed sync anyway.
    pub(super) fn note_written(&self) {
        self.has_been_written.store(true, Relaxed);
        *self.encoding.lock() = None;
    }

    pub(crate) fn bytes(&self, part: Span) -> &[u8] {
        &self.data[part.bytes_from(self.span.start)]
    }

    /// Encodes the chunk, unless that has been done.
    pub(super) fn encoding(&self, geometry: &Geometry, framer: &Framer) -> Arc<Encoding> {
        let mut known = self.encoding.lock();
        let reusable = known.take().filter(|known| known.geometry == *geometry);
        Arc::clone(known.insert(reusable.unwrap_or_else(|| self.encode(geometry, framer))))
    }

    fn encode(&self, geometry: &Geometry, framer: &Framer) -> Arc<Encoding> {
        let Geometry { shape, stripe_blocks, framing, .. } = *geometry;
        let (data, key) = (self.bytes(self.span), geometry.key.as_ref());
        let FrameGroup { entries, stored } =
            framer.encode(self.span.start, data, framing.compression, key);
        self.copy_bytes.store(stored.as_ref().map_or(0, Buffer::footprint_bytes), Relaxed);
        let striped = |len_bytes: usize, buffer| {
            let stripes =
                EncodedStripes::new(buffer, len_bytes / BLOCK_BYTES, shape, stripe_blocks);
            StoredBlocks::Striped(Arc::new(stripes))
        };
        let is_plain = stored.is_none();
        let blocks = match stored {
            None => striped(data.len(), Arc::clone(&self.data)),
            Some(copy) if copy.len().is_multiple_of(stripe_blocks * BLOCK_BYTES) => {
                striped(copy.len(), Arc::new(copy))
            }
            Some(copy) => StoredBlocks::Loose(copy),
        };
        Arc::new(Encoding { geometry: geometry.clone(), entries, is_plain, blocks })
    }
}
