//! What a code costs to use, counted from its plans.
//!
//! The workloads are those of the Short Code paper, with every case counted where the paper draws
//! cases at random. A run of elements that passes the end of a stripe goes on in the next.

use std::ops::Range;

use serde::Serialize;

use super::cell_set::CellSet;
use super::layout::{Layout, Question};
use super::shape::Shape;
use super::step::Step;

const LONGEST_DEGRADED_READ: usize = 20;

/// Means, in elements.
#[derive(Debug, Serialize)]
pub(crate) struct Costs {
    /// The share of the stripe that is data.
    pub capacity: f64,
    pub encode_xors_per_data_element: f64,
    /// Over every way to lose as many columns as there are parities.
    pub decode_xors_per_lost_element: f64,
    pub parities_per_update: f64,
    /// Writes for each data element written, over runs from 2 elements to half a stripe.
    pub partial_write: Load,
    /// Reads for each element wanted, over runs of 1 to 20, with each data column lost in turn.
    pub degraded_read: Load,
    /// Over every column.
    pub rebuild_reads_per_element: f64,
}

/// Elements read or written.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Load {
    pub total: f64,
    /// Backends work in parallel, so this one sets the speed.
    pub busiest_backend: f64,
}

impl Costs {
    pub fn of(shape: Shape) -> Self {
        let layout = shape.layout();
        let (width, data_cells) = (layout.width(), layout.data_cells());
        let decode_xors = losses(width, shape.parity()).into_iter().map(|columns| {
            let lost = layout.cells_in(columns);
            let plan = layout.plan(&layout.rebuilding(lost)).expect(SURVIVES);
            ratio(plan.xors(), lost.len())
        });
        let sources = (data_cells..layout.cells()).map(|parity| layout.sources(parity).len());
        let rebuild_reads = (0..width).map(|column| rebuild_reads(layout, column));
        let run_lengths = 2..(data_cells / 2).max(2) + 1;
        let partial_writes = loads(layout, run_lengths, |changed| cells_written(layout, changed));
        Self {
            capacity: ratio(data_cells, layout.cells()),
            encode_xors_per_data_element: ratio(layout.encoding(data_cells).xors(), data_cells),
            decode_xors_per_lost_element: mean(decode_xors),
            parities_per_update: ratio(sources.sum(), data_cells),
            partial_write: Load::mean(&partial_writes),
            degraded_read: Load::mean(&degraded_reads(layout)),
            rebuild_reads_per_element: ratio(rebuild_reads.sum(), layout.cells()),
        }
    }
}

const SURVIVES: &str = "no more columns are lost than the code has parities";

/// Every way to lose `count` of `width` columns.
pub(super) fn losses(width: usize, count: usize) -> Vec<Vec<usize>> {
    let Some(fewer) = count.checked_sub(1) else {
        return vec![Vec::new()];
    };
    let ending_in =
        |last| losses(last, fewer).into_iter().map(move |others| [others, vec![last]].concat());
    (0..width).flat_map(ending_in).collect()
}

/// The elements read to rebuild one column.
pub(crate) fn rebuild_reads(layout: &Layout, column: usize) -> usize {
    let question = layout.rebuilding(layout.cells_in([column]));
    layout.plan(&question).expect(SURVIVES).inputs().len()
}

/// The cells written to change some data cells in place.
pub(super) fn cells_written(layout: &Layout, changed: CellSet) -> CellSet {
    changed | layout.parities_over(changed)
}

/// The cells read to obtain `wanted` without `lost`.
pub(super) fn cells_read(layout: &Layout, wanted: CellSet, lost: CellSet) -> CellSet {
    let question = Question { wanted, ..layout.rebuilding(lost) };
    (wanted - lost) | Step::reads(&layout.steps(&question).expect(SURVIVES))
}

/// How many of `cells` lie in the column that has most of them.
pub(super) fn on_busiest_column(layout: &Layout, cells: impl Iterator<Item = usize>) -> usize {
    let mut counts = vec![0; layout.width()];
    cells.for_each(|cell| counts[layout.column_of(cell)] += 1);
    counts.into_iter().max().unwrap_or(0)
}

fn degraded_reads(layout: &Layout) -> Vec<Load> {
    let holds_data = |lost: &CellSet| lost.iter().any(|cell| cell < layout.data_cells());
    let columns = (0..layout.width()).map(|column| layout.cells_in([column]));
    let reads_without = |lost| {
        let lengths = 1..LONGEST_DEGRADED_READ + 1;
        loads(layout, lengths, |wanted| cells_read(layout, wanted, lost))
    };
    columns.filter(holds_data).flat_map(reads_without).collect()
}

/// The load for each element of each run of data cells, of these lengths and from every start.
/// `touched` gives the cells that a run's part in one stripe reads or writes.
fn loads(
    layout: &Layout,
    lengths: Range<usize>,
    touched: impl Fn(CellSet) -> CellSet,
) -> Vec<Load> {
    let stripe = layout.data_cells();
    let load = |run: Range<usize>| {
        let offsets = (0..run.end).step_by(stripe);
        let parts =
            offsets.map(|offset| run.start.saturating_sub(offset)..stripe.min(run.end - offset));
        let cells: Vec<usize> = parts.flat_map(|part| touched(part.collect()).iter()).collect();
        Load {
            total: ratio(cells.len(), run.len()),
            busiest_backend: ratio(on_busiest_column(layout, cells.into_iter()), run.len()),
        }
    };
    let runs = lengths.flat_map(|len| (0..stripe).map(move |start| start..start + len));
    runs.map(load).collect()
}

impl Load {
    fn mean(loads: &[Self]) -> Self {
        Self {
            total: mean(loads.iter().map(|load| load.total)),
            busiest_backend: mean(loads.iter().map(|load| load.busiest_backend)),
        }
    }
}

pub(super) fn ratio(numerator: usize, denominator: usize) -> f64 {
    numerator as f64 / denominator as f64
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}
