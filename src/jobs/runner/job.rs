//! A job while the pool is open: its row, its place in the work, and what holds it up.
//!
//! A job that is held up forgets its place, so that it plans anew when it goes on.

use std::time::Duration;

use super::record::JobRecord;
use crate::backend::RawPath;
use crate::jobs::kinds::Spec;
use crate::jobs::report::{Ending, JobStatus, Outcome};
use crate::jobs::worker::{Context, Obstacle, StepResult, Worker};
use crate::pool::{Fault, Pool};

pub(super) struct Job {
    pub record: JobRecord,
    worker: Box<dyn Worker>,
    stall: Option<Stall>,
    /// Whether all it does is to see a metadata backend off, which moves no data.
    is_for_metadata: bool,
}

struct Stall {
    reason: String,
    /// `None` if only a change among the members can help.
    retry_at: Option<Duration>,
}

impl Job {
    pub fn new(record: JobRecord) -> Self {
        Self { worker: (record.kind.spec().worker)(), record, stall: None, is_for_metadata: false }
    }

    pub fn spec(&self) -> &'static Spec {
        self.record.kind.spec()
    }

    pub fn is_runnable(&self, now: Duration) -> bool {
        self.stall.as_ref().is_none_or(|stall| stall.retry_at.is_some_and(|then| then <= now))
    }

    pub fn step(&mut self, context: &Context) -> Result<StepResult, Fault> {
        let leaving =
            self.record.departure.and_then(|it| context.fs.store().pool().member(it.member));
        self.is_for_metadata |= leaving.is_some_and(|member| member.role().is_metadata());
        if self.is_for_metadata {
            return Ok(StepResult::Finished);
        }
        let result = self.worker.step(context, &mut self.record.progress)?;
        // A retry that is only looking for something to do is still blocked.
        if matches!(result, StepResult::Advanced(1..)) {
            self.stall = None;
        }
        Ok(result)
    }

    /// Plans the work anew at the next step.
    pub fn restart(&mut self) {
        (self.worker, self.stall) = ((self.spec().worker)(), None);
    }

    pub fn wait_for(&mut self, obstacle: Obstacle, pool: &Pool) {
        match obstacle {
            Obstacle::OutOfSpace => self.retry_later(
                "the backends have no room; delete files and snapshots, or add a backend",
                pool,
            ),
            Obstacle::Absent(member) => {
                let known = pool.member(member);
                let remedy = match known.as_ref().is_some_and(|it| it.role().is_leaving()) {
                    true => "`remove` it to give up on the data that only it can supply",
                    false => "`replace` or `remove` it",
                };
                let name = known.map_or(member.to_string(), |it| RawPath(it.path()).to_string());
                let reason = format!("{name} is away; plug it back in, or {remedy}");
                self.hold(Stall { reason, retry_at: None });
            }
        }
    }

    pub fn retry_later(&mut self, reason: &str, pool: &Pool) {
        let retry_at = Some(pool.host().uptime() + pool.limits().job_retry_period);
        self.hold(Stall { reason: reason.to_owned(), retry_at });
    }

    fn hold(&mut self, stall: Stall) {
        self.restart();
        self.stall = Some(stall);
    }

    pub fn status(&self) -> JobStatus {
        let JobRecord { id, kind, progress, .. } = self.record;
        JobStatus {
            id,
            kind,
            done_bytes: progress.done_bytes,
            total_bytes: progress.total_bytes.max(progress.done_bytes),
            blocked: self.stall.as_ref().map(|stall| stall.reason.clone()),
        }
    }

    pub fn outcome(&self, ending: Ending) -> Outcome {
        let JobRecord { id, kind, progress, .. } = self.record;
        Outcome {
            id,
            kind,
            ending,
            done_bytes: progress.done_bytes,
            bad_blocks: progress.bad_blocks,
            repaired_blocks: progress.repaired_blocks,
        }
    }
}
