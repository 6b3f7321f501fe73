//! A code's table with its cells numbered, and the plans made for it.
//!
//! Data cells are numbered first, in data order, then parity cells in the order of their chains.
//! In a stored code every chain's members are data cells, but for the chains of a third parity,
//! which run through row parities too.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::cell_set::CellSet;
use super::plan::Plan;
use super::planner;
use super::step::{Step, Unrecoverable};
use super::tables::{Position, Table};

/// Enough for every one-cell read of the widest stripe with the same columns lost.
const CACHED_PLANS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// What a caller needs from a stripe, and what it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    /// The cells to obtain. Those that are not lost are read in any case, so a plan uses them
    /// for free.
    pub wanted: CellSet,
    /// The cells that cannot be read. A cell that is both lost and at hand counts as lost.
    pub lost: CellSet,
    /// Cells that were read already, and so are free too.
    pub at_hand: CellSet,
    /// How many data cells hold data. The rest are zero, as are the parities that cover only
    /// those: such cells are never read, never lost and never computed.
    pub used: usize,
}

/// The cells and chains of one [`Shape`](super::Shape).
///
/// A cell is a number: data cells are `0..data_cells()` in data order, and parity cells follow.
/// Methods that take a cell or a column panic if the layout has no such cell or column.
///
/// ```
/// use twillfs::code::{Code, Raid5Layout, Shape};
///
/// let layout = Shape::new(Code::Code56, Raid5Layout::default(), 4, 1)?.layout();
/// assert_eq!(layout.column(3), [12, 3, 7, 11]);
/// assert_eq!(layout.sources(12), [0, 1, 2]);
/// # Ok::<(), twillfs::code::ShapeError>(())
/// ```
#[derive(Debug)]
pub struct Layout {
    data_cells: usize,
    positions: Vec<Position>,
    columns: Vec<Vec<usize>>,
    /// For each parity cell, the data cells it is the XOR of.
    sources: Vec<Vec<usize>>,
    /// Sets of cells that XOR to zero. The chains come first, in the order of their parity cells.
    equations: Vec<CellSet>,
    /// Values that the chains use and no column holds: EVENODD's adjuster.
    unstored: CellSet,
    /// By the number of data cells used.
    encodings: Vec<OnceLock<Arc<Plan>>>,
    /// A leaf lock, never held while planning.
    plans: Mutex<LruCache<Question, Arc<Plan>>>,
}

impl Layout {
    pub(super) fn new(table: Table, width: usize) -> Self {
        let data_cells = table.data.len();
        let mut positions = table.data;
        positions.extend(table.chains.iter().map(|chain| chain.parity));
        let cell_at: BTreeMap<Position, usize> = positions.iter().copied().zip(0..).collect();
        let cells_at = |group: &[Position]| group.iter().map(|at| cell_at[at]).collect::<CellSet>();

        let mut equations = Vec::new();
        for chain in &table.chains {
            equations.push(cells_at(&chain.members) | cells_at(&[chain.parity]));
        }
        equations.extend(table.identities.iter().map(|cells| cells_at(cells)));

        let mut columns = vec![Vec::new(); width + 1];
        for (&(_, column), &cell) in &cell_at {
            columns[column].push(cell);
        }
        let unstored: CellSet = columns.drain(width..).flatten().collect();
        positions.truncate(positions.len() - unstored.len());

        let parities = data_cells..positions.len();
        Self {
            data_cells,
            positions,
            columns,
            sources: parities.map(|parity| sources(&equations, data_cells, parity)).collect(),
            equations,
            unstored,
            encodings: vec![OnceLock::new(); data_cells + 1],
            plans: Mutex::new(LruCache::new(CACHED_PLANS)),
        }
    }

    /// The number of columns.
    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// The number of data cells.
    pub fn data_cells(&self) -> usize {
        self.data_cells
    }

    /// The number of cells, data and parity.
    pub fn cells(&self) -> usize {
        self.positions.len()
    }

    /// The column that holds a cell.
    pub fn column_of(&self, cell: usize) -> usize {
        self.positions[cell].1
    }

