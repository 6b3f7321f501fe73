//! A segment: a range of addresses, stored as one file for each column of its own code.
//!
//! A column file holds its stripes' cells, top to bottom, with no gaps. In a sealed segment, parity
//! + 1 columns end with a copy of the checksum table.
//!
//! ```text
//! | stripe 0 | stripe 1 | ... | table: 8 bytes for each data block, in pages of 4 KiB |
//! ```

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::address::{Address, Span};
use super::stripe::Stripe;
use crate::backend::{BLOCK_BYTES, FileName, SEGMENTS_DIRECTORY};
use crate::code::Shape;
use crate::pool::{Compression, MemberId, Pool, Settings};

pub(crate) const CHECKSUMS_PER_PAGE: usize = BLOCK_BYTES / size_of::<u64>();
/// A segment is ended once it has this many runs. A row with more than twice as many is malformed.
pub(crate) const MAX_RUNS: usize = 512;
const MAX_BLOCKS: u64 = 1 << 20;
/// Each directory under `segments/` holds 256 GiB of addresses.
const DIRECTORY_BITS: u32 = 38;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(in crate::store) start: Address,
    pub(in crate::store) record: SegmentRow,
}

/// A segment's row in the catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentRow {
    pub(in crate::store) shape: Shape,
    pub(in crate::store) columns: Vec<Column>,
    pub(in crate::store) runs: Vec<Run>,
    /// The hash of each page of the checksum table. Empty while the checksums are still in the
    /// catalog.
    pub(in crate::store) table: Vec<Fixed64>,
    pub(in crate::store) framing: Framing,
    /// `None` if all its addresses are stored as they are.
    pub(in crate::store) framed: Option<FramedPart>,
}

/// The pool's settings when a segment was written. A conversion rewrites the segment if they differ now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Framing {
    pub(crate) compression: Compression,
    pub(crate) is_encrypted: bool,
}

impl Framing {
    pub(crate) const NONE: Self = Self { compression: Compression::OFF, is_encrypted: false };

    /// What new segments get.
    pub(crate) fn of(pool: &Pool) -> Self {
        Self { compression: pool.compression(), is_encrypted: pool.key().is_some() }
    }
}

/// The addresses of a segment that the frame index covers: all from its first compressed or encrypted
/// chunk on. A segment of data that does not compress thus needs no index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FramedPart {
    first_block: u32,
    blocks: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Column {
    pub(crate) member: MemberId,
    /// Random, so that a rewritten column never takes the name of an old file.
    pub(crate) serial: Fixed64,
}

/// Consecutive stripes of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Run {
    stripe_blocks: u32,
    stripes: u32,
}

/// A checksum, hash or random number. It is stored in eight bytes, since a variable-length encoding
/// would only make it longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fixed64(#[serde(with = "postcard::fixint::le")] pub(crate) u64);

/// A stripe and its position in the segment.
#[derive(Clone)]
pub(crate) struct PlacedStripe {
    pub(crate) stripe: Stripe,
    /// Its first block among the segment's data blocks.
    pub(crate) first_block: usize,
    /// Its first block in each column file.
    pub(crate) column_starts: Vec<usize>,
}

impl PlacedStripe {
    pub(crate) fn data_blocks(&self) -> Range<usize> {
        self.first_block..self.first_block + self.stripe.blocks
    }
}

impl Segment {
    pub(in crate::store) fn empty(
        start: Address,
        shape: Shape,
        columns: Vec<Column>,
        framing: Framing,
    ) -> Self {
        let (runs, table, framed) = Default::default();
        Self { start, record: SegmentRow { shape, columns, runs, table, framing, framed } }
    }

