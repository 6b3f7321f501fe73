//! Bytes that have been appended and are not yet durable.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::address::push_joined;
use super::chunk::{Chunk, Geometry};
use super::{Address, Span};
use crate::backend::{BLOCK_BYTES, Buffer};

pub(super) struct Dirty {
    /// Where the next byte goes.
    end: Address,
    /// The chunk that is being filled, and its start.
    filling: Option<(Address, Buffer)>,
    /// In address order. One leaves once it is synced.
    chunks: VecDeque<Arc<Chunk>>,
    weight_bytes: u64,
    /// Chunks below this have been written, though perhaps not synced.
    pub(super) written_to: Address,
    /// Chunks below this have been given to the parity workers.
    announced_to: Address,
    pub(super) geometry: Geometry,
    /// What transactions since the last cut have done to the bytes' liveness.
    pub(super) turnover: Turnover,
    /// The live bytes of the whole pool, less those that the catalog's totals count.
    pub(super) uncounted_live_bytes: i64,
}

/// Bytes that have come to be referred to, and bytes that no longer are.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Turnover {
    pub(super) born: Vec<Span>,
    pub(super) died: Vec<Span>,
}

impl Turnover {
    pub(super) fn absorb(&mut self, later: Self) {
        later.born.into_iter().for_each(|span| push_joined(&mut self.born, span));
        later.died.into_iter().for_each(|span| push_joined(&mut self.died, span));
    }

    pub(super) fn len(&self) -> usize {
        self.born.len() + self.died.len()
    }

    /// By how much the live bytes in `range` have grown.
    pub(super) fn growth_within(&self, range: Span) -> i64 {
        let total =
            |spans: &[Span]| spans.iter().map(|span| span.overlap(range).len as i64).sum::<i64>();
        total(&self.born) - total(&self.died)
    }

    pub(super) fn growth(&self) -> i64 {
        self.growth_within(Span { start: Address(0), len: u64::MAX })
    }
}

/// Where some of the bytes at an address are.
pub(super) enum Whereabouts {
    Chunk(Arc<Chunk>, Span),
    /// A copy, as their chunk is still being filled.
    Copied(Vec<u8>),
    Stored(Span),
}

impl Dirty {
    pub(super) fn new(end: Address, geometry: Geometry) -> Self {
        Self {
            end,
            filling: None,
            chunks: VecDeque::new(),
            weight_bytes: 0,
            written_to: end,
            announced_to: end,
            geometry,
            turnover: Turnover::default(),
            uncounted_live_bytes: 0,
        }
    }

    pub(super) fn end(&self) -> Address {
        self.end
    }

    /// The memory that whole chunks take.
    pub(super) fn weight_bytes(&self) -> u64 {
        self.weight_bytes
    }

    /// The part of [`Self::weight_bytes`] that a sync would free.
    pub(super) fn written_weight_bytes(&self) -> u64 {
        self.chunks
            .iter()
            .take_while(|chunk| chunk.span.start < self.written_to)
            .map(|chunk| chunk.weight_bytes)
            .sum()
    }

    pub(super) fn append(&mut self, mut bytes: &[u8]) -> Span {
        let span = Span { start: self.end, len: bytes.len() as u64 };
        while !bytes.is_empty() {
            let (start, buffer) = self
                .filling
                .get_or_insert_with(|| (self.end, Buffer::scratch(self.geometry.stripe_blocks)));
            let room = &mut buffer[(self.end - *start) as usize..];
            let (now, later) = bytes.split_at(bytes.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            (self.end, bytes) = (self.end + now.len() as u64, later);
            if now.len() == room.len() {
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
            let chunk = Chunk::new(start, buffer, blocks, self.geometry.shape);
            self.end = chunk.span.end();
            self.weight_bytes += chunk.weight_bytes;
            self.chunks.push_back(Arc::new(chunk));
        }
        self.end
    }

    /// The chunks that have been closed since the last call.
    pub(super) fn announce(&mut self) -> Vec<Arc<Chunk>> {
        let fresh: Vec<_> =
            self.chunks_from(self.announced_to.max(self.written_to)).cloned().collect();
        self.announced_to = fresh.last().map_or(self.announced_to, |last| last.span.end());
        fresh
    }

    pub(super) fn unwritten(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.chunks_from(self.written_to)
    }

    fn chunks_from(&self, address: Address) -> impl Iterator<Item = &Arc<Chunk>> {
        self.chunks.range(self.chunks.partition_point(|chunk| chunk.span.end() <= address)..)
    }

    /// Counts every chunk as unwritten again.
    pub(super) fn rewind(&mut self) {
        self.written_to = self
            .chunks
            .front()
            .map_or(self.written_to, |first| first.span.start.min(self.written_to));
    }

    /// Lets go of the chunks that `is_done` picks, and says whether there were any.
    pub(super) fn forget(&mut self, is_done: impl Fn(Span) -> bool) -> bool {
        let before = self.chunks.len();
        self.chunks.retain(|chunk| !is_done(chunk.span));
        self.weight_bytes = self.chunks.iter().map(|chunk| chunk.weight_bytes).sum();
        self.chunks.len() < before
    }

    /// Finds the start of `span`, and as much more of it as is in the same place.
    pub(super) fn find(&self, span: Span) -> Whereabouts {
        let next_chunk = self.chunks_from(span.start).next();
        match (next_chunk, &self.filling) {
            (Some(chunk), _) if chunk.span.contains(span.start) => {
                Whereabouts::Chunk(Arc::clone(chunk), span.overlap(chunk.span))
            }
            (None, Some((start, buffer)))
                if Span::between(*start, self.end).contains(span.start) =>
            {
                Whereabouts::Copied(
                    buffer[span.overlap(Span::between(*start, self.end)).bytes_from(*start)]
                        .to_vec(),
                )
            }
            _ => {
                let next_dirty = next_chunk
                    .map(|chunk| chunk.span.start)
                    .or(self.filling.as_ref().map(|(start, _)| *start));
                let end = next_dirty
                    .filter(|next| *next > span.start)
                    .map_or(span.end(), |next| next.min(span.end()));
                Whereabouts::Stored(Span::between(span.start, end))
            }
        }
    }
}
