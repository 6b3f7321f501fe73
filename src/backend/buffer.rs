//! Memory aligned for direct I/O.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

/// The unit of I/O and of checksums. A power cut may tear a block but harms no other.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// Allocations of this size and up are made in multiples of it, and reused: fresh ones cost a page
/// fault for each block, which is more than computing its parity does.
const REUSE_STEP_BYTES: usize = 64 << 10;
const SPARE_LIMIT_BYTES: usize = 32 << 20;

/// Allocations that wait to be reused, oldest first.
static SPARES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Whole blocks that start on a block boundary.
pub(crate) struct Buffer {
    allocation: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// Blocks with arbitrary contents, for a caller that will overwrite them.
    pub(crate) fn scratch(blocks: usize) -> Self {
        let len = blocks * BLOCK_BYTES;
        let allocation = if len < REUSE_STEP_BYTES {
            vec![0; len + BLOCK_BYTES]
        } else {
            reuse_or_allocate(len.next_multiple_of(REUSE_STEP_BYTES) + BLOCK_BYTES)
        };
        let start = allocation.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        Self { allocation, start, len }
    }

    pub(crate) fn zeroed(blocks: usize) -> Self {
        let mut buffer = Self::scratch(blocks);
        buffer.fill(0);
        buffer
    }

    /// `bytes`, followed by zeros to the end of the block.
    pub(crate) fn padded(bytes: &[u8]) -> Self {
        let mut buffer = Self::scratch(bytes.len().div_ceil(BLOCK_BYTES));
        let (used, padding) = buffer.split_at_mut(bytes.len());
        used.copy_from_slice(bytes);
        padding.fill(0);
        buffer
    }

    pub(crate) fn block(&self, index: usize) -> &[u8] {
        &self[index * BLOCK_BYTES..][..BLOCK_BYTES]
    }

    pub(crate) fn block_mut(&mut self, index: usize) -> &mut [u8] {
        &mut self[index * BLOCK_BYTES..][..BLOCK_BYTES]
    }

    /// The size of its allocation.
    pub(crate) fn footprint_bytes(&self) -> u64 {
        self.allocation.len() as u64
    }
}

fn reuse_or_allocate(len: usize) -> Vec<u8> {
    let mut spares = SPARES.lock();
    let spare = spares.iter().rposition(|spare| spare.len() == len).map(|at| spares.remove(at));
    drop(spares);
    spare.unwrap_or_else(|| vec![0; len])
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.len < REUSE_STEP_BYTES {
            return;
        }
        let mut spares = SPARES.lock();
        spares.push(std::mem::take(&mut self.allocation));
        while spares.iter().map(Vec::len).sum::<usize>() > SPARE_LIMIT_BYTES {
            spares.remove(0);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.allocation[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.allocation[self.start..][..self.len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_padding_is_zero_after_reuse() {
        for blocks in [1, 15, 16, 17, 300] {
            Buffer::scratch(blocks).fill(0xff);
            let buffer = Buffer::padded(&vec![1; blocks * BLOCK_BYTES - 10]);
            assert_eq!(buffer.as_ptr().addr() % BLOCK_BYTES, 0);
            assert_eq!(buffer.len(), blocks * BLOCK_BYTES);
            assert_eq!(buffer[buffer.len() - 11..], [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        }
    }
}
