//! Wu, He, Li and Guo, "Code 5-6: An Efficient MDS Array Coding Scheme to Accelerate Online RAID
//! Level Migration".
//!
//! A RAID-5 square, and one more column of diagonal parities. Where the square's side is not one
//! less than a prime, virtual columns of zeros pad it on the left; they are not stored, but they
//! make the diagonal column taller than the others.
//!
//! The paper's equation 2 holds only for p = 5. In general the cell in row `r` and column `c`,
//! counting virtual columns, lies on diagonal `(r + c + 1) mod p`.
//!
//! Every row of the square XORs to zero, so it is an RDP array too. A third parity is therefore one
//! more column, of the anti-diagonals of generalised RDP: Blaum, "A Family of MDS Array Codes with
//! Minimal Number of Encoding Operations"; Goel and Corbett, "RAID Triple Parity".

use super::table::{Chain, Position, Table, grid, prime_at_least};
use crate::code::names::Raid5Layout::{self, *};

pub(super) fn table(width: usize, raid5_layout: Raid5Layout) -> Table {
    let side = width - 1;
    let prime = prime_at_least(side + 1);
    let virtual_columns = prime - 1 - side;

    let mirrored = |column| mirrored(column, side, raid5_layout);
    let parity_column = |row: usize| mirrored(side - 1 - row);
    let row_data = |row: usize| {
        let first = match raid5_layout {
            LeftSymmetric | RightSymmetric => parity_column(row),
            LeftAsymmetric | RightAsymmetric => 0,
        };
        let positions = (first..first + side).map(move |column| (row, column % side));
        positions.filter(|&(row, column)| column != parity_column(row))
    };
    let diagonal_of =
        |(row, column): Position| (row + mirrored(column) + virtual_columns + 1) % prime;

    let data = (0..side).flat_map(row_data);
    let rows = (0..side).map(|row| Chain::new((row, parity_column(row)), row_data(row)));
    let diagonals = (0..prime - 1).map(|diagonal| {
        let members = data.clone().filter(|&cell| diagonal_of(cell) == diagonal);
        Chain::new((diagonal, side), members)
    });
    Table::new(data.clone().collect(), rows.chain(diagonals))
}

/// The anti-diagonals run through the whole square, row parities too. The longest has no chain.
pub(super) fn table_with_third_parity(width: usize, raid5_layout: Raid5Layout) -> Table {
    let side = width - 2;
    let prime = prime_at_least(side + 1);
    let anti_diagonal_of =
        |(row, column): Position| (prime + row - mirrored(column, side, raid5_layout)) % prime;

    let mut table = table(width - 1, raid5_layout);
    table.chains.extend((1..prime).map(|number| {
        let members = grid(side, side).filter(|&cell| anti_diagonal_of(cell) == number);
        Chain::new((number - 1, side + 1), members)
    }));
    table
}

/// The right layouts are the left ones seen in a mirror.
fn mirrored(column: usize, side: usize, raid5_layout: Raid5Layout) -> usize {
    match raid5_layout {
        LeftSymmetric | LeftAsymmetric => column,
        RightSymmetric | RightAsymmetric => side - 1 - column,
    }
}
