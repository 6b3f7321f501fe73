//! The stored parts of a job that its worker and the reports also use, and the row of controls.

use serde::{Deserialize, Serialize};

use crate::catalog::{Table, count};
use crate::pool::MemberId;
use crate::store::{Address, DataTransaction};

/// Numbers the jobs of one pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct JobId(pub u64);

impl JobId {
    /// The id of every catch-up job. These have no row, as the segments themselves show the need.
    pub const CATCH_UP: Self = Self(0);
}

/// A member that a job drains.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Departure {
    pub member: MemberId,
    pub replacement: Option<MemberId>,
    /// It was missing when the administrator removed it, so nothing waits for its return.
    pub written_off: bool,
}

/// The part of a job's row that its steps change.
///
/// A migration stores no cursor: it skips segments that conform, so a restart costs only a scan of
/// the catalog.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    #[serde(deserialize_with = "count")]
    pub done_bytes: u64,
    #[serde(deserialize_with = "count")]
    pub total_bytes: u64,
    /// Where a scrub resumes. `None` until it has verified the labels and the catalog.
    pub scrubbed_to: Option<Address>,
    #[serde(deserialize_with = "count")]
    pub bad_blocks: u64,
    #[serde(deserialize_with = "count")]
    pub repaired_blocks: u64,
    pub met_damage: bool,
}

/// The one row that applies to all jobs. A pool without it has the defaults.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Controls {
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    pub last_job: JobId,
    /// Seconds since 1970.
    pub last_scrub: Option<u64>,
}

impl Table for Controls {
    const TAG: u8 = 49;
    type Key = ();
    type Value = Self;
}

impl Controls {
    pub fn save(&self, rows: &mut DataTransaction) {
        rows.put::<Self>(&(), self);
    }
}
