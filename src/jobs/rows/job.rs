//! The one row that applies to all jobs. A pool without it has the defaults.

use serde::{Deserialize, Serialize};

use crate::catalog::{Rows, Table};
use crate::pool::Fault;
use crate::store::{Store, Transaction};

/// Numbers the jobs of one pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct JobId(pub u64);

impl JobId {
    /// The id of every catch-up job. These have no row, as the segments themselves show the need.
    pub const CATCH_UP: Self = Self(0);
}

struct ControlsRow;

impl Table for ControlsRow {
    const TAG: u8 = 49;
    type Key = ();
    type Value = Controls;
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Controls {
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    pub last_job: JobId,
    /// Seconds since 1970.
    pub last_scrub: Option<u64>,
}

impl Controls {
    pub fn load(store: &Store) -> Result<Self, Fault> {
        Ok(store.catalog().view().get::<ControlsRow>(&())?.unwrap_or_default())
    }

    pub fn save(&self, rows: &mut Transaction) {
        rows.put::<ControlsRow>(&(), self);
    }
}
