//! Changing data cells in place: the parities follow, and the rest of the stripe is not read.

use super::cell_set::CellSet;
use super::kernel::{Program, Sum};
use super::layout::Layout;

/// Brings parity cells up to date from the old and new bytes of some data cells.
///
/// ```
/// use twillfs::code::{Code, Raid5Layout, Shape};
///
/// let layout = Shape::new(Code::PCode, Raid5Layout::default(), 6, 2)?.layout();
/// let update = layout.update([7].into_iter().collect());
/// assert_eq!(update.parities().len(), 2);
///
/// // In a stripe of zeros, both parities become the new bytes.
/// let (mut first, mut second) = ([0; 5], [0; 5]);
/// update.run(&[&[0; 5]], &[b"twill"], &mut [&mut first, &mut second]);
/// assert_eq!([&first, &second], [b"twill"; 2]);
/// # Ok::<(), twillfs::code::ShapeError>(())
/// ```
#[derive(Debug)]
pub struct Update {
    parities: Vec<usize>,
    program: Program,
}

impl Layout {
    /// The update that goes with a change to these data cells.
    ///
    /// # Panics
    /// If one of them is not a data cell.
    pub fn update(&self, changed: CellSet) -> Update {
        let is_data = |cell| cell < self.data_cells();
        assert!(changed.iter().all(is_data), "only data cells are updated");
        let parities: Vec<usize> = self.parities_over(changed).iter().collect();
        let count = changed.len();

        // The inputs are the old bytes of each changed cell, then the new bytes of each.
        let sum = |(target, &parity): (usize, &usize)| {
            let cells = changed.iter().enumerate();
            let covered = cells.filter(|(_, cell)| self.sources(parity).contains(cell));
            Sum {
                target,
                inputs: covered.flat_map(|(old, _)| [old, count + old]).collect(),
                outputs: vec![target],
            }
        };
        let sums = parities.iter().enumerate().map(sum).collect();
        Update { program: Program::new(2 * count, parities.len(), sums), parities }
    }

    /// The parity cells that depend on any of these data cells.
    pub(super) fn parities_over(&self, data: CellSet) -> CellSet {
        let depends =
            |&parity: &usize| self.sources(parity).iter().any(|&cell| data.contains(cell));
        (self.data_cells()..self.cells()).filter(depends).collect()
    }
}

impl Update {
    /// The parity cells that change, ascending.
    pub fn parities(&self) -> &[usize] {
        &self.parities
    }

    /// Changes `parities`, in the order of [`Self::parities`], from their old bytes to their new.
    /// `old` and `new` hold the changed data cells, ascending.
    ///
    /// # Panics
    /// If the number of buffers is wrong, or their lengths differ.
    pub fn run(&self, old: &[&[u8]], new: &[&[u8]], parities: &mut [&mut [u8]]) {
        assert_eq!(old.len(), new.len(), "each changed cell has old and new bytes");
        self.program.run(&[old, new].concat(), parities);
    }
}
