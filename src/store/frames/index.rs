//! The frame index, which says where in a segment's stored blocks each address is.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::backend::BLOCK_BYTES;
use crate::crypto::{Salt, TAG_BYTES};
use crate::store::base::{Address, Segment, Span};

/// No compressed frame stands for more, so none can make a reader use more memory.
pub(super) const MAX_COMPRESSED_BLOCKS: u32 = 32;

/// Consecutive groups of frames, the first of which begins at the row's key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FrameRow {
    /// Where the first group begins among the segment's stored blocks.
    pub(crate) first_block: u32,
    pub(crate) entries: Vec<Entry>,
}

/// The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Entry {
    /// A group begins. It has a salt if it is encrypted.
    Group(Option<Salt>),
    Uncompressed {
        blocks: u32,
    },
    /// `bytes` does not include a tag.
    Compressed {
        blocks: u32,
        bytes: u32,
    },
}

/// One compressed frame or one run of uncompressed blocks, and where it is stored.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    pub(crate) span: Span,
    /// Its bytes among the stored blocks, with its tags.
    pub(crate) stored: Range<usize>,
    /// Where the next frame begins.
    pub(super) padded_end: usize,
    pub(super) is_compressed: bool,
    pub(super) salt: Option<Salt>,
}

impl FrameRow {
    /// The frames of a row of `segment` that begins at `start`, or `None` if the row is malformed.
    pub(crate) fn frames(&self, segment: &Segment, start: Address) -> Option<Vec<Frame>> {
        let frames = place(&self.entries, start, self.first_block as usize * BLOCK_BYTES)?;
        let last = frames.last()?;
        let is_plausible = start.0.is_multiple_of(BLOCK_BYTES as u64)
            && start >= segment.plain_span().end()
            && last.span.end() <= segment.span().end()
            && last.padded_end <= segment.blocks() * BLOCK_BYTES
            && frames.iter().all(|frame| frame.salt.is_some() == segment.framing().is_encrypted);
        is_plausible.then_some(frames)
    }
}

/// Lays out `entries` from an address and from an offset among the stored bytes.
pub(super) fn place(entries: &[Entry], mut start: Address, mut at: usize) -> Option<Vec<Frame>> {
    let (mut frames, mut group) = (Vec::<Frame>::with_capacity(entries.len()), None);
    for entry in entries {
        let (blocks, compressed_bytes) = match *entry {
            Entry::Group(salt) => {
                (group, at) = (Some(salt), at.checked_next_multiple_of(BLOCK_BYTES)?);
                continue;
            }
            Entry::Uncompressed { blocks: blocks @ 1.. } => (blocks as usize, None),
            Entry::Compressed {
                blocks: blocks @ 1..=MAX_COMPRESSED_BLOCKS,
                bytes: bytes @ 1..,
            } if (bytes as usize) < blocks as usize * BLOCK_BYTES => {
                (blocks as usize, Some(bytes as usize))
            }
            _ => return None,
        };
        let (salt, is_compressed) = (group?, compressed_bytes.is_some());
        if salt.is_none() && !is_compressed {
            at = at.checked_next_multiple_of(BLOCK_BYTES)?;
        }
        let len = match compressed_bytes {
            Some(bytes) => bytes + tag_bytes(salt),
            None => blocks.checked_mul(BLOCK_BYTES + tag_bytes(salt))?,
        };
        if let Some(previous) = frames.last_mut() {
            previous.padded_end = at;
        }
        let (span, stored) = (Span::of_blocks(start, blocks), at..at.checked_add(len)?);
        (start, at) = (span.end(), stored.end);
        let padded_end = at.checked_next_multiple_of(BLOCK_BYTES)?;
        frames.push(Frame { span, stored, padded_end, is_compressed, salt });
    }
    Some(frames)
}

impl Frame {
    /// The part of `segment` that is stored as it is, and needs no index.
    pub(crate) fn plain_part_of(segment: &Segment) -> Self {
        let (span, len) = (segment.plain_span(), segment.plain_span().len as usize);
        Self { span, stored: 0..len, padded_end: len, is_compressed: false, salt: None }
    }

    /// Whether its stored bytes are the data itself.
    pub(crate) fn is_plain(&self) -> bool {
        !self.is_compressed && self.salt.is_none()
    }

    /// The least part of it that has to be read for `wanted`, which it must overlap.
    pub(crate) fn needed_for(&self, wanted: Span) -> Self {
        if self.is_compressed {
            return self.clone();
        }
        self.blocks(self.span.overlap(wanted).blocks_from(self.span.start))
    }

    /// The addresses that cannot be read without the stored bytes in `range`.
    pub(crate) fn depending_on(&self, range: &Range<usize>) -> Option<Span> {
        let (from, to) = (range.start.max(self.stored.start), range.end.min(self.stored.end));
        let blocks = || {
            let (from, to) = (from - self.stored.start, to - self.stored.start);
            self.blocks(from / self.block_stride()..to.div_ceil(self.block_stride())).span
        };
        (from < to).then(|| if self.is_compressed { self.span } else { blocks() })
    }

    /// How many stored bytes count as lying before `address`. The frame's bytes and its padding are
    /// shared evenly among its addresses, so the shares of any spans add up exactly.
    pub(crate) fn stored_bytes_before(&self, address: Address) -> u64 {
        let padded_bytes = (self.padded_end - self.stored.start) as u128;
        let share =
            padded_bytes * u128::from(address - self.span.start) / u128::from(self.span.len);
        self.stored.start as u64 + share as u64
    }

    /// The frames of which it consists, each with one tag if it is encrypted.
    pub(super) fn units(&self) -> impl Iterator<Item = Self> {
        let count = if self.is_compressed { 1 } else { self.span.len as usize / BLOCK_BYTES };
        (0..count).map(|at| if self.is_compressed { self.clone() } else { self.blocks(at..at + 1) })
    }

    /// Some blocks of an uncompressed run.
    fn blocks(&self, blocks: Range<usize>) -> Self {
        let offset = |block| self.stored.start + block * self.block_stride();
        let stored = offset(blocks.start)..offset(blocks.end);
        let span =
            Span::of_blocks(Span::of_blocks(self.span.start, blocks.start).end(), blocks.len());
        Self { span, padded_end: stored.end, stored, ..*self }
    }

    fn block_stride(&self) -> usize {
        BLOCK_BYTES + tag_bytes(self.salt)
    }
}

fn tag_bytes(salt: Option<Salt>) -> usize {
    if salt.is_some() { TAG_BYTES } else { 0 }
}
