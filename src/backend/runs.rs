//! A request for blocks of one file, which a backend can carry out in more than one way.

use std::io;
use std::ops::Range;

use super::{BLOCK_BYTES, Backend, Buffer, FileName};

#[derive(Clone)]
pub(crate) struct BlockRuns {
    pub(crate) file: FileName,
    /// The positions of the blocks in the file, ascending.
    pub(crate) runs: Vec<Range<usize>>,
}

/// The blocks in order, and how many of them lie before the end of the file.
pub(crate) type ReadBlocks = (Buffer, usize);

impl BlockRuns {
    pub(crate) fn blocks(&self) -> usize {
        self.runs.iter().map(Range::len).sum()
    }

    /// Reads one run after another.
    pub(crate) fn read_from(&self, backend: &dyn Backend) -> io::Result<ReadBlocks> {
        let (mut buffer, mut present) = (Buffer::scratch(self.blocks()), 0);
        for run in &self.runs {
            let out = &mut buffer[present * BLOCK_BYTES..][..run.len() * BLOCK_BYTES];
            let read =
                backend.read(&self.file, (run.start * BLOCK_BYTES) as u64, out)? / BLOCK_BYTES;
            present += read;
            if read < run.len() {
                break;
            }
        }
        Ok((buffer, present))
    }
}
