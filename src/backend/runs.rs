//! A request for blocks of one file, which a backend can carry out in more than one way.

use std::io;
use std::ops::Range;

use super::{BLOCK_BYTES, Buffer, FileName};

#[derive(Clone)]
pub(crate) struct BlockRuns {
    pub(crate) file: FileName,
    /// The positions of the blocks in the file, ascending.
    pub(crate) runs: Vec<Range<usize>>,
}

/// The blocks in order, and how many of them lie before the end of the file.
pub(crate) type ReadBlocks = (Buffer, usize);

impl BlockRuns {
    /// Reads one run after another with `read`, which works like [`Backend::read`](super::Backend::read).
    pub(super) fn read_with(
        &self,
        read: impl FnMut(u64, &mut [u8]) -> io::Result<usize>,
    ) -> io::Result<ReadBlocks> {
        self.fill(Buffer::scratch(self.runs.iter().map(Range::len).sum()), read)
    }

    /// The same into a given buffer.
    pub(super) fn fill(
        &self,
        mut buffer: Buffer,
        mut read: impl FnMut(u64, &mut [u8]) -> io::Result<usize>,
    ) -> io::Result<ReadBlocks> {
        let mut present = 0;
        for run in &self.runs {
            let out = &mut buffer[present * BLOCK_BYTES..][..run.len() * BLOCK_BYTES];
            let blocks = read((run.start * BLOCK_BYTES) as u64, out)? / BLOCK_BYTES;
            present += blocks;
            if blocks < run.len() {
                break;
            }
        }
        Ok((buffer, present))
    }
}
