//! The table of checksums that ends some columns of a sealed segment.
//!
//! A page of it is trusted only if it matches its hash in the segment's row.

use std::io;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::segment::{Segment, Word};
use crate::backend::{BLOCK_BYTES, Backend, Buffer};
use crate::pool::{Link, Request};

pub(crate) fn encode(sums: &[u64]) -> Buffer {
    Buffer::padded(&sums.iter().flat_map(|sum| sum.to_le_bytes()).collect::<Vec<_>>())
}

pub(crate) fn page_hashes(table: &Buffer) -> Vec<Word> {
    table.chunks(BLOCK_BYTES).map(|page| Word(XxHash3_64::oneshot(page))).collect()
}

/// Reads pages of the copy that follows `column`. What is not there reads as zeros.
pub(crate) fn read(
    link: &Link,
    segment: &Segment,
    column: usize,
    pages: Range<usize>,
) -> Request<Buffer> {
    link.read(reading(segment, column, pages))
}

/// The same for all pages, behind the bulk reads that lead up to them.
pub(crate) fn read_whole_in_bulk(link: &Link, segment: &Segment, column: usize) -> Request<Buffer> {
    link.read_in_bulk(reading(segment, column, 0..segment.table_pages()))
}

fn reading(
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