    /// The segment that a row describes, or `None` if the row is malformed.
    pub(crate) fn from_row(start: Address, record: SegmentRow) -> Option<Self> {
        let is_run = |run: &Run| {
            run.stripes > 0
                && (1..=Settings::MAX_STRIPE_BLOCKS).contains(&(run.stripe_blocks as usize))
        };
        let members: BTreeSet<_> = record.columns.iter().map(|column| column.member).collect();
        let run_blocks = |run: &Run| u64::from(run.stripes) * u64::from(run.stripe_blocks);
        let is_plausible = record.columns.len() == record.shape.width()
            && members.len() == record.columns.len()
            && start.0.is_multiple_of(BLOCK_BYTES as u64)
            && start < Address::LIMIT
            && (1..=2 * MAX_RUNS).contains(&record.runs.len())
            && record.runs.iter().all(is_run)
            && record.runs.iter().map(run_blocks).sum::<u64>() <= MAX_BLOCKS;
        let segment = is_plausible.then_some(Self { start, record })?;
        let has_table = !segment.is_sealed() || segment.record.table.len() == segment.table_pages();
        (has_table && segment.has_plausible_frames()).then_some(segment)
    }

    fn has_plausible_frames(&self) -> bool {
        let (stored, is_encrypted) = (self.blocks() as u64, self.framing().is_encrypted);
        let Some(FramedPart { first_block, blocks }) = self.record.framed else {
            return !is_encrypted;
        };
        let (plain, all) = (u64::from(first_block), u64::from(first_block) + u64::from(blocks));
        let (most_plain, most_stored) = if is_encrypted { (0, 2 * all) } else { (stored - 1, all) };
        plain <= most_plain && blocks > 0 && all <= MAX_BLOCKS && stored <= most_stored
    }

    /// The addresses that it holds.
    pub(crate) fn span(&self) -> Span {
        let framed_blocks = self.record.framed.map_or(0, |part| part.blocks as usize);
        Span::between(self.start, Span::of_blocks(self.plain_span().end(), framed_blocks).end())
    }

    /// The addresses at its start that are stored as they are, block for block.
    pub(crate) fn plain_span(&self) -> Span {
        let blocks = self.record.framed.map_or_else(|| self.blocks(), |it| it.first_block as usize);
        Span::of_blocks(self.start, blocks)
    }

    /// The size of its stripes without parity, which is that of its addresses after compression.
    pub(crate) fn data_bytes(&self) -> u64 {
        (self.blocks() * BLOCK_BYTES) as u64
    }

    pub(crate) fn framing(&self) -> Framing {
        self.record.framing
    }

    /// Adds addresses that the frame index covers. Call this before their stripes are pushed.
    pub(in crate::store) fn push_framed(&mut self, blocks: usize) {
        let first_block = self.blocks() as u32;
        self.record.framed.get_or_insert(FramedPart { first_block, blocks: 0 }).blocks +=
            blocks as u32;
    }

    pub(crate) fn shape(&self) -> Shape {
        self.record.shape
    }

    /// The member of each column.
    pub(crate) fn members(&self) -> Vec<MemberId> {
        self.record.columns.iter().map(|column| column.member).collect()
    }

    pub(crate) fn is_sealed(&self) -> bool {
        !self.record.table.is_empty()
    }

    /// The size of a column, not counting the table.
    pub(crate) fn column_bytes(&self, column: usize) -> u64 {
        (self.column_blocks(column) * BLOCK_BYTES) as u64
    }

    /// The minimum size of a column's file: its cells, and its copy of the checksum table if it has
    /// one.
    pub(crate) fn file_bytes(&self, column: usize) -> u64 {
        let has_table = self.is_sealed() && self.table_columns().contains(&column);
        let table_pages = if has_table { self.table_pages() } else { 0 };
        self.column_bytes(column) + (table_pages * BLOCK_BYTES) as u64
    }

    /// How many data bytes would fit in the same space if every stripe were full.
    pub(in crate::store) fn cost_bytes(&self) -> u64 {
        let layout = self.shape().layout();
        let stored_bytes: u64 = (0..layout.width()).map(|column| self.column_bytes(column)).sum();
        (stored_bytes * layout.data_cells() as u64 / layout.cells() as u64).max(self.data_bytes())
    }

    /// The number of its stored data blocks, by which its stripes and checksums are indexed.
    pub(in crate::store) fn blocks(&self) -> usize {
        self.record.runs.iter().map(|run| run.stripes as usize * run.stripe_blocks as usize).sum()
    }

    pub(in crate::store) fn column_blocks(&self, column: usize) -> usize {
        self.runs().map(|(stripe, count)| count * stripe.column_blocks(column)).sum()
    }

