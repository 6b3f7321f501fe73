//! The rows that let jobs outlive the process.
//!
//! A migration stores no cursor: segments that conform are passed over, so starting again costs a
//! scan of the catalog and nothing else. Only a scrub has to remember where it was.

use serde::{Deserialize, Serialize};

use super::{JobId, JobKind};
use crate::catalog::{Rows, Table, count};
use crate::pool::{Fault, MemberId, Pool, Role, Settings};
use crate::store::{Address, Span, Store, Tier, Transaction};

/// Unfinished jobs, by the number in their [`JobId`].
struct Jobs;

impl Table for Jobs {
    const TAG: u8 = 48;
    type Key = u64;
    type Value = Job;
}

struct ControlsRow;

impl Table for ControlsRow {
    const TAG: u8 = 49;
    type Key = ();
    type Value = Controls;
}

/// Bytes found to be beyond repair, by the start of their segment.
pub(super) struct LostSpans;

impl Table for LostSpans {
    const TAG: u8 = 50;
    type Key = Address;
    type Value = Vec<Span>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Job {
    pub id: JobId,
    pub kind: JobKind,
    /// The pool's settings on either side of the request, for cancelling it.
    pub before: Settings,
    pub after: Settings,
    pub departure: Option<Departure>,
    /// The member that was added to hold the second parity.
    pub parity_member: Option<MemberId>,
    /// The row is written before the pool is changed, and again with this set afterwards.
    pub confirmed: bool,
    pub tally: Tally,
}

/// A member that a job drains.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Departure {
    pub member: MemberId,
    pub heir: Option<MemberId>,
    /// It was gone when the user asked for it to leave, so nothing waits for its return.
    pub written_off: bool,
}

/// How far a job has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Tally {
    #[serde(deserialize_with = "count")]
    pub done_bytes: u64,
    #[serde(deserialize_with = "count")]
    pub total_bytes: u64,
    /// Where a scrub goes on. `None` until it has been through the labels and the catalog.
    pub scrubbed_to: Option<Address>,
    #[serde(deserialize_with = "count")]
    pub bad_blocks: u64,
    #[serde(deserialize_with = "count")]
    pub repaired_blocks: u64,
    pub met_damage: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Controls {
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    pub last_job: JobId,
    /// Seconds since 1970.
    pub last_scrub: Option<u64>,
}

impl Job {
    /// The id of every catch-up job. These have no row, as the segments themselves show the need.
    pub const CATCH_UP: JobId = JobId(0);

    pub fn new(id: JobId, kind: JobKind, settings: Settings) -> Self {
        Self {
            id,
            kind,
            before: settings,
            after: settings,
            departure: None,
            parity_member: None,
            confirmed: false,
            tally: Tally::default(),
        }
    }

    /// False if a crash came between this row and the change that it announces, or between undoing
    /// that change and erasing the row. The job is then void.
    pub fn took_effect(&self, pool: &Pool) -> bool {
        let is_leaving = |departure: Departure| {
            pool.member(departure.member).is_none_or(|member| member.role() == Role::Leaving)
        };
        self.departure.is_none_or(is_leaving) && (self.confirmed || pool.settings() == self.after)
    }

    pub fn save(&self, rows: &mut Transaction) {
        if self.id != Self::CATCH_UP {
            rows.put::<Jobs>(&self.id.0, self);
        }
    }

    pub fn erase(&self, rows: &mut Transaction) {
        if self.id != Self::CATCH_UP {
            rows.delete::<Jobs>(&self.id.0);
        }
    }
}

impl Controls {
    pub fn save(&self, rows: &mut Transaction) {
        rows.put::<ControlsRow>(&(), self);
    }
}

/// The controls, and the jobs in the order they were asked for.
pub(super) fn load(store: &Store) -> Result<(Controls, Vec<Job>), Fault> {
    let rows = store.catalog().view();
    let controls = rows.get::<ControlsRow>(&())?.unwrap_or_default();
    let jobs = rows.scan::<Jobs>(.., usize::MAX)?;
    Ok((controls, jobs.into_iter().map(|(_, job)| job).collect()))
}

/// Applies `change`, which is durable after the next commit. It works on a full pool.
pub(super) fn write(store: &Store, change: impl FnOnce(&mut Transaction)) -> Result<(), Fault> {
    store.admit(0, Tier::Delete)?;
    let mut rows = store.begin()?;
    change(&mut rows);
    rows.apply();
    Ok(())
}
