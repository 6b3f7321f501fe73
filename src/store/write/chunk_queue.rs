//! Giving appended bytes their addresses, and cutting them into chunks.
//!
//! - Chunks are in address order, and each begins on a block boundary.
//! - The chunk that is being filled lies after them all.

use std::collections::VecDeque;
use std::sync::Arc;

use super::chunk::{Chunk, Geometry};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::store::base::{Address, Span};

pub(super) struct ChunkQueue {
    /// Where the next byte goes.
    end: Address,
    /// The chunk that is being filled, and its start.
    filling: Option<(Address, Buffer)>,
    /// In address order. One leaves once it is synced.
    chunks: VecDeque<Arc<Chunk>>,
    /// The last address at which a new segment was asked for.
    segment_start: Address,
    /// Chunks below this have been written, though perhaps not synced.
    written_to: Address,
    /// Chunks below this have been given to the parity workers.
    announced_to: Address,
    geometry: Geometry,
}

/// Where some of the bytes at an address are.
pub(crate) enum Location {
    Chunk(Arc<Chunk>, Span),
    /// A copy, as they are held back or their chunk is still being filled.
    Copied(Vec<u8>),
    Stored(Span),
}

impl ChunkQueue {
    pub(super) fn new(end: Address, geometry: Geometry) -> Self {
        Self {
            end,
            filling: None,
            chunks: VecDeque::new(),
            segment_start: end,
            written_to: end,
            announced_to: end,
            geometry,
        }
    }

    pub(super) fn end(&self) -> Address {
        self.end
    }

    /// Whether no more than the padding of a block has come after `address`.
    pub(super) fn ends_near(&self, address: Address) -> bool {
        address == self.end
            || (self.filling.is_none()
                && address < self.end
                && self.end - address < BLOCK_BYTES as u64)
    }

    pub(super) fn begin_segment(&mut self, least_bytes: u64) {
        if self.end - self.segment_start >= least_bytes {
            self.segment_start = self.close_chunk();
        }
    }

    pub(super) fn written_to(&self) -> Address {
        self.written_to
    }

    pub(super) fn set_written_to(&mut self, address: Address) {
        self.written_to = address;
    }

    /// What new chunks are sized for.
    pub(super) fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub(super) fn set_geometry(&mut self, geometry: Geometry) {
        self.geometry = geometry;
    }

    /// The memory that whole chunks take.
    pub(super) fn weight_bytes(&self) -> u64 {
        let weigh = |chunk: &Arc<Chunk>| chunk.weight_bytes(chunk.span().start < self.written_to);
        self.chunks.iter().map(weigh).sum()
    }

    /// The part of [`Self::weight_bytes`] that a sync would free.
    pub(super) fn written_weight_bytes(&self) -> u64 {
        self.chunks
            .iter()
            .take_while(|chunk| chunk.span().start < self.written_to)
            .map(|chunk| chunk.weight_bytes(true))
            .sum()
    }

    pub(super) fn append(&mut self, mut bytes: &[u8]) -> Span {
        let span = Span { start: self.end, len: bytes.len() as u64 };
        while !bytes.is_empty() {
            let (start, buffer) = self
                .filling
                .get_or_insert_with(|| (self.end, Buffer::scratch(self.geometry.stripe_blocks)));
            let free_space = &mut buffer[(self.end - *start) as usize..];
            let (now, later) = bytes.split_at(bytes.len().min(free_space.len()));
            free_space[..now.len()].copy_from_slice(now);
            (self.end, bytes) = (self.end + now.len() as u64, later);
            if now.len() == free_space.len() {
                self.close_chunk();
            }
        }
        span
    }

    /// The bytes of `span`, if all of it lies in the chunk that is being filled.
    pub(super) fn filling_bytes(&self, span: Span) -> Option<&[u8]> {
        let (start, buffer) = self.filling.as_ref()?;
        (*start <= span.start && span.end() <= self.end).then(|| &buffer[span.bytes_from(*start)])
    }

    /// Ends the chunk that is being filled at the next block boundary, and returns that.
    pub(super) fn close_chunk(&mut self) -> Address {
        if let Some((start, mut buffer)) = self.filling.take() {
            let used = (self.end - start) as usize;
            let blocks = used.div_ceil(BLOCK_BYTES);
            buffer[used..blocks * BLOCK_BYTES].fill(0);
            let begins_segment = start == self.segment_start;
            let chunk = Chunk::new(start, buffer, blocks, self.geometry.shape, begins_segment);
            self.end = chunk.span().end();
            self.chunks.push_back(Arc::new(chunk));
        }
        self.end
    }

    /// The chunks that have been closed since the last call.
    pub(super) fn announce(&mut self) -> Vec<Arc<Chunk>> {
        let fresh: Vec<_> =
            self.chunks_from(self.announced_to.max(self.written_to)).cloned().collect();
        self.announced_to = fresh.last().map_or(self.announced_to, |last| last.span().end());
        fresh
    }

    pub(super) fn unwritten(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.chunks_from(self.written_to)
    }

    fn chunks_from(&self, address: Address) -> impl Iterator<Item = &Arc<Chunk>> {
        self.chunks.range(self.chunks.partition_point(|chunk| chunk.span().end() <= address)..)
    }

    /// Counts every chunk as unwritten again.
    pub(super) fn rewind(&mut self) {
        self.written_to = self
            .chunks
            .front()
            .map_or(self.written_to, |first| first.span().start.min(self.written_to));
    }

    /// Lets go of the chunks that `is_done` picks, and says whether there were any.
    pub(super) fn forget(&mut self, is_done: impl Fn(Span) -> bool) -> bool {
        let before = self.chunks.len();
        self.chunks.retain(|chunk| !is_done(chunk.span()));
        self.chunks.len() < before
    }

    /// Finds the start of `span`, and as much more of it as is in the same place.
    pub(super) fn find(&self, span: Span) -> Location {
        let next_chunk = self.chunks_from(span.start).next();
        match (next_chunk, &self.filling) {
            (Some(chunk), _) if chunk.span().contains(span.start) => {
                Location::Chunk(Arc::clone(chunk), span.overlap(chunk.span()))
            }
            (None, Some((start, buffer)))
                if Span::between(*start, self.end).contains(span.start) =>
            {
                Location::Copied(
                    buffer[span.overlap(Span::between(*start, self.end)).bytes_from(*start)]
                        .to_vec(),
                )
            }
            _ => {
                let next_dirty = next_chunk
                    .map(|chunk| chunk.span().start)
                    .or(self.filling.as_ref().map(|(start, _)| *start));
                let end = next_dirty
                    .filter(|next| *next > span.start)
                    .map_or(span.end(), |next| next.min(span.end()));
                Location::Stored(Span::between(span.start, end))
            }
        }
    }
}