    /// A cell's place in its column, from the top.
    pub fn row_of(&self, cell: usize) -> usize {
        self.positions[cell].0
    }

    /// The cells of a column, top to bottom. Columns may differ in height.
    pub fn column(&self, column: usize) -> &[usize] {
        &self.columns[column]
    }

    /// The cells of several columns.
    pub fn cells_in(&self, columns: impl IntoIterator<Item = usize>) -> CellSet {
        let cells = columns.into_iter().flat_map(|column| self.column(column));
        cells.copied().collect()
    }

    /// The data cells that a parity cell is the XOR of, ascending.
    pub fn sources(&self, parity_cell: usize) -> &[usize] {
        &self.sources[parity_cell - self.data_cells]
    }

    /// A parity cell's chain as its code defines it. This differs from [`Self::sources`] only
    /// where a chain covers another stored parity.
    pub(crate) fn members(&self, parity_cell: usize) -> CellSet {
        let mut members = self.equations[parity_cell - self.data_cells];
        members.remove(parity_cell);
        let unstored = members & self.unstored;
        let definitions = unstored.iter().map(|cell| self.equations[cell - self.data_cells]);
        definitions.fold(members, |members, definition| members ^ definition)
    }

    /// The question that asks for every one of `lost` in a full stripe, with nothing at hand.
    pub fn rebuilding(&self, lost: CellSet) -> Question {
        Question { wanted: lost, lost, at_hand: CellSet::default(), used: self.data_cells }
    }

    /// The plan that computes the wanted cells that are lost, with the fewest reads beyond the
    /// cells that are wanted or at hand.
    ///
    /// Any cells may be lost, so this answers a degraded read, a rebuild and a promotion alike.
    /// The search is exhaustive for up to 12 cells that have a choice of two chains, or 8 that
    /// have three, and a deterministic local search beyond. Where no single chain gives a cell,
    /// chains are added up, with few XORs as the aim. Recent answers are cached.
    ///
    /// # Errors
    /// If the cells that are left do not determine every wanted cell.
    pub fn plan(&self, question: &Question) -> Result<Arc<Plan>, Unrecoverable> {
        if let Some(plan) = self.plans.lock().get(question) {
            return Ok(Arc::clone(plan));
        }
        let plan = Arc::new(Plan::new(&self.steps(question)?, CellSet::default()));
        self.plans.lock().put(*question, Arc::clone(&plan));
        Ok(plan)
    }

    /// The plan that reads data cells `0..used` and writes every parity cell that covers one.
    ///
    /// # Panics
    /// If `used` is more than [`Self::data_cells`].
    pub fn encoding(&self, used: usize) -> Arc<Plan> {
        Arc::clone(self.encodings[used].get_or_init(|| {
            let parities = (self.data_cells..self.cells()).collect();
            let question = Question { used, ..self.rebuilding(parities) };
            let steps = self.steps(&question).expect("parity follows from data");
            Arc::new(Plan::new(&steps, (0..used).collect()))
        }))
    }

    /// Plans without the cache.
    pub(super) fn steps(&self, question: &Question) -> Result<Vec<Step>, Unrecoverable> {
        let stored = self.nonzero_cells(question.used);
        let cells = stored | self.unstored;
        let equations: Vec<CellSet> = self.equations.iter().map(|&all| all & cells).collect();
        let lost = question.lost & stored | self.unstored;
        let wanted = question.wanted & stored;
        planner::solve(&equations, lost, wanted & lost, wanted | question.at_hand)
    }

    fn nonzero_cells(&self, used: usize) -> CellSet {
        let covers_data = |&parity: &usize| self.sources(parity)[0] < used;
        let parities = (self.data_cells..self.cells()).filter(covers_data);
        (0..used.min(self.data_cells)).chain(parities).collect()
    }
}

/// Replaces each parity in a chain by its own chain, which leaves data cells alone.
fn sources(chains: &[CellSet], data_cells: usize, parity: usize) -> Vec<usize> {
    let mut members = chains[parity - data_cells];
    members.remove(parity);
    for nested in members.iter().filter(|&cell| cell >= data_cells) {
        members = members ^ chains[nested - data_cells];
    }
    members.iter().collect()
}
