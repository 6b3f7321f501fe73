//! Jin, Jiang, Feng and Tian, "P-Code: A New RAID-6 Code with Optimal Properties".
//!
//! Disks count from 1. Disk `d` has parity `d` on top, and below it one data cell for each pair
//! `(a, b)` with `a + b = d mod p`; that cell is a member of parities `a` and `b`. Disk `p`, if
//! there is one, has no parity. At a width that is neither `p` nor `p - 1` the last disks are
//! taken as zero, along with every cell that their parities would cover.

use std::collections::BTreeMap;

use super::table::{Chain, Position, Table, prime_at_least};

pub(super) fn table(width: usize) -> Table {
    let prime = prime_at_least(width);
    let parities = width.min(prime - 1);

    let mut labels = BTreeMap::<Position, [usize; 2]>::new();
    for disk in 1..=width {
        let pairs = (1..=parities).flat_map(|a| (a + 1..=parities).map(move |b| [a, b]));
        let own_pairs = pairs.filter(|[a, b]| (a + b) % prime == disk % prime);
        let rows = usize::from(disk <= parities)..;
        labels.extend(rows.map(|row| (row, disk - 1)).zip(own_pairs));
    }

    let chains = (1..=parities).map(|parity| {
        let members = labels.iter().filter(|(_, label)| label.contains(&parity));
        Chain::new((0, parity - 1), members.map(|(&cell, _)| cell))
    });
    Table::new(labels.keys().copied().collect(), chains)
}
