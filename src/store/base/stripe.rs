//! How a run of data blocks is spread over a code's cells.
//!
//! A stripe's elements are just long enough to fit its blocks, so a partial stripe is a smaller
//! stripe, and a cell that its data does not reach takes no space. Block *s* of every element makes
//! up *slice s*, which is a codeword by itself: all XOR is done a slice at a time.

use crate::code::{CellSet, Layout, Shape};

#[derive(Clone, Copy)]
pub(crate) struct Stripe {
    pub(crate) layout: &'static Layout,
    /// The number of data blocks. Never 0.
    pub(crate) blocks: usize,
}

impl Stripe {
    pub(crate) fn new(shape: Shape, blocks: usize) -> Self {
        Self { layout: shape.layout(), blocks }
    }

    /// The length of a whole element, in blocks.
    pub(crate) fn slices(self) -> usize {
        self.blocks.div_ceil(self.layout.data_cells())
    }

    pub(crate) fn is_data(self, cell: usize) -> bool {
        cell < self.layout.data_cells()
    }

    /// How many blocks of `cell` are stored. A parity is as long as the longest of its sources.
    pub(crate) fn cell_blocks(self, cell: usize) -> usize {
        if self.is_data(cell) {
            self.blocks.saturating_sub(cell * self.slices()).min(self.slices())
        } else {
            self.layout.sources(cell).first().map_or(0, |first| self.cell_blocks(*first))
        }
    }

    pub(crate) fn column_blocks(self, column: usize) -> usize {
        self.layout.column(column).iter().map(|cell| self.cell_blocks(*cell)).sum()
    }

    /// How many data cells reach into `slice`.
    pub(crate) fn used_cells(self, slice: usize) -> usize {
        (self.blocks - slice).div_ceil(self.slices())
    }

    /// The cells that have a block in `slice`.
    pub(crate) fn stored_cells(self, slice: usize) -> CellSet {
        (0..self.layout.cells()).filter(|cell| slice < self.cell_blocks(*cell)).collect()
    }

    /// The index among the stripe's data blocks of the block at `cell` and `slice`.
    pub(crate) fn data_block(self, cell: usize, slice: usize) -> usize {
        cell * self.slices() + slice
    }

    /// The cell and slice of one of the stripe's data blocks.
    pub(crate) fn cell_and_slice_of(self, data_block: usize) -> (usize, usize) {
        (data_block / self.slices(), data_block % self.slices())
    }

    /// The cell and slice of each block of `column`, in the order they are stored.
    pub(crate) fn column_cells_and_slices(
        self,
        column: usize,
    ) -> impl Iterator<Item = (usize, usize)> {
        let cells = self.layout.column(column).iter().copied();
        cells.flat_map(move |cell| (0..self.cell_blocks(cell)).map(move |slice| (cell, slice)))
    }

    /// The checksum that a block must have, given the checksums of the stripe's data blocks.
    pub(crate) fn expected_checksum(self, checksums: &[u64], cell: usize, slice: usize) -> u64 {
        let of_data =
            |cell: usize| checksums.get(self.data_block(cell, slice)).copied().unwrap_or(0);
        if self.is_data(cell) {
            of_data(cell)
        } else {
            self.layout.sources(cell).iter().fold(0, |sum, source| sum ^ of_data(*source))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Raid5Layout};

    #[test]
    fn every_fill_stores_its_data_once_and_just_the_parities_it_touches() {
        for (code, width, parity) in [
            (Code::Code56, 4, 2),
            (Code::Code56, 5, 2),
            (Code::Code56, 6, 3),
            (Code::Code56, 9, 3),
            (Code::Short, 7, 2),
            (Code::PCode, 8, 2),
            (Code::Rdp, 6, 2),
        ] {
            let shape = Shape::new(code, Raid5Layout::default(), width, parity).unwrap();
            let stored = |stripe: Stripe| {
                (0..width).map(|column| stripe.column_blocks(column)).sum::<usize>()
            };
            assert_eq!(stored(Stripe::new(shape, 1)), 1 + parity);
            for stripe in (1..100).map(|blocks| Stripe::new(shape, blocks)) {
                let touched =
                    |slice| stripe.layout.encoding(stripe.used_cells(slice)).outputs().len();
                assert_eq!(
                    stored(stripe),
                    stripe.blocks + (0..stripe.slices()).map(touched).sum::<usize>()
                );
            }
        }
    }
}
