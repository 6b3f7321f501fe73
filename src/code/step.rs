//! What the planner answers with: steps that compute lost cells, or the unrecoverable cells.

use super::cell_set::CellSet;

/// Too much is lost: the chains do not determine every wanted cell.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too much of the stripe is lost to recover {} of its cells", cells.len())]
pub struct Unrecoverable {
    pub(super) cells: CellSet,
}

impl Unrecoverable {
    /// The wanted cells that cannot be recovered. Asking again without them succeeds.
    pub fn cells(&self) -> CellSet {
        self.cells
    }
}

/// `cell` becomes the XOR of `terms`, each of which is readable or the cell of an earlier step.
///
/// A cell may have several steps. It holds a partial sum until the last of them.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub cell: usize,
    pub terms: CellSet,
}

impl Step {
    /// Gives `cell` from the other cells of `equation`.
    pub fn solving(cell: usize, mut equation: CellSet) -> Self {
        equation.remove(cell);
        Self { cell, terms: equation }
    }

    /// The cells that `steps` use and do not compute.
    pub fn reads(steps: &[Self]) -> CellSet {
        let backwards = steps.iter().rev();
        backwards.fold(CellSet::default(), |mut reads, step| {
            reads.remove(step.cell);
            reads | step.terms
        })
    }

    /// Its cell and its terms together.
    pub fn equation(mut self) -> CellSet {
        self.terms.insert(self.cell);
        self.terms
    }
}
