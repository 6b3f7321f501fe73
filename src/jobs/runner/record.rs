//! The row that lets a job outlive the process. The order of its fields is the stored format.

use serde::{Deserialize, Serialize};

use crate::catalog::Table;
use crate::jobs::kinds::JobKind;
use crate::jobs::rows::{Departure, JobId, Progress};
use crate::jobs::worker::Measure;
use crate::pool::{MemberId, Pool, Settings};
use crate::store::DataTransaction;

impl Table for JobRecord {
    const TAG: u8 = 48;
    type Key = u64;
    type Value = Self;
}

/// An unfinished job, keyed by the number in its [`JobId`], and so in the order of the requests.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobRecord {
    pub id: JobId,
    pub kind: JobKind,
    /// The pool's settings before and after the request, for cancelling it.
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

    /// False if a crash came between writing this row and changing the pool, or between reverting
    /// that change and erasing the row. The job is then void.
    pub fn took_effect(&self, pool: &Pool) -> bool {
        let is_leaving = |departure: Departure| {
            pool.member(departure.member).is_none_or(|member| member.role().is_leaving())
        };
        self.departure.is_none_or(is_leaving) && (self.confirmed || pool.settings() == self.after)
    }

    /// The unit of the job's progress.
    pub fn measure(&self) -> Measure {
        let (before, after) = (self.before.shape, self.after.shape);
        let keeps_stripes = before == after || before.with_parity(after.parity()) == Some(after);
        match (self.kind, self.departure) {
            (JobKind::Scrub, _) => Measure::AllColumns,
            (_, Some(departure)) if keeps_stripes => Measure::ColumnsOn(departure.member),
            (JobKind::Grow, _) | (_, Some(_)) => Measure::LiveData,
            _ => Measure::Data,
        }
    }

    pub fn save(&self, rows: &mut DataTransaction) {
        if self.id != JobId::CATCH_UP {
            rows.put::<Self>(&self.id.0, self);
        }
    }

    pub fn erase(&self, rows: &mut DataTransaction) {
        if self.id != JobId::CATCH_UP {
            rows.delete::<Self>(&self.id.0);
        }
    }
}
