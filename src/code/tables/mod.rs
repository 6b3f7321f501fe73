//! The codes as tables, one file each. A file says which widths its code fits, where the data
//! lies and in what order, and which cells each parity is the XOR of. It knows nothing else.
//!
//! The tables of the stored codes are part of the on-disk format.

mod code56;
mod evenodd;
mod pcode;
mod rdp;
mod short;
mod xcode;

use super::names::{Code, Raid5Layout};

/// The widest stripe that a pool starts with.
pub(crate) const MAX_NEW_WIDTH: usize = 17;
/// Promotion adds a column to it.
pub(super) const MAX_WIDTH: usize = MAX_NEW_WIDTH + 1;
pub(super) const MAX_PARITY: usize = 2;

/// Row and column. The rows of a column run from 0 without a gap.
pub(super) type Position = (usize, usize);

/// A parity cell and the cells it is the XOR of.
pub(super) struct Chain {
    pub parity: Position,
    pub members: Vec<Position>,
}

pub(super) struct Table {
    /// In data order.
    pub data: Vec<Position>,
    /// A member is data, or a parity whose own members are data. The chains that promotion adds
    /// come last. A last chain in the column past the stripe defines a value that is never stored.
    pub chains: Vec<Chain>,
    /// Further sets of cells that XOR to zero: sums of chains that decoding cannot do without.
    pub identities: Vec<Vec<Position>>,
}

impl Table {
    fn new(data: Vec<Position>, chains: impl IntoIterator<Item = Chain>) -> Self {
        Self { data, chains: chains.into_iter().collect(), identities: Vec::new() }
    }

    /// Demotion, for a code whose last column holds its second parity and nothing else.
    fn without_column(mut self, column: usize) -> Self {
        self.chains.retain(|chain| chain.parity.1 != column);
        self
    }
}

impl Chain {
    fn new(parity: Position, members: impl IntoIterator<Item = Position>) -> Self {
        Self { parity, members: members.into_iter().collect() }
    }
}

/// Whether `code` has a table of this size.
pub(super) fn fits(code: Code, width: usize, parity: usize) -> bool {
    match (code, parity) {
        (Code::Code56, 0) => width == 1,
        (Code::Code56 | Code::Short, 1) => width < MAX_WIDTH && fits(code, width + 1, 2),
        (Code::Code56, 2) => (3..=MAX_WIDTH).contains(&width),
        _ if width > MAX_NEW_WIDTH => false,
        (Code::Short, 2) => short::fits(width),
        (Code::PCode, 2) => pcode::fits(width),
        (Code::Rdp | Code::RdpClassic, 2) => rdp::fits(width),
        (Code::EvenOdd, 2) => evenodd::fits(width),
        (Code::XCode, 2) => xcode::fits(width),
        _ => false,
    }
}

/// The table for a size that [`fits`].
pub(super) fn table(code: Code, raid5_layout: Raid5Layout, width: usize, parity: usize) -> Table {
    match (code, parity) {
        (_, 0) => Table::new(vec![(0, 0)], []),
        (_, 1) => table(code, raid5_layout, width + 1, 2).without_column(width),
        (Code::Code56, _) => code56::table(width, raid5_layout),
        (Code::Short, _) => short::table(width),
        (Code::PCode, _) => pcode::table(width),
        (Code::Rdp, _) => rdp::table(width),
        (Code::RdpClassic, _) => rdp::classic_table(width),
        (Code::EvenOdd, _) => evenodd::table(width),
        (Code::XCode, _) => xcode::table(width),
    }
}

/// The positions of a rectangle, row by row.
fn grid(rows: usize, columns: usize) -> impl Iterator<Item = Position> + Clone {
    (0..rows).flat_map(move |row| (0..columns).map(move |column| (row, column)))
}

fn is_prime(number: usize) -> bool {
    number > 1 && (2..number).all(|divisor| !number.is_multiple_of(divisor))
}

fn prime_at_least(mut number: usize) -> usize {
    while !is_prime(number) {
        number += 1;
    }
    number
}
