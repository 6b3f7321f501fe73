//! `codes compare`: the costs of every code at one width, and which to pick.

use std::iter::once;

use serde::Serialize;

use super::table::aligned;
use crate::code::conversion::{self, Conversion, Route};
use crate::code::cost::Costs;
use crate::code::{Code, Raid5Layout, Shape, max_new_width};

/// The capacity worth giving up the flexibility of Code 5-6 for.
const CLEAR_GAIN_PERCENT: f64 = 1.5;
/// The saving in I/O worth a mention.
const CLEAR_SAVING_PERCENT: f64 = 5.0;

#[derive(Serialize)]
pub(super) struct Comparison {
    backends: usize,
    width: usize,
    parity: usize,
    /// Code 5-6 first, as it fits wherever another does.
    codes: Vec<Entry>,
    pick: Code,
    advice: Vec<String>,
}

#[derive(Serialize)]
struct Entry {
    code: Code,
    baseline: bool,
    #[serde(flatten)]
    costs: Costs,
    from_raid5: Vec<Conversion>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from_two_parities: Option<Conversion>,
}

/// A title, and how to find its figure.
type Metric<T> = (&'static str, fn(&T) -> f64);

const COSTS: &[Metric<Costs>] = &[
    ("capacity, %", |costs| 100.0 * costs.capacity),
    ("XORs to encode a data element", |costs| costs.encode_xors_per_data_element),
    ("XORs to decode a lost element", |costs| costs.decode_xors_per_lost_element),
    ("parities changed by an update", |costs| costs.parities_per_update),
    ("partial write: writes per element", |costs| costs.partial_write.total),
    ("  on the busiest backend", |costs| costs.partial_write.busiest_backend),
    ("degraded read: reads per element", |costs| costs.degraded_read.total),
    ("  on the busiest backend", |costs| costs.degraded_read.busiest_backend),
    ("rebuild: reads per element", |costs| costs.rebuild_reads_per_element),
];

const CONVERSION_COSTS: &[Metric<Conversion>] = &[
    ("dropped", |conversion| conversion.invalidated_parities),
    ("moved", |conversion| conversion.migrated_parities),
    ("new", |conversion| conversion.new_parities),
    ("free", |conversion| conversion.extra_space),
    ("XORs", |conversion| conversion.xors),
    ("reads", |conversion| conversion.reads),
    ("writes", |conversion| conversion.writes),
    ("time", |conversion| conversion.time),
];

const SAVINGS: &[Metric<Costs>] = &[
    ("Degraded reads fetch", |costs| costs.degraded_read.total),
    ("Partial writes load the busiest backend", |costs| costs.partial_write.busiest_backend),
];

const CONVERSION_LEGEND: &str = "\
From RAID-5 in place, per data element: the parities dropped, moved and new; the
share of the old disks to leave free first; and the time, in accesses to the
busiest disk. A pool does promotion; the other routes are for comparison.";

impl Comparison {
    /// None if no code fits.
    pub fn of(backends: usize, parity: usize) -> Option<Self> {
        let width = backends.min(max_new_width(parity));
        let fitting = |&code| Shape::new(code, Raid5Layout::default(), width, parity).ok();
        let entry = |shape: Shape| Entry {
            code: shape.code(),
            baseline: shape.code().is_baseline(),
            costs: Costs::of(shape),
            from_raid5: conversion::from_raid5(shape),
            from_two_parities: conversion::from_two_parities(shape),
        };
        let codes: Vec<Entry> = Code::ALL.iter().filter_map(fitting).map(entry).collect();
        let (pick, mut advice) = advise(&codes)?;
        if parity > 2 {
            advice = vec![format!("Pick {pick}: no other code has three parities.")];
        }
        Some(Self { backends, width, parity, codes, pick, advice })
    }

    pub fn report(&self) -> String {
        let parities = if self.parity == 2 { "Two" } else { "Three" };
        let mut title = format!("{parities} parities on {} backends", self.backends);
        if self.width < self.backends {
            title += &format!(", in stripes of {}", self.width);
        }
        title += ". Except for capacity, less is better.";
        if self.codes.iter().any(|entry| entry.baseline) {
            title += "\nA code marked * is a baseline: no pool uses it.";
        }
        let legend = CONVERSION_LEGEND.to_owned();
        [title, self.cost_table(), legend, self.conversion_table(), self.advice.join("\n")]
            .join("\n\n")
    }

    fn cost_table(&self) -> String {
        let heading = once(String::new()).chain(self.codes.iter().map(Entry::name));
        let mut rows: Vec<Vec<String>> = vec![heading.collect()];
        for (title, figure) in COSTS {
            let figures = self.codes.iter().map(|entry| format!("{:.2}", figure(&entry.costs)));
            rows.push(once(title.to_string()).chain(figures).collect());
        }
        aligned(&rows)
    }

    fn conversion_table(&self) -> String {
        let titles = CONVERSION_COSTS.iter().map(|&(title, _)| title);
        let heading = ["", "from"].into_iter().chain(titles).map(str::to_owned);
        let mut rows: Vec<Vec<String>> = vec![heading.collect()];
        for entry in &self.codes {
            let from_raid5 = entry
                .from_raid5
                .iter()
                .map(|conversion| (route_name(conversion.route), conversion));
            let from_two =
                entry.from_two_parities.iter().map(|conversion| ("from two parities", conversion));
            for (route, conversion) in from_raid5.chain(from_two) {
                let route = format!("{} {route}", entry.name());
                let mut row = vec![route, conversion.from_backends.to_string()];
                let figures = CONVERSION_COSTS.iter().map(|(_, figure)| figure(conversion));
                row.extend(figures.map(|figure| format!("{figure:.2}")));
                rows.push(row);
            }
        }
        aligned(&rows)
    }
}

impl Entry {
    fn name(&self) -> String {
        format!("{}{}", self.code, if self.baseline { "*" } else { "" })
    }
}

fn route_name(route: Route) -> &'static str {
    match route {
        Route::Promotion => "by promotion",
        Route::Direct => "directly",
        Route::ThroughRaid0 => "via RAID-0",
        Route::ThroughRaid4 => "via RAID-4",
    }
}

