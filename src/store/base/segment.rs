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
use crate::pool::{MemberId, Settings};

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
    pub(in crate::store) fn empty(start: Address, shape: Shape, columns: Vec<Column>) -> Self {
        Self { start, record: SegmentRow { shape, columns, runs: Vec::new(), table: Vec::new() } }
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
        (!segment.is_sealed() || segment.record.table.len() == segment.table_pages())
            .then_some(segment)
    }

    pub(crate) fn span(&self) -> Span {
        Span::of_blocks(self.start, self.blocks())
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
        (stored_bytes * layout.data_cells() as u64 / layout.cells() as u64).max(self.span().len)
    }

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

    pub(in crate::store) fn span_of(&self, blocks: Range<usize>) -> Span {
        Span::of_blocks(Span::of_blocks(self.start, blocks.start).end(), blocks.len())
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
