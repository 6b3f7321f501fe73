//! The cost of turning a RAID-5 array into each code in place, by the metrics of section V of the
//! Code 5-6 paper.
//!
//! Only promotion is something a pool does. The other routes model a block-level array, in which
//! the old array's data and parity elements become the new stripe's data cells.

use serde::Serialize;

use super::cell_set::CellSet;
use super::cost::{on_busiest_column, ratio};
use super::layout::Layout;
use super::names::Code;
use super::shape::Shape;

/// A way to more parities.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Route {
    /// Keep the old parities, and write only new columns.
    Promotion,
    /// On the same disks: drop the old parities, and write new ones to space reserved for them.
    Direct,
    /// Drop the old parities, then add two disks of new ones.
    ThroughRaid0,
    /// Move the old parities to one new disk, then add another for the diagonals.
    ThroughRaid4,
}

/// Counts for each data element of the old array, unless said otherwise.
#[derive(Debug, Serialize)]
pub(crate) struct Conversion {
    pub route: Route,
    /// The size of the old array.
    pub from_backends: usize,
    pub invalidated_parities: f64,
    pub migrated_parities: f64,
    pub new_parities: f64,
    /// The share of the old disks that must be left free beforehand.
    pub extra_space: f64,
    pub xors: f64,
    pub reads: f64,
    pub writes: f64,
    /// Accesses to the busiest disk of each phase, added up.
    pub time: f64,
}

/// Every route that the paper has for a shape like this one.
pub(crate) fn from_raid5(shape: Shape) -> Vec<Conversion> {
    let layout = shape.layout();
    match (shape.with_parity(1), shape.code()) {
        (Some(raid5), _) => vec![promotion(layout, raid5)],
        (None, Code::RdpClassic | Code::EvenOdd | Code::HCode) => {
            vec![through_raid0(layout), through_raid4(layout)]
        }
        (None, _) => vec![direct(layout)],
    }
}

/// The promotion that gives `shape` its third parity, if it has one.
pub(crate) fn from_two_parities(shape: Shape) -> Option<Conversion> {
    let old = shape.with_parity(2).filter(|_| shape.parity() > 2)?;
    Some(promotion(shape.layout(), old))
}

fn promotion(layout: &Layout, old: Shape) -> Conversion {
    let data = layout.data_cells();
    let plan = layout.plan(&layout.rebuilding(layout.cells_in(old.width()..layout.width())));
    let plan = plan.expect("parity follows from data");
    let accesses = plan.inputs().iter().chain(plan.outputs()).copied();
    Conversion {
        route: Route::Promotion,
        from_backends: old.width(),
        invalidated_parities: 0.0,
        migrated_parities: 0.0,
        new_parities: ratio(plan.outputs().len(), data),
        extra_space: 0.0,
        xors: ratio(plan.xors(), data),
        reads: ratio(plan.inputs().len(), data),
        writes: ratio(plan.outputs().len(), data),
        time: ratio(on_busiest_column(layout, accesses), data),
    }
}

/// One stripe's worth of the old array.
struct Raid5 {
    disks: usize,
    data: f64,
    parities: f64,
}

impl Raid5 {
    fn filling(layout: &Layout, disks: usize) -> Self {
        let parities = ratio(layout.data_cells(), disks);
        let data = layout.data_cells() as f64 - parities;
        Self { disks, data, parities }
    }

    fn per_data(&self, count: usize) -> f64 {
        count as f64 / self.data
    }

    /// Zeroes the old parities and encodes the whole stripe, touching each cell once.
    fn reencoded(&self, layout: &Layout, route: Route) -> Conversion {
        let invalidated_parities = self.parities / self.data;
        let new_parities = self.per_data(layout.cells() - layout.data_cells());
        Conversion {
            route,
            from_backends: self.disks,
            invalidated_parities,
            migrated_parities: 0.0,
            new_parities,
            extra_space: 0.0,
            xors: self.per_data(layout.encoding(layout.data_cells()).xors()),
            reads: 1.0,
            writes: invalidated_parities + new_parities,
            time: self.per_data(on_busiest_column(layout, 0..layout.cells())),
        }
    }
}

fn direct(layout: &Layout) -> Conversion {
    let old = Raid5::filling(layout, layout.width());
    Conversion {
        extra_space: ratio(layout.cells() - layout.data_cells(), layout.cells()),
        ..old.reencoded(layout, Route::Direct)
    }
}

fn through_raid0(layout: &Layout) -> Conversion {
    let old = Raid5::filling(layout, layout.width() - 2);
    let mut conversion = old.reencoded(layout, Route::ThroughRaid0);
    // The old parities are zeroed in a phase of their own, by all the old disks at once.
    conversion.time += conversion.invalidated_parities / old.disks as f64;
    conversion
}

fn through_raid4(layout: &Layout) -> Conversion {
    let old = Raid5::filling(layout, layout.width() - 2);
    // The chains of the rows come first, and there are as many of the others.
    let diagonals: CellSet = ((layout.data_cells() + layout.cells()) / 2..layout.cells()).collect();
    let plan = layout.plan(&layout.rebuilding(diagonals));
    let migrated_parities = old.parities / old.data;
    let new_parities = old.per_data(diagonals.len());
    Conversion {
        route: Route::ThroughRaid4,
        from_backends: old.disks,
        invalidated_parities: 0.0,
        migrated_parities,
        new_parities,
        extra_space: 0.0,
        xors: old.per_data(plan.expect("parity follows from data").xors()),
        reads: 1.0 + migrated_parities,
        writes: migrated_parities + new_parities,
        // Each phase is as slow as a disk that has an access in every row.
        time: migrated_parities + new_parities,
    }
}