    pub(in crate::store) fn push_stripe(&mut self, blocks: usize) {
        match self.record.runs.last_mut() {
            Some(run) if run.stripe_blocks as usize == blocks => run.stripes += 1,
            _ => self.record.runs.push(Run { stripe_blocks: blocks as u32, stripes: 1 }),
        }
    }

    fn runs(&self) -> impl Iterator<Item = (Stripe, usize)> {
        self.record.runs.iter().map(|run| {
            (Stripe::new(self.shape(), run.stripe_blocks as usize), run.stripes as usize)
        })
    }

    /// The stripes that hold any of these data blocks.
    pub(in crate::store) fn stripes(&self, blocks: Range<usize>) -> Vec<PlacedStripe> {
        let mut placed = Vec::new();
        let (mut run_start, mut starts) = (0, vec![0; self.shape().width()]);
        for (stripe, count) in self.runs() {
            if run_start >= blocks.end {
                break;
            }
            let heights: Vec<_> =
                (0..starts.len()).map(|column| stripe.column_blocks(column)).collect();
            let starts_at = |index: usize| {
                starts.iter().zip(&heights).map(|(start, height)| start + index * height).collect()
            };
            let first = blocks.start.saturating_sub(run_start) / stripe.blocks;
            let end = (blocks.end - run_start).div_ceil(stripe.blocks).min(count);
            placed.extend((first..end).map(|index| PlacedStripe {
                stripe,
                first_block: run_start + index * stripe.blocks,
                column_starts: starts_at(index),
            }));
            starts = starts_at(count);
            run_start += count * stripe.blocks;
        }
        placed
    }

    /// The data blocks from `first` to the end of the stripe that completes `blocks` blocks, or to
    /// the end of the segment.
    pub(in crate::store) fn whole_stripes(&self, first: usize, blocks: usize) -> Range<usize> {
        let stripes = self.stripes(first..first + blocks);
        first..stripes.last().map_or(first, |last| last.data_blocks().end)
    }

    /// The key of the catalog's row of checksums that begins at `block`. It lies within the segment's
    /// addresses, although an encrypted segment can have more stored blocks than blocks of addresses.
    pub(in crate::store) fn checksum_key(&self, block: usize) -> Address {
        self.start + (block * self.checksum_key_step()) as u64
    }

    pub(in crate::store) fn block_of_checksum_key(&self, key: Address) -> usize {
        (key - self.start) as usize / self.checksum_key_step()
    }

    fn checksum_key_step(&self) -> usize {
        if self.framing().is_encrypted { 1 } else { BLOCK_BYTES }
    }

    pub(in crate::store) fn table_pages(&self) -> usize {
        self.blocks().div_ceil(CHECKSUMS_PER_PAGE)
    }

    /// The columns that hold the checksum table. Each column that a promotion adds gets a copy.
    pub(in crate::store) fn table_columns(&self) -> Vec<usize> {
        let (width, parity) = (self.shape().width(), self.shape().parity());
        (0..2).chain(width + 1 - parity..width).take(parity + 1).collect()
    }

    pub(in crate::store) fn file(&self, column: usize) -> FileName {
        let (start, serial) = (self.start.0, self.record.columns[column].serial.0);
        FileName::direct(&format!(
            "{SEGMENTS_DIRECTORY}/{:x}/{start:016x}-{serial:016x}",
            start >> DIRECTORY_BITS
        ))
    }

    /// The files of the columns that `successor` does not keep.
    pub(in crate::store) fn files_dropped_by(
        &self,
        successor: Option<&Self>,
    ) -> impl Iterator<Item = (MemberId, FileName, u64)> {
        let kept = successor.map_or(&[][..], |successor| &successor.record.columns);
        let dropped =
            self.record.columns.iter().enumerate().filter(|(_, column)| !kept.contains(column));
        dropped.map(|(index, column)| (column.member, self.file(index), self.file_bytes(index)))
    }

    /// The start of the segment that a column file is named after.
    pub(in crate::store) fn start_named_by(name: &str) -> Option<Address> {
        let (start, serial) = name
            .split_once('-')
            .filter(|(start, serial)| start.len() == 16 && serial.len() == 16)?;
        u64::from_str_radix(serial, 16).and(u64::from_str_radix(start, 16)).ok().map(Address)
    }
}
