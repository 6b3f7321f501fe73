//! Solves what peeling cannot, by Gaussian elimination over GF(2).
//!
//! With three columns lost, every chain may have two unknown cells or more. So one equation is chosen
//! as the pivot for a cell, and added to the others that hold that cell, until none is left. Each
//! addition is one XOR of a sum that all its users share, and each sum is kept in the buffer of its
//! cell. Back substitution then turns the sums into the cells, with no further buffer.
//!
//! Whatever the equations determine is solved, and the same question always gets the same steps.

use std::collections::BTreeMap;

use super::cell_set::CellSet;
use super::step::{Step, Unrecoverable};

/// An equation, with those that were added to it: the `unknown` cells XOR to what `terms` do.
#[derive(Clone, Copy)]
struct Row {
    unknown: CellSet,
    /// Readable cells, and the cells whose buffers hold the sums of the rows that were added.
    terms: CellSet,
}

/// Steps that compute `targets`, a part of `lost`.
pub(super) fn solve(
    equations: &[CellSet],
    lost: CellSet,
    targets: CellSet,
) -> Result<Vec<Step>, Unrecoverable> {
    let steps = eliminate(equations, lost);
    let outcomes = outcomes(&steps);
    let is_solved = |cell: &usize| outcomes.get(cell).is_some_and(|sum| (*sum & lost).is_empty());
    let solved: CellSet = lost.iter().filter(is_solved).collect();
    if !(targets - solved).is_empty() {
        return Err(Unrecoverable { cells: targets - solved });
    }

    // A few cells are cheaper as one long sum each, in which many reads cancel.
    let direct: Vec<Step> =
        targets.iter().map(|cell| Step { cell, terms: outcomes[&cell] }).collect();
    let involved = involved_in(targets, &steps, lost);
    let mut shared = steps;
    shared.retain(|step| involved.contains(step.cell));
    let is_better = (involved - solved).is_empty() && terms(&shared) < terms(&direct);
    Ok(if is_better { shared } else { direct })
}

/// The steps forward and back. Lost cells that get no row of their own remain among the terms.
fn eliminate(equations: &[CellSet], lost: CellSet) -> Vec<Step> {
    let row = |&equation: &CellSet| Row { unknown: equation & lost, terms: equation - lost };
    let mut rows: Vec<Row> = equations.iter().map(row).collect();
    let (mut forward, mut back) = (Vec::new(), Vec::new());
    while let Some((index, cell)) = cheapest_pivot(&rows) {
        let pivot = rows.remove(index);
        for row in rows.iter_mut().filter(|row| row.unknown.contains(cell)) {
            row.unknown = row.unknown ^ pivot.unknown;
            row.terms.insert(cell);
        }
        forward.push(Step { cell, terms: pivot.terms });
        if pivot.unknown.sole().is_none() {
            back.push(Step { cell, terms: pivot.unknown });
        }
    }
    forward.into_iter().chain(back.into_iter().rev()).collect()
}

/// The row and cell that add the fewest XORs: one for each row that it is added to, and one for
/// each unknown cell that those gain. Among equals, the shortest row wins.
fn cheapest_pivot(rows: &[Row]) -> Option<(usize, usize)> {
    let cost = |&(index, cell): &(usize, usize)| {
        let pivot = rows[index].unknown;
        let others = rows[..index].iter().chain(&rows[index + 1..]).map(|row| row.unknown);
        let growth = |other: CellSet| 1 + (other ^ pivot).len() as isize - other.len() as isize;
        (others.filter(|other| other.contains(cell)).map(growth).sum::<isize>(), pivot.len())
    };
    let pivots = rows.iter().enumerate();
    pivots
        .flat_map(|(index, row)| row.unknown.iter().map(move |cell| (index, cell)))
        .min_by_key(cost)
}

/// For each cell that `steps` compute, the cells that it is the XOR of in the end.
fn outcomes(steps: &[Step]) -> BTreeMap<usize, CellSet> {
    let mut outcomes = BTreeMap::new();
    for step in steps {
        let sum_of = |term| outcomes.get(&term).copied().unwrap_or(CellSet::from_iter([term]));
        let sum = step.terms.iter().map(sum_of).fold(CellSet::default(), |sum, term| sum ^ term);
        outcomes.insert(step.cell, sum);
    }
    outcomes
}

/// The lost cells whose buffers are used on the way to `cells`, if none is left with a partial sum.
fn involved_in(mut cells: CellSet, steps: &[Step], lost: CellSet) -> CellSet {
    loop {
        let own = steps.iter().filter(|step| cells.contains(step.cell));
        let more = own.fold(cells, |more, step| more | step.terms & lost);
        if more == cells {
            return cells;
        }
        cells = more;
    }
}

fn terms(steps: &[Step]) -> usize {
    steps.iter().map(|step| step.terms.len()).sum()
}
