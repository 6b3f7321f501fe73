//! Gives appended bytes their addresses, and splits them into chunks.
//!
//! - Chunks are in address order, and each begins on a block boundary.
//! - The chunk that is being filled lies after them all.

use std::collections::VecDeque;
use std::sync::Arc;

use super::chunk::{Chunk, Geometry};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::store::base::{Address, Span};
use crate::store::space::Location;

pub(crate) struct ChunkQueue {
    /// Where the next byte goes.
    end: Address,
    /// The chunk that is being filled, and its start.
    filling: Option<(Address, Buffer)>,
    /// In address order. A chunk is removed once it is synced.
    chunks: VecDeque<Arc<Chunk>>,
    /// The last address at which a new segment was requested.
    segment_start: Address,
    /// Chunks below this have been written, though perhaps not synced.
    pub(super) written_to: Address,
    /// The stored bytes of those chunks that still wait in memory for their stripe to fill.
    pub(super) buffered_bytes: u64,
    /// Chunks below this have been given to the parity workers.
    handed_out_to: Address,
    /// The geometry that new chunks are sized for.
    pub(super) geometry: Geometry,
}

/// Where some bytes are.
pub(crate) enum DataSource {
    Chunk(Arc<Chunk>),
    /// A copy, because the bytes are a delayed write or their chunk is still being filled.
    Copied(Vec<u8>),
    Stored(Location),
}

impl ChunkQueue {
    pub(super) fn new(end: Address, geometry: Geometry) -> Self {
        Self {
            end,
            filling: None,
            chunks: VecDeque::new(),
            segment_start: end,
            written_to: end,
            buffered_bytes: 0,
            handed_out_to: end,
            geometry,
        }
    }

    pub(super) fn end(&self) -> Address {
        self.end
    }

    /// Whether at most the padding of a block has been appended after `address`.
    pub(super) fn ends_near(&self, address: Address) -> bool {
        address == self.end
            || (self.filling.is_none()
                && address < self.end
                && self.end - address < BLOCK_BYTES as u64)
    }

    /// Makes the bytes appended from now on go to a new segment, unless that would end a segment
    /// with less than `least_bytes`.
    pub(crate) fn begin_segment(&mut self, least_bytes: u64) {
        if self.end - self.segment_start >= least_bytes {
            self.segment_start = self.close_chunk();
        }
    }

    /// The memory that whole chunks take.
    pub(super) fn weight_bytes(&self) -> u64 {
        let weigh = |chunk: &Arc<Chunk>| chunk.weight_bytes(chunk.span().start < self.written_to);
        self.chunks.iter().map(weigh).sum()
    }

    /// The part of [`Self::weight_bytes`] that a sync would free.
    pub(super) fn written_weight_bytes(&self) -> u64 {
        let written = self.chunks.iter().take_while(|chunk| chunk.span().start < self.written_to);
        written.map(|chunk| chunk.weight_bytes(true)).sum()
    }

    pub(super) fn append(&mut self, mut bytes: &[u8]) -> Span {
        let span = Span { start: self.end, len: bytes.len() as u64 };
        while !bytes.is_empty() {
            let (start, buffer) = self
                .filling
                .get_or_insert_with(|| (self.end, Buffer::scratch(self.geometry.chunk_blocks)));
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

    /// Ends the chunk that is being filled at the next block boundary, and returns that address.
    pub(crate) fn close_chunk(&mut self) -> Address {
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
    pub(super) fn take_newly_closed(&mut self) -> Vec<Arc<Chunk>> {
        let fresh: Vec<_> =
            self.chunks_from(self.handed_out_to.max(self.written_to)).cloned().collect();
        self.handed_out_to = fresh.last().map_or(self.handed_out_to, |last| last.span().end());
        fresh
    }

    pub(super) fn unwritten(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.chunks_from(self.written_to)
    }

    /// The unwritten chunks that start below `end`, and within `batch_bytes` of the first.
    pub(super) fn next_batch(&self, end: Address, batch_bytes: u64) -> Vec<Arc<Chunk>> {
        let first = self.unwritten().next();
        let end = first.map_or(end, |first| end.min(first.span().start + batch_bytes));
        self.unwritten().take_while(|chunk| chunk.span().start < end).cloned().collect()
    }

    fn chunks_from(&self, address: Address) -> impl Iterator<Item = &Arc<Chunk>> {
        self.chunks.range(self.chunks.partition_point(|chunk| chunk.span().end() <= address)..)
    }

    /// Marks every chunk as unwritten again.
    pub(super) fn rewind(&mut self) {
        self.buffered_bytes = 0;
        if let Some(first) = self.chunks.front() {
            self.written_to = self.written_to.min(first.span().start);
        }
    }

    /// Drops the chunks that `is_done` picks, and says whether there were any.
    pub(super) fn forget(&mut self, is_done: impl Fn(Span) -> bool) -> bool {
        let before = self.chunks.len();
        self.chunks.retain(|chunk| !is_done(chunk.span()));
        self.chunks.len() < before
    }

    /// The leading part of `span` that has one source, and that source if the bytes are dirty.
    pub(super) fn find(&self, span: Span) -> (Span, Option<DataSource>) {
        let next_dirty = match (self.chunks_from(span.start).next(), &self.filling) {
            (Some(chunk), _) if chunk.span().contains(span.start) => {
                return (span.overlap(chunk.span()), Some(DataSource::Chunk(Arc::clone(chunk))));
            }
            (None, Some((start, buffer))) if (*start..self.end).contains(&span.start) => {
                let part = span.overlap(Span::between(*start, self.end));
                return (part, Some(DataSource::Copied(buffer[part.bytes_from(*start)].to_vec())));
            }
            (Some(chunk), _) => Some(chunk.span().start),
            (None, filling) => filling.as_ref().map(|(start, _)| *start),
        };
        let end = next_dirty.filter(|next| span.start < *next && *next < span.end());
        (Span::between(span.start, end.unwrap_or(span.end())), None)
    }
}
