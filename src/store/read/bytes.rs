//! Bytes that have been read, left in the buffers of the cache or of the dirty data.

use std::ops::Range;
use std::sync::Arc;

use super::verified_blocks::Blocks;
use crate::store::base::Span;
use crate::store::write::Chunk;

/// Fewer bytes than this are copied rather than keep a buffer in memory that may be far larger.
const LEAST_SHARED_BYTES: usize = 32 << 10;

pub(crate) struct Bytes(Source);

enum Source {
    Cached(Arc<Blocks>, Range<usize>),
    Dirty(Arc<Chunk>, Span),
    Owned(Vec<u8>),
}

impl Bytes {
    pub(super) fn cached(blocks: Arc<Blocks>, range: Range<usize>) -> Self {
        Self(Source::Cached(blocks, range))
    }

    pub(super) fn dirty(chunk: Arc<Chunk>, span: Span) -> Self {
        Self(Source::Dirty(chunk, span))
    }

    pub(crate) fn len(&self) -> usize {
        match &self.0 {
            Source::Cached(_, range) => range.len(),
            Source::Dirty(_, span) => span.len as usize,
            Source::Owned(bytes) => bytes.len(),
        }
    }

    /// Passes the bytes to `take`, in order.
    pub(crate) fn for_each_slice<'a>(&'a self, mut take: impl FnMut(&'a [u8])) {
        match &self.0 {
            Source::Cached(blocks, range) => blocks.slices(range.clone()).for_each(take),
            Source::Dirty(chunk, span) => take(chunk.bytes(*span)),
            Source::Owned(bytes) => take(bytes),
        }
    }

    /// Copies the bytes to the start of `out`, and advances that past them.
    pub(crate) fn copy_to(&self, out: &mut &mut [u8]) {
        self.for_each_slice(|slice| {
            let (part, rest) = std::mem::take(out).split_at_mut(slice.len());
            part.copy_from_slice(slice);
            *out = rest;
        });
    }

    /// The same bytes, in a form that may be kept until the end of a request.
    pub(crate) fn for_keeping(self) -> Self {
        if self.len() >= LEAST_SHARED_BYTES || matches!(self.0, Source::Owned(_)) {
            return self;
        }
        let mut copy = Vec::with_capacity(self.len());
        self.for_each_slice(|slice| copy.extend_from_slice(slice));
        copy.into()
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Source::Owned(bytes))
    }
}
