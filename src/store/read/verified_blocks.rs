//! A run of verified blocks, left in the buffers that they were read into.
//!
//! Each column is read into its own buffer, so a file's blocks are scattered across buffers.
//! Copying them into order would cost about as much as reading them did.

use std::borrow::Cow;
use std::ops::Range;

use super::stripe_plan::Slot;
use crate::backend::{BLOCK_BYTES, Buffer};

/// The blocks are compacted into one buffer if their buffers waste more than their size divided by
/// this.
const WASTED_SHARE: u64 = 16;

pub(crate) struct Blocks {
    buffers: Vec<Buffer>,
    /// Where each block is, in order of address.
    slots: Vec<Slot>,
}

impl Blocks {
    pub(super) fn new(buffers: Vec<Buffer>, slots: Vec<Slot>) -> Self {
        let scattered = Self { buffers, slots };
        let len_bytes = (scattered.slots.len() * BLOCK_BYTES) as u64;
        let wasted_bytes = scattered.footprint_bytes().saturating_sub(len_bytes);
        if wasted_bytes <= len_bytes / WASTED_SHARE + BLOCK_BYTES as u64 {
            return scattered;
        }
        let mut buffer = Buffer::scratch(scattered.slots.len());
        for (out, (source, block)) in buffer.chunks_mut(BLOCK_BYTES).zip(&scattered.slots) {
            out.copy_from_slice(scattered.buffers[*source as usize].block(*block as usize));
        }
        let slots = (0..scattered.slots.len() as u32).map(|block| (0, block)).collect();
        Self { buffers: vec![buffer], slots }
    }

    /// The bytes in `range`, in order.
    pub(super) fn slices(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (mut skipped, mut left) = (range.start % BLOCK_BYTES, range.len());
        let slots = &self.slots[range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES)];
        slots.chunk_by(|first, next| *next == (first.0, first.1 + 1)).map(move |run| {
            let (buffer, block) = (&self.buffers[run[0].0 as usize], run[0].1 as usize);
            let len = left.min(run.len() * BLOCK_BYTES - skipped);
            left -= len;
            &buffer[block * BLOCK_BYTES + std::mem::take(&mut skipped)..][..len]
        })
    }

    /// The bytes in `range`, which are copied only if they are scattered.
    pub(super) fn contiguous(&self, range: Range<usize>) -> Cow<'_, [u8]> {
        match self.slices(range.clone()).next() {
            Some(first) if first.len() == range.len() => Cow::Borrowed(first),
            _ => Cow::Owned(self.slices(range).collect::<Vec<_>>().concat()),
        }
    }

    /// The memory that the buffers use.
    pub(super) fn footprint_bytes(&self) -> u64 {
        self.buffers.iter().map(Buffer::footprint_bytes).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_comes_out_in_order_and_unwanted_blocks_are_not_kept() {
        let mut rng = fastrand::Rng::with_seed(1);
        for wanted in [3, 256] {
            let mut buffers: Vec<_> = (0..2).map(|_| Buffer::scratch(128)).collect();
            buffers.iter_mut().for_each(|buffer| rng.fill(buffer));
            let slot = |index: u32| (index / 4 % 2, index / 8 * 4 + index % 4);
            let slots: Vec<_> = (0..wanted).map(slot).collect();
            let block = |(buffer, block): &Slot| buffers[*buffer as usize].block(*block as usize);
            let whole = slots.iter().map(block).collect::<Vec<_>>().concat();
            let blocks = Blocks::new(buffers, slots);
            assert!(blocks.footprint_bytes() < 2 * whole.len() as u64);
            for _ in 0..200 {
                let start = rng.usize(..whole.len());
                let range = start..rng.usize(start..=whole.len());
                assert_eq!(blocks.slices(range.clone()).collect::<Vec<_>>().concat(), whole[range]);
            }
        }
    }
}
