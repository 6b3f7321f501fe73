//! Finding a corrupt column from parity alone, as in section 5.2 of the P-Code paper.
//!
//! Two stripes of a two-parity code differ in at least three columns. So if one column is corrupt,
//! it is the only column whose rebuilding makes every chain hold again. With three parities they
//! differ in four, so two corrupt columns are never taken for one.

use super::layout::{Layout, Question};
use super::plan::Plan;

/// What the parities say about a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Every chain holds.
    Consistent,
    /// Damage to this column, and to no other alone, explains the broken chains. Damage to as
    /// many columns as there are parities can look like this too, though random damage almost
    /// never does.
    Column(usize),
    /// Chains are broken, and either no single column explains it or, with one parity, several do.
    Ambiguous,
}

impl Layout {
    /// Checks every chain, and names the column to blame if it can. `cells` holds the bytes of
    /// every cell in order, or the same range of each.
    ///
    /// ```
    /// use twillfs::code::{Code, Raid5Layout, Shape, Verdict};
    ///
    /// let layout = Shape::new(Code::Short, Raid5Layout::default(), 7, 2)?.layout();
    /// let mut cells: Vec<&[u8]> = vec![&[0; 4]; layout.cells()];
    /// assert_eq!(layout.locate(&cells), Verdict::Consistent);
    /// cells[9] = b"bad!";
    /// assert_eq!(layout.locate(&cells), Verdict::Column(layout.column_of(9)));
    /// # Ok::<(), twillfs::code::ShapeError>(())
    /// ```
    ///
    /// # Panics
    /// If the number of buffers is not [`Self::cells`], or their lengths differ.
    pub fn locate(&self, cells: &[&[u8]]) -> Verdict {
        assert_eq!(cells.len(), self.cells(), "one buffer for each cell");
        let has_same_length = |bytes: &&[u8]| bytes.len() == cells[0].len();
        assert!(cells.iter().all(has_same_length), "buffers differ in length");
        if self.is_consistent(cells) {
            return Verdict::Consistent;
        }
        let mut suspects = (0..self.width()).filter(|&column| self.is_repaired_by(column, cells));
        match (suspects.next(), suspects.next()) {
            (Some(column), None) => Verdict::Column(column),
            _ => Verdict::Ambiguous,
        }
    }

    fn is_consistent(&self, cells: &[&[u8]]) -> bool {
        let parities = compute(&self.encoding(self.data_cells()), cells);
        parities.iter().all(|(cell, bytes)| cells[*cell] == bytes)
    }

    fn is_repaired_by(&self, column: usize, cells: &[&[u8]]) -> bool {
        // With everything at hand, the planner has no reads to search over.
        let question = Question {
            at_hand: (0..self.cells()).collect(),
            ..self.rebuilding(self.cells_in([column]))
        };
        self.plan(&question).is_ok_and(|plan| {
            let rebuilt = compute(&plan, cells);
            let mut repaired = cells.to_vec();
            for (cell, bytes) in &rebuilt {
                repaired[*cell] = bytes;
            }
            self.is_consistent(&repaired)
        })
    }
}

/// Runs a plan on a whole stripe, and returns the cells of the stripe that it computes.
fn compute(plan: &Plan, cells: &[&[u8]]) -> Vec<(usize, Vec<u8>)> {
    let inputs: Vec<&[u8]> = plan.inputs().iter().map(|&cell| cells[cell]).collect();
    let mut buffers = vec![vec![0; cells[0].len()]; plan.outputs().len()];
    let mut outputs: Vec<&mut [u8]> = buffers.iter_mut().map(Vec::as_mut_slice).collect();
    plan.run(&inputs, &mut outputs);
    let computed = plan.outputs().iter().copied().zip(buffers);
    computed.filter(|&(cell, _)| cell < cells.len()).collect()
}
