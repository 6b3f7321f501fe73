//! The store's rows as format 1 had them, in which nothing was compressed or encrypted.

use serde::Deserialize;

use crate::catalog::count;
use crate::code::Shape;
use crate::store::base::{Address, Column, Fixed64, Framing, Run, SegmentRow};

#[derive(Deserialize)]
pub(super) struct Segment {
    shape: Shape,
    columns: Vec<Column>,
    runs: Vec<Run>,
    table: Vec<Fixed64>,
}

impl From<Segment> for SegmentRow {
    fn from(Segment { shape, columns, runs, table }: Segment) -> Self {
        Self { shape, columns, runs, table, framing: Framing::NONE, framed: None }
    }
}

#[derive(Deserialize)]
pub(super) struct Totals {
    pub end: Address,
    #[serde(deserialize_with = "count")]
    pub live_bytes: u64,
    #[serde(deserialize_with = "count")]
    pub cost_bytes: u64,
}
