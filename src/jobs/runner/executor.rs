//! Runs the steps of jobs, handles what blocks them, and ends or cancels them.
//!
//! No fault ends a job: it blocks the job, which is retried. A job's work is durable before its row
//! is erased.

use std::sync::Arc;

use super::erase_plaintext::Wait;
use super::job::Job;
use super::record::JobRecord;
use super::scheduler::Runner;
use super::throttle::commit_is_due;
use crate::jobs::background::remove_drained;
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::{membership, online_members, total_column_bytes};
use crate::jobs::report::JobEnding;
use crate::jobs::request::Rejection;
use crate::jobs::rows::{self, unix_seconds};
use crate::jobs::worker::{Context, Obstacle, StepResult};
use crate::pool::{Fault, Health};
use crate::store::RUN_SEGMENTS;

impl Runner {
    /// Runs one step of the job at `index`, and returns the data bytes handled.
    pub(super) fn advance(&mut self, index: usize) -> u64 {
        self.try_advance(index).unwrap_or_else(|error| {
            // If a backend has just gone offline, the job restarts and may be able to continue.
            if membership(self.pool()) == self.membership {
                let job = &mut self.queue.jobs[index];
                log::warn!("the {} job is blocked: {error}", job.record.kind);
                job.retry_later(&error.to_string(), self.fs.store().pool());
            }
            0
        })
    }

    fn try_advance(&mut self, index: usize) -> Result<u64, Rejection> {
        self.pool().measure_space();
        let context = Context {
            fs: &self.fs,
            assignments: self.queue.assignments(),
            measure: self.queue.jobs[index].record.measure(),
            has_uncommitted_work: self.uncommitted_bytes > 0,
            // Short steps follow a rate limit more evenly.
            segments: self.queue.controls.limit_bytes_per_second.map_or(RUN_SEGMENTS, |_| 1),
        };
        match self.queue.jobs[index].step(&context) {
            Ok(StepResult::Advanced(bytes)) => return Ok(bytes),
            Ok(StepResult::NeedsCommit) => self.commit()?,
            Ok(StepResult::Finished) => self.finish(index)?,
            Ok(StepResult::Blocked(obstacle)) => self.unblock(index, obstacle)?,
            Err(Fault::NoSpace) => self.unblock(index, Obstacle::OutOfSpace)?,
            Err(fault) => return Err(fault.into()),
        }
        Ok(0)
    }

    /// Clears `obstacle` if possible. Otherwise a catch-up job ends, and any other job waits.
    fn unblock(&mut self, index: usize, obstacle: Obstacle) -> Result<(), Rejection> {
        let kind = self.queue.jobs[index].record.kind;
        if obstacle == Obstacle::OutOfSpace && self.make_space(kind)? {
            self.queue.jobs[index].restart();
        } else if kind == JobKind::CatchUp {
            self.finish(index)?;
        } else {
            self.queue.jobs[index].wait_for(obstacle, self.fs.store().pool());
        }
        Ok(())
    }

    /// Frees some space for a job, and says whether there was any to free.
    fn make_space(&mut self, kind: JobKind) -> Result<bool, Fault> {
        let before = total_column_bytes(self.pool());
        self.commit()?;
        if total_column_bytes(self.pool()) >= before && kind.cleans_for_space() {
            self.background.clean(&self.fs)?;
            self.commit()?;
        }
        Ok(total_column_bytes(self.pool()) < before)
    }

