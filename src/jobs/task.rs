//! A job while the pool is open: its row, its place in the work, and what holds it up.

use std::time::Duration;

use super::decision::Obstacle;
use super::ledger::Job;
use super::migration::{Migration, Progress};
use super::scrub::Scrub;
use super::survey::Survey;
use super::{Ending, JobKind, JobStatus, Outcome, RawPath};
use crate::fs::Filesystem;
use crate::pool::{Fault, Pool};

/// How soon a job tries again after a fault or a lack of room.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Task {
    pub job: Job,
    walk: Option<Walk>,
    stall: Option<Stall>,
}

enum Walk {
    Migration(Migration),
    Scrub(Scrub),
}

struct Stall {
    reason: String,
    /// `None` if only a change among the members can help.
    retry_at: Option<Duration>,
}

impl Task {
    pub fn new(job: Job) -> Self {
        Self { job, walk: None, stall: None }
    }

    /// Lower goes first: restoring protection comes before everything that merely improves.
    pub fn rank(&self) -> u8 {
        match self.job.kind {
            JobKind::Replace => 0,
            JobKind::Promote
            | JobKind::Demote
            | JobKind::Grow
            | JobKind::Shrink
            | JobKind::Convert => 1,
            JobKind::CatchUp => 2,
            JobKind::Scrub => 3,
        }
    }

    pub fn is_runnable(&self, now: Duration) -> bool {
        self.stall.as_ref().is_none_or(|stall| stall.retry_at.is_some_and(|then| then <= now))
    }

    pub fn step(&mut self, fs: &Filesystem, survey: &Survey) -> Result<Progress, Fault> {
        let (store, tally) = (fs.store(), &mut self.job.tally);
        let walk = match &mut self.walk {
            Some(walk) => walk,
            None if self.job.kind == JobKind::Scrub => {
                self.walk.insert(Walk::Scrub(Scrub::begin(store)?))
            }
            None => self.walk.insert(Walk::Migration(Migration::begin(store, survey, tally)?)),
        };
        let progress = match walk {
            Walk::Migration(migration) => migration.step(fs, survey, tally)?,
            Walk::Scrub(scrub) => scrub.step(store, tally)?,
        };
        // A retry that is only looking for something to do is still blocked.
        if matches!(progress, Progress::Advanced(1..)) {
            self.stall = None;
        }
        Ok(progress)
    }

    /// Plans the work anew at the next step.
    pub fn restart(&mut self) {
        (self.walk, self.stall) = (None, None);
    }

    pub fn wait_for(&mut self, obstacle: Obstacle, pool: &Pool) {
        match obstacle {
            Obstacle::NoRoom => {
                self.retry_later("the backends have no room; delete files or add a backend", pool)
            }
            Obstacle::Absent(member) => {
                let name = pool
                    .member(member)
                    .map_or(member.to_string(), |it| RawPath(it.path()).to_string());
                let reason =
                    format!("{name} is away; plug it back in, or `replace` or `remove` it");
                (self.walk, self.stall) = (None, Some(Stall { reason, retry_at: None }));
            }
        }
    }

    pub fn retry_later(&mut self, reason: &str, pool: &Pool) {
        let retry_at = Some(pool.host().uptime() + RETRY_INTERVAL);
        (self.walk, self.stall) = (None, Some(Stall { reason: reason.to_owned(), retry_at }));
    }

    pub fn status(&self) -> JobStatus {
        let Job { id, kind, tally, .. } = self.job;
        JobStatus {
            id,
            kind,
            done_bytes: tally.done_bytes,
            total_bytes: tally.total_bytes.max(tally.done_bytes),
            blocked: self.stall.as_ref().map(|stall| stall.reason.clone()),
        }
    }

    pub fn outcome(&self, ending: Ending) -> Outcome {
        let Job { id, kind, tally, .. } = self.job;
        Outcome {
            id,
            kind,
            ending,
            done_bytes: tally.done_bytes,
            bad_blocks: tally.bad_blocks,
            repaired_blocks: tally.repaired_blocks,
        }
    }
}
