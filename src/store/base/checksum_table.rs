//! The table of checksums at the end of some columns of a sealed segment.
//!
//! A page of the table is trusted only if it matches its hash in the segment's row.

use std::io;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::segment::{Fixed64, Segment};
use crate::backend::{BLOCK_BYTES, Backend, Buffer};

pub(crate) fn encode(checksums: &[u64]) -> Buffer {
    Buffer::padded(
        &checksums.iter().flat_map(|checksum| checksum.to_le_bytes()).collect::<Vec<_>>(),
    )
}

pub(crate) fn page_hashes(table: &Buffer) -> Vec<Fixed64> {
    table.chunks(BLOCK_BYTES).map(|page| Fixed64(XxHash3_64::oneshot(page))).collect()
}

/// The request that reads pages of the table in `column`. Bytes beyond the file's end read as zeros.
pub(crate) fn read(
    segment: &Segment,
    column: usize,
    pages: Range<usize>,
) -> impl FnOnce(&dyn Backend) -> io::Result<Buffer> + use<> {
    let (file, offset) =
        (segment.file(column), segment.column_bytes(column) + (pages.start * BLOCK_BYTES) as u64);
    move |backend| {
        let mut buffer = Buffer::zeroed(pages.len());
        backend.read(&file, offset, &mut buffer).map(|_| buffer)
    }
}
