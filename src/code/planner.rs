//! Chooses the XORs that compute lost cells. It sees a code only as equations: sets of cells that
//! XOR to zero.
//!
//! An equation with one unknown cell gives that cell, which may leave another equation with one
//! unknown: this is *peeling*. A *route* to a cell is one of its equations, together with the
//! peeling that makes the rest of that equation known. Routes to different cells share reads, so
//! the planner takes one route to each wanted cell such that their union is smallest.
//!
//! The choice affects only the cost, and the same question always gets the same steps. Where
//! peeling does not reach every wanted cell, the question goes to [`elimination`].

use super::cell_set::CellSet;
use super::elimination;
use super::step::{Step, Unrecoverable};

/// How many cells' routes are searched exhaustively at a time, if none has more than two. Twelve
/// covers every column of a stripe up to 13 wide, in a few thousand unions.
const WINDOW: usize = 12;
/// With three routes to a cell, this many take as long.
const WINDOW_OF_THREES: usize = 8;

struct Route {
    steps: Vec<Step>,
    /// The reads that are not free.
    reads: CellSet,
}

/// Steps that compute `targets`, a part of `lost`, reading few cells outside `free`.
pub(super) fn solve(
    equations: &[CellSet],
    lost: CellSet,
    targets: CellSet,
    free: CellSet,
) -> Result<Vec<Step>, Unrecoverable> {
    let routes =
        |target| Some(routes_to(target, equations, lost, free)).filter(|routes| !routes.is_empty());
    let Some(choices) = targets.iter().map(routes).collect::<Option<Vec<_>>>() else {
        return elimination::solve(equations, lost, targets);
    };

    // Two routes may compute the same cell in different ways. Peeling again over just their
    // equations puts the steps in order and keeps one way for each cell.
    let steps = cheapest(&choices).into_iter().flat_map(|route| &route.steps);
    let chosen: Vec<CellSet> = steps.map(|step| step.equation()).collect();
    let mut equations = equations.to_vec();
    equations.retain(|equation| chosen.contains(equation));
    Ok(needed_for(targets, peel(&equations, lost, None)))
}

/// Solves every unknown cell that can be, other than `delayed` and those that depend on it.
fn peel(equations: &[CellSet], mut unknown: CellSet, delayed: Option<usize>) -> Vec<Step> {
    let mut steps = Vec::new();
    loop {
        let solved_before = steps.len();
        for &equation in equations {
            let solvable = (equation & unknown).sole();
            if let Some(cell) = solvable.filter(|&cell| Some(cell) != delayed) {
                unknown.remove(cell);
                steps.push(Step::solving(cell, equation));
            }
        }
        if steps.len() == solved_before {
            return steps;
        }
    }
}

/// Drops the steps that `cells` do not depend on.
fn needed_for(mut cells: CellSet, mut steps: Vec<Step>) -> Vec<Step> {
    for step in steps.iter().rev() {
        if cells.contains(step.cell) {
            cells |= step.terms;
        }
    }
    steps.retain(|step| cells.contains(step.cell));
    steps
}

fn routes_to(target: usize, equations: &[CellSet], lost: CellSet, free: CellSet) -> Vec<Route> {
    let others = peel(equations, lost, Some(target));
    let unknown = lost - others.iter().map(|step| step.cell).collect();
    let usable = |&&equation: &&CellSet| (equation & unknown).sole() == Some(target);
    let route = |&equation: &CellSet| {
        let last = Step::solving(target, equation);
        let mut steps = needed_for(last.terms, others.clone());
        steps.push(last);
        let reads = Step::reads(&steps) - free;
        Route { steps, reads }
    };
    equations.iter().filter(usable).map(route).collect()
}

/// One route out of each set, with few reads in all. Among equals, earlier routes win.
///
/// It searches a window of the open choices exhaustively while the others stay as they are, and
/// rotates the window until a whole pass gains nothing.
fn cheapest(choices: &[Vec<Route>]) -> Vec<&Route> {
    let mut picked: Vec<&Route> = choices.iter().map(|routes| &routes[0]).collect();
    let mut open: Vec<usize> = (0..choices.len()).collect();
    open.retain(|&index| choices[index].len() > 1);
    let has_threes = choices.iter().any(|routes| routes.len() > 2);
    let window = if has_threes { WINDOW_OF_THREES } else { WINDOW };
    if open.len() <= window {
        improve(choices, &open, &mut picked);
        return picked;
    }

    let stride = window / 2;
    let mut fruitless = 0;
    while fruitless * stride < open.len() {
        let has_improved = improve(choices, &open[..window], &mut picked);
        fruitless = if has_improved { 1 } else { fruitless + 1 };
        open.rotate_left(stride);
    }
    picked
}

/// Makes the best picks for the choices in `window`, and says whether that saved a read.
fn improve<'a>(choices: &'a [Vec<Route>], window: &[usize], picked: &mut [&'a Route]) -> bool {
    let (mut fixed, mut all) = (CellSet::default(), CellSet::default());
    for (index, route) in picked.iter().enumerate() {
        all |= route.reads;
        if !window.contains(&index) {
            fixed |= route.reads;
        }
    }
    search(choices, window, fixed, &mut all.len(), picked)
}

/// Branch and bound. Whenever a full set of picks beats `fewest`, it is left in `picked`.
fn search<'a>(
    choices: &'a [Vec<Route>],
    window: &[usize],
    reads: CellSet,
    fewest: &mut usize,
    picked: &mut [&'a Route],
) -> bool {
    let count = reads.len();
    if count >= *fewest {
        return false;
    }
    let Some((&index, rest)) = window.split_first() else {
        *fewest = count;
        return true;
    };
    let mut has_improved = false;
    for route in &choices[index] {
        if search(choices, rest, reads | route.reads, fewest, picked) {
            picked[index] = route;
            has_improved = true;
        }
    }
    has_improved
}
