//! Fu, Shu, Luo, Shen and Hu, "Short Code: An Efficient RAID-6 MDS Code for Optimizing Degraded
//! Reads and Partial Stripe Writes".
//!
//! The bottom row holds diagonal parities. The last column holds horizontal ones, each over a run
//! of consecutive data cells. The diagonals alone survive one lost column, so the last column can
//! be dropped and added like that of Code 5-6.

use super::table::{Chain, Position, Table, grid};

pub(super) fn table(width: usize) -> Table {
    let (rows, columns) = (width - 2, width - 1);
    let data: Vec<Position> = grid(rows, columns).collect();
    let diagonals = (0..columns).map(|column| {
        let members = (0..rows).map(|row| (row, (rows + column - row) % columns));
        Chain::new((rows, column), members)
    });
    let runs = data.chunks(rows).enumerate();
    let horizontals = runs.map(|(row, run)| Chain::new((row, columns), run.iter().copied()));
    Table::new(data.clone(), diagonals.chain(horizontals))
}
