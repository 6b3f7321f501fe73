//! The row that lets a job outlive the process. The order of its fields is the stored format.

use serde::{Deserialize, Serialize};

use crate::catalog::{Rows, Table};
use crate::jobs::kinds::JobKind;
use crate::jobs::measure::Measure;
use crate::jobs::rows::{Departure, JobId, Progress};
use crate::pool::{Fault, MemberId, Pool, Settings};
use crate::store::{Store, Transaction};

/// Unfinished jobs, by the number in their [`JobId`].
struct Jobs;

impl Table for Jobs {
    const TAG: u8 = 48;
    type Key = u64;
    type Value = JobRecord;
}

/// The same for the kinds that release 0.1 could not parse. It can do without them.
struct NewerJobs;

impl Table for NewerJobs {
    const TAG: u8 = 51;
    type Key = u64;
    type Value = JobRecord;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct JobRecord {
    pub id: JobId,
    pub kind: JobKind,
    /// The pool's settings on either side of the request, for cancelling it.
    pub before: Settings,
    pub after: Settings,
    pub departure: Option<Departure>,
    /// The member that was added to hold a further parity.
    pub parity_member: Option<MemberId>,
    /// The row is written before the pool is changed, and again with this set afterwards.
    pub confirmed: bool,
    pub progress: Progress,
}

impl JobRecord {
    /// All of them, in the order they were asked for.
    pub fn load_all(store: &Store) -> Result<Vec<Self>, Fault> {
        let view = store.catalog().view();
        let mut rows = view.scan::<Jobs>(.., usize::MAX)?;
        rows.extend(view.scan::<NewerJobs>(.., usize::MAX)?);
        rows.sort_by_key(|(id, _)| *id);
        Ok(rows.into_iter().map(|(_, record)| record).collect())
    }

    pub fn new(id: JobId, kind: JobKind, settings: Settings) -> Self {
        Self {
            id,
            kind,
            before: settings,
            after: settings,
            departure: None,
            parity_member: None,
            confirmed: false,
            progress: Progress::default(),
        }
    }

    /// False if a crash came between this row and the change that it announces, or between undoing
    /// that change and erasing the row. The job is then void.
    pub fn took_effect(&self, pool: &Pool) -> bool {
        let is_leaving = |departure: Departure| {
            pool.member(departure.member).is_none_or(|member| member.role().is_leaving())
        };
        self.departure.is_none_or(is_leaving) && (self.confirmed || pool.settings() == self.after)
    }

    /// What its progress counts.
    pub fn measure(&self) -> Measure {
        let (before, after) = (self.before.shape, self.after.shape);
        let keeps_stripes = before == after || before.with_parity(after.parity()) == Some(after);
        match (self.kind, self.departure) {
            (JobKind::Scrub, _) => Measure::Columns,
            (_, Some(departure)) if keeps_stripes => Measure::ColumnsOn(departure.member),
            (JobKind::Grow, _) | (_, Some(_)) => Measure::LiveData,
            _ => Measure::Data,
        }
    }

    pub fn save(&self, rows: &mut Transaction) {
        match self.kind.spec().is_in_release_0_1 {
            _ if self.id == JobId::CATCH_UP => {}
            true => rows.put::<Jobs>(&self.id.0, self),
            false => rows.put::<NewerJobs>(&self.id.0, self),
        }
    }

    pub fn erase(&self, rows: &mut Transaction) {
        match self.kind.spec().is_in_release_0_1 {
            _ if self.id == JobId::CATCH_UP => {}
            true => rows.delete::<Jobs>(&self.id.0),
            false => rows.delete::<NewerJobs>(&self.id.0),
        }
    }
}
