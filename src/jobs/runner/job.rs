//! A job while the pool is open: its row, its worker, and what blocks it.
//!
//! A blocked job gets a new worker, so that it plans from the current state when it resumes.

use std::time::Duration;

use super::record::JobRecord;
use crate::backend::{Backoff, RawPath, RetryTimer};
use crate::jobs::report::{JobEnding, JobOutcome, JobStatus};
use crate::jobs::worker::{Context, Obstacle, StepResult, Worker};
use crate::pool::{Fault, Pool};

pub(super) struct Job {
    pub record: JobRecord,
    worker: Box<dyn Worker>,
    /// Why the job is blocked, with the remedy.
    blocked: Option<String>,
    /// When the job may next run. `None` if only a change among the members can unblock it.
    retry: Option<RetryTimer>,
    /// Whether the job only removes a metadata backend, which moves no file data.
    is_for_metadata: bool,
}

impl Job {
    pub fn new(record: JobRecord) -> Self {
        let (worker, retry) = (record.kind.worker(), Some(RetryTimer::default()));
        Self { record, worker, blocked: None, retry, is_for_metadata: false }
    }

    pub fn is_runnable(&self, now: Duration) -> bool {
        self.retry.is_some_and(|retry| retry.is_due(now))
    }

    pub fn step(&mut self, context: &Context) -> Result<StepResult, Fault> {
        let pool = context.fs.store().pool();
        let leaving = self.record.departure.and_then(|departure| pool.member(departure.member));
        self.is_for_metadata |= leaving.is_some_and(|member| member.role().is_metadata());
        if self.is_for_metadata {
            return Ok(StepResult::Finished);
        }
        let result = self.worker.step(context, &mut self.record.progress)?;
        // A retry that has only searched for work is still blocked.
        if matches!(result, StepResult::Advanced(1..)) {
            self.blocked = None;
        }
        Ok(result)
    }

    /// Makes the next step plan from the current state.
    pub fn restart(&mut self) {
        *self = Self { is_for_metadata: self.is_for_metadata, ..Self::new(self.record.clone()) };
    }

    pub fn wait_for(&mut self, obstacle: Obstacle, pool: &Pool) {
        match obstacle {
            Obstacle::OutOfSpace => self.retry_later(
                "the backends have no free space; delete files and snapshots, or add a backend",
                pool,
            ),
            Obstacle::Absent(member) => {
                let known = pool.member(member);
                let remedy = match known.as_ref().is_some_and(|member| member.role().is_leaving()) {
                    true => "`remove` it to give up on the data that only it can supply",
                    false => "`replace` or `remove` it",
                };
                let name =
                    known.map_or(member.to_string(), |member| RawPath(member.path()).to_string());
                self.retry_later(&format!("{name} is offline; plug it back in, or {remedy}"), pool);
                self.retry = None;
            }
        }
    }

    pub fn retry_later(&mut self, reason: &str, pool: &Pool) {
        self.restart();
        self.blocked = Some(reason.to_owned());
        let backoff = Backoff::fixed(pool.limits().job_retry_period);
        self.retry.get_or_insert_default().back_off(pool.host().uptime(), backoff);
    }

    pub fn status(&self) -> JobStatus {
        let JobRecord { id, kind, progress, .. } = self.record;
        JobStatus {
            id,
            kind,
            done_bytes: progress.done_bytes,
            total_bytes: progress.total_bytes.max(progress.done_bytes),
            blocked: self.blocked.clone(),
        }
    }

    pub fn outcome(&self, ending: JobEnding) -> JobOutcome {
        let JobRecord { id, kind, progress, .. } = self.record;
        JobOutcome {
            id,
            kind,
            ending,
            done_bytes: progress.done_bytes,
            bad_blocks: progress.bad_blocks,
            repaired_blocks: progress.repaired_blocks,
        }
    }
}
