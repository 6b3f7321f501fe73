//! Row-diagonal parity, on `p + 1` columns: `p - 1` rows, and a last column with the parities of
//! all diagonals but one.

use super::table::{Chain, Table, grid};

/// The row parities lie on the diagonal that has no chain, so no parity covers another and a
/// write changes only two. From section 6.2 of the P-Code paper.
pub(super) fn table(width: usize) -> Table {
    with_row_parity_at(width, |row| width - 2 - row)
}

/// The row parities have a column of their own, and the diagonals cover them.
pub(super) fn classic_table(width: usize) -> Table {
    with_row_parity_at(width, |_| width - 2)
}

fn with_row_parity_at(width: usize, parity_column: impl Fn(usize) -> usize) -> Table {
    let prime = width - 1;
    let data = grid(prime - 1, prime).filter(|&(row, column)| column != parity_column(row));
    let rows = (0..prime - 1).map(|row| {
        let members = data.clone().filter(|cell| cell.0 == row);
        Chain::new((row, parity_column(row)), members)
    });
    let diagonals = (0..prime - 1).map(|diagonal| {
        let members = (0..prime - 1).map(|row| (row, (prime + diagonal - row) % prime));
        Chain::new((diagonal, prime), members)
    });
    Table::new(data.clone().collect(), rows.chain(diagonals))
}
