//! The table of checksums at the end of some columns of a sealed segment.
//!
//! A page of the table is trusted only if it matches its hash in the segment's row.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::segment::{Fixed64, Segment};
use crate::backend::{BLOCK_BYTES, BlockRuns, Buffer, ReadBlocks};

pub(crate) fn encode(checksums: &[u64]) -> Buffer {
    Buffer::padded(
        &checksums.iter().flat_map(|checksum| checksum.to_le_bytes()).collect::<Vec<_>>(),
    )
}

pub(crate) fn page_hashes(table: &Buffer) -> Vec<Fixed64> {
    table.chunks(BLOCK_BYTES).map(|page| Fixed64(XxHash3_64::oneshot(page))).collect()
}

/// Where pages of the table lie in `column`.
pub(crate) fn locate(segment: &Segment, column: usize, pages: Range<usize>) -> BlockRuns {
    let start = segment.column_bytes(column) as usize / BLOCK_BYTES;
    let run = start + pages.start..start + pages.end;
    BlockRuns { file: segment.file(column), runs: vec![run] }
}

/// The pages that a read has returned. Those beyond the file's end are zeros.
pub(crate) fn pages((mut buffer, present): ReadBlocks) -> Buffer {
    buffer[present * BLOCK_BYTES..].fill(0);
    buffer
}