    fn finish(&mut self, index: usize) -> Result<(), Rejection> {
        self.commit()?;
        remove_drained(self.fs.store())?;
        let JobRecord { kind, departure, progress, .. } = self.queue.jobs[index].record;
        if kind == JobKind::Convert
            && let Some(wait) = self.erase_plaintext(progress.met_damage)?
        {
            let (job, pool) = (&mut self.queue.jobs[index], self.fs.store().pool());
            match wait {
                Wait::ForBackend(member) => job.wait_for(Obstacle::Absent(member), pool),
                Wait::Briefly(why) => job.retry_later(why, pool),
            }
            return Ok(());
        }
        let (store, pool) = (self.fs.store(), self.fs.store().pool());
        self.background.alerts.list_damaged_files(&self.fs, &self.shared)?;
        if let Some(leaving) = departure.and_then(|departure| pool.member(departure.member))
            && !progress.met_damage
        {
            let why = if pool.check_quorum_without(&[leaving.id()]).is_err() {
                "too few of the other backends are present to record that one has left; plug them back in, or `replace` them"
            } else if store.catalog().can_do_without(&leaving) {
                "the leaving backend still holds columns"
            } else {
                "there is no space on the other backends for its catalog replica; delete files and snapshots"
            };
            self.queue.jobs[index].retry_later(why, pool);
            return Ok(());
        }
        if kind == JobKind::CatchUp {
            self.catch_up_watch.reset(store)?;
        } else if kind == JobKind::Scrub {
            // This is saved in the transaction that erases the job's row.
            self.queue.controls.last_scrub = Some(unix_seconds(pool.host().now()));
            online_members(pool).for_each(|member| member.note_scrubbed());
            self.background.inventory.scrub_finished(pool);
        }
        self.queue.erase_record(index)?;
        let is_damaged = progress.met_damage && !self.shared.lock().damaged_files.is_empty();
        let job = self.queue.jobs.remove(index);
        self.report_end(&[job], if is_damaged { JobEnding::Damaged } else { JobEnding::Done });
        Ok(())
    }

    /// Drops every job and reverts the pool's settings and roles, durably.
    pub(super) fn cancel_all(&mut self) -> Result<(), Rejection> {
        if self.queue.has(JobKind::Scrub) {
            self.background.scrub_timer.note_cancelled(self.fs.store())?;
        }
        let (store, reversal) = (Arc::clone(self.fs.store()), self.queue.reversal());
        let parity = store.pool().settings().shape.parity();
        let regains_parity =
            reversal.settings.is_some_and(|settings| settings.shape.parity() > parity);
        reversal
            .roles
            .iter()
            .for_each(|&(member, _)| self.background.spares.forgo_replacement(member));
        store.pool().reconfigure(reversal)?;
        let jobs = std::mem::take(&mut self.queue.jobs);
        self.report_end(&jobs, JobEnding::Cancelled);
        store.commit()?;
        rows::write(&store, |rows| jobs.iter().for_each(|job| job.record.erase(rows)))?;
        // Cancelling asks for the I/O to stop, so only lost redundancy is restored at once.
        if regains_parity {
            self.catch_up_if_needed()?;
        }
        self.publish();
        Ok(store.commit()?)
    }

    /// Publishes how `jobs` ended. They have already left the queue.
    fn report_end(&mut self, jobs: &[Job], ending: JobEnding) {
        self.background.inventory.recheck();
        let mut shared = self.shared.lock();
        self.publish_to(&mut shared);
        jobs.iter().for_each(|job| shared.job_ended(self.pool(), job.outcome(ending)));
    }

    pub(super) fn catch_up_if_needed(&mut self) -> Result<(), Fault> {
        if self.pool().is_read_only() {
            return Ok(());
        }
        if self.queue.estimate(JobKind::CatchUp)? == 0 {
            return self.catch_up_watch.reset(self.fs.store());
        }
        self.queue.start_catch_up();
        Ok(())
    }

    /// Commits if that is due, or else starts a catch-up if one has become possible. Says whether it
    /// did either.
    pub(super) fn commit_or_catch_up(&mut self) -> Result<bool, Fault> {
        let pool = self.pool();
        let is_joining = pool.members().iter().any(|member| member.health() == Health::Joining);
        let age = pool.host().uptime() - self.committed_at;
        let ready_bytes = self.fs.store().usage().ready_bytes;
        if is_joining || commit_is_due(self.uncommitted_bytes, age, ready_bytes, pool.limits()) {
            self.commit()?;
        } else if self.catch_up_watch.take_if_due(self.fs.store().pool(), ready_bytes) {
            self.catch_up_if_needed()?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Makes the work so far durable, with each job's progress, and frees the emptied segments.
    pub fn commit(&mut self) -> Result<(), Fault> {
        if self.uncommitted_bytes > 0 {
            self.queue.save_progress()?;
        }
        self.fs.store().commit()?;
        (self.uncommitted_bytes, self.committed_at) = (0, self.pool().host().uptime());
        Ok(())
    }
}
