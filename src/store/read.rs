//! Reading bytes by address, from memory or from their segments.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::Lookup;
use super::chunk::Chunk;
use super::dirty::Whereabouts;
use super::fetch::{Fetch, Urgency};
use super::graves::Pin;
use super::{Segment, Span, Store};
use crate::backend::Buffer;
use crate::pool::Fault;

/// Bytes that stay readable for as long as this lives, even if they are released.
pub(crate) struct Located<'a> {
    store: &'a Store,
    span: Span,
    pieces: Vec<(Span, Piece)>,
    _pin: Pin,
}

enum Piece {
    Chunk(Arc<Chunk>),
    Copied(Vec<u8>),
    Stored(Arc<Segment>),
}

impl Store {
    /// Finds `span`. Call it within the view that gave the span, and read after leaving that.
    pub(crate) fn locate(&self, span: Span) -> Result<Located<'_>, Fault> {
        let _pin = self.graves.pin();
        let (mut pieces, mut next) = (Vec::new(), span.start);
        while next < span.end() {
            let whereabouts = self.dirty.lock().find(Span::between(next, span.end()));
            let (part, piece) = match whereabouts {
                Whereabouts::Chunk(chunk, part) => (part, Piece::Chunk(chunk)),
                Whereabouts::Copied(bytes) => {
                    (Span { start: next, len: bytes.len() as u64 }, Piece::Copied(bytes))
                }
                Whereabouts::Stored(part) => {
                    let segment = self
                        .segment_at(next)?
                        .ok_or_else(|| Fault::damaged("data that no segment holds"))?;
                    (part.overlap(segment.span()), Piece::Stored(segment))
                }
            };
            next = part.end();
            pieces.push((part, piece));
        }
        Ok(Located { store: self, span, pieces, _pin })
    }

    /// Fetches whole blocks of a segment, all or none.
    pub(super) fn load(
        &self,
        segment: &Segment,
        span: Span,
        urgency: Urgency,
    ) -> Result<Buffer, Fault> {
        let blocks = span.blocks_from(segment.start);
        let mut fetch = Fetch::new(self, segment, blocks.clone(), urgency);
        let places = fetch.data_places(blocks.clone());
        fetch.begin(places.iter().copied())?;
        fetch.collect();
        if fetch.met_damage() {
            self.suspect(segment);
        }
        let mut data = Buffer::scratch(blocks.len());
        for (index, place) in places.into_iter().enumerate() {
            data.block_mut(index).copy_from_slice(
                fetch.block(place).ok_or_else(|| Fault::damaged("a block of data"))?,
            );
        }
        Ok(data)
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
                    let loaded = self.load(segment, claim, Urgency::Hurried).map(Arc::new);
                    self.cache.finish_loading(claim, loaded.clone().ok(), claim.overlap(left).len);
                    (claim, loaded?)
                }
            };
            let part = held.overlap(left);
            out[part.bytes_from(span.start)].copy_from_slice(&data[part.bytes_from(held.start)]);
            left = Span::between(part.end(), span.end());
        }
        Ok(())
    }
}

impl Located<'_> {
    /// Fills `out`, which is as long as the span.
    pub(crate) fn read(&self, out: &mut [u8]) -> Result<(), Fault> {
        self.store.foreground_ops.fetch_add(1, Relaxed);
        self.store.read_ahead(self.span);
        self.read_with(out, |segment, part, out| self.store.read_through_cache(segment, part, out))
    }

    /// As [`Self::read`], for a job: it leaves the cache alone and waits for slow backends.
    pub(crate) fn read_once(&self, out: &mut [u8]) -> Result<(), Fault> {
        self.read_with(out, |segment, part, out| {
            let blocks = part.widened();
            out.copy_from_slice(
                &self.store.load(segment, blocks, Urgency::Patient)?[part.bytes_from(blocks.start)],
            );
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
