//! The row that says how often the pool scrubs itself. A pool without it has the default.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::write::write;
use crate::catalog::{Rows, Table};
use crate::pool::Fault;
use crate::store::Store;

struct ScrubScheduleRow;

impl Table for ScrubScheduleRow {
    const TAG: u8 = 53;
    type Key = ();
    type Value = ScrubSchedule;
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ScrubSchedule {
    /// `None` if the pool never starts a scrub on schedule.
    pub every_days: Option<NonZeroU32>,
    /// When a scrub was last cancelled, in seconds since 1970.
    pub cancelled: Option<u64>,
}

impl Default for ScrubSchedule {
    fn default() -> Self {
        Self { every_days: NonZeroU32::new(30), cancelled: None }
    }
}

impl ScrubSchedule {
    pub fn load(store: &Store) -> Result<Self, Fault> {
        Ok(store.catalog().get::<ScrubScheduleRow>(&())?.unwrap_or_default())
    }

    /// The row is durable after the next commit.
    pub fn save(&self, store: &Store) -> Result<(), Fault> {
        write(store, |rows| rows.put::<ScrubScheduleRow>(&(), self))
    }
}
