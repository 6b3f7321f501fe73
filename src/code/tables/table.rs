//! What the table of a code is made of, and the prime numbers from which it takes its size.

/// Row and column. The rows of a column run from 0 without a gap.
pub(in crate::code) type Position = (usize, usize);

/// A parity cell and the cells it is the XOR of.
pub(in crate::code) struct Chain {
    pub parity: Position,
    pub members: Vec<Position>,
}

pub(in crate::code) struct Table {
    /// In data order.
    pub data: Vec<Position>,
    /// A member is data, or a parity whose own members are data. The chains that promotion adds
    /// come last. A last chain in the column past the stripe defines a value that is never stored.
    pub chains: Vec<Chain>,
    /// Further sets of cells that XOR to zero: sums of chains that decoding cannot do without.
    pub identities: Vec<Vec<Position>>,
}

impl Table {
    pub(super) fn new(data: Vec<Position>, chains: impl IntoIterator<Item = Chain>) -> Self {
        Self { data, chains: chains.into_iter().collect(), identities: Vec::new() }
    }

    /// Demotion, for a code whose last column holds its second parity and nothing else.
    pub(super) fn without_column(mut self, column: usize) -> Self {
        self.chains.retain(|chain| chain.parity.1 != column);
        self
    }
}

impl Chain {
    pub(super) fn new(parity: Position, members: impl IntoIterator<Item = Position>) -> Self {
        Self { parity, members: members.into_iter().collect() }
    }
}

/// The positions of a rectangle, row by row.
pub(super) fn grid(rows: usize, columns: usize) -> impl Iterator<Item = Position> + Clone {
    (0..rows).flat_map(move |row| (0..columns).map(move |column| (row, column)))
}

pub(super) fn is_prime(number: usize) -> bool {
    number > 1 && (2..number).all(|divisor| !number.is_multiple_of(divisor))
}

pub(super) fn prime_at_least(mut number: usize) -> usize {
    while !is_prime(number) {
        number += 1;
    }
    number
}