/// Picks Code 5-6 unless another stores clearly more, and says where the others do better.
fn advise(entries: &[Entry]) -> Option<(Code, Vec<String>)> {
    let default = entries.first()?;
    let most_capacity = cheapest(entries, |costs| -costs.capacity)?;
    let gain_percent = 100.0 * (most_capacity.costs.capacity / default.costs.capacity - 1.0);
    let pick = if gain_percent < CLEAR_GAIN_PERCENT { default } else { most_capacity };

    let mut advice = Vec::new();
    for (saving, cost) in SAVINGS {
        let rival = cheapest(entries, *cost)?;
        let percent = 100.0 * (1.0 - cost(&rival.costs) / cost(&pick.costs));
        if percent >= CLEAR_SAVING_PERCENT {
            advice.push(format!(
                "{saving} {percent:.0}% less with {} than with {}.",
                rival.code, pick.code
            ));
        }
    }
    if pick.code == default.code {
        advice.push(format!(
            "Pick code56: it fits every width, and none stores {CLEAR_GAIN_PERCENT}% more."
        ));
    } else {
        advice.push(
            "Only code56 can start with one parity and grow one backend at a time.".to_owned(),
        );
        advice.push(format!("Pick {}: it stores {gain_percent:.1}% more than code56.", pick.code));
    }
    Some((pick.code, advice))
}

/// The stored code with the least cost, the earliest among equals.
fn cheapest(entries: &[Entry], cost: fn(&Costs) -> f64) -> Option<&Entry> {
    let stored = entries.iter().filter(|entry| !entry.baseline);
    stored.min_by(|left, right| cost(&left.costs).total_cmp(&cost(&right.costs)))
}
