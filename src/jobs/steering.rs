//! Starting, pausing and cancelling jobs.
//!
//! A job's row is durable before the pool is changed for it, and the pool is changed back before
//! a cancelled job's row goes. So no crash leaves a change without the job that carries it out.

use super::ledger::{self, Controls, Job};
use super::proposal::Plan;
use super::runner::Runner;
use super::task::Task;
use super::{Ending, JobId, JobKind, Rejection, Steer};
use crate::pool::{Change, Role, Settings};

impl Runner {
    /// Carries out `plan`, and returns the job that it leads to.
    pub fn start(&mut self, plan: Plan) -> Result<Option<JobId>, Rejection> {
        let Some(kind) = plan.kind else {
            self.pool().reconfigure(plan.change)?;
            self.store().commit()?;
            return Ok(None);
        };
        if let Some(scrub) =
            self.tasks.iter().find(|task| (kind, task.job.kind) == (JobKind::Scrub, JobKind::Scrub))
        {
            return Ok(Some(scrub.job.id));
        }
        self.controls.last_job.0 = self.controls.last_job.0.saturating_add(1);
        let mut job = Job::new(self.controls.last_job, kind, self.pool().settings());
        job.after = plan.change.settings.unwrap_or(job.before);
        job.departure = plan.departure;
        self.record(&job)?;
        if kind == JobKind::Promote {
            // Sealing would append to files that a promotion promises not to touch.
            self.store().end_segment_unsealed()?;
        }
        let newcomer = match self.pool().reconfigure(plan.change) {
            Ok(enlisted) => enlisted.first().copied(),
            Err(refusal) => {
                ledger::write(self.store(), |rows| job.erase(rows))?;
                return Err(refusal.into());
            }
        };
        job.confirmed = true;
        job.parity_member = newcomer.filter(|_| kind == JobKind::Promote);
        job.departure.iter_mut().for_each(|departure| departure.heir = departure.heir.or(newcomer));
        // The pool has changed, so the job has to run even if this commit fails.
        let recorded = self.record(&job);
        job.tally.total_bytes = self.estimate(kind).unwrap_or(0);
        let id = job.id;
        self.tasks.iter_mut().for_each(Task::restart);
        self.tasks.push(Task::new(job));
        self.publish();
        recorded.map(|()| Some(id))
    }

    pub fn steer(&mut self, steer: Steer) -> Result<(), Rejection> {
        self.pool().check_writable()?;
        let controls = match steer {
            Steer::Cancel => return self.cancel(),
            Steer::Pause => Controls { paused: true, ..self.controls },
            Steer::Resume => Controls { paused: false, ..self.controls },
            Steer::Limit(rate) => {
                Controls { limit_bytes_per_second: rate.filter(|&rate| rate > 0), ..self.controls }
            }
        };
        ledger::write(self.store(), |rows| controls.save(rows))?;
        self.controls = controls;
        if steer == Steer::Resume {
            self.tasks.iter_mut().for_each(Task::restart);
        }
        self.publish();
        Ok(self.commit()?)
    }

    fn cancel(&mut self) -> Result<(), Rejection> {
        let members = self.pool().members();
        let leaving = members.iter().filter(|member| member.role() == Role::Leaving);
        let roles: Vec<_> = leaving.map(|member| (member.id(), Role::Active)).collect();
        let backends = members.iter().filter(|member| member.role() != Role::Spare).count();
        let undo = |settings: Settings, task: &Task| {
            let can_return =
                task.job.after == settings && task.job.before.shape.width() <= backends;
            if can_return { task.job.before } else { settings }
        };
        let settings = self.tasks.iter().rev().fold(self.pool().settings(), undo);
        let regains_parity = settings.shape.parity() > self.pool().settings().shape.parity();
        roles.iter().for_each(|&(member, _)| self.upkeep.forgo_takeover(member));
        self.pool().reconfigure(Change { settings: Some(settings), roles, ..Change::default() })?;
        let jobs: Vec<_> = self.tasks.iter().map(|task| task.job.clone()).collect();
        while !self.tasks.is_empty() {
            self.conclude(0, Ending::Cancelled);
        }
        self.store().commit()?;
        ledger::write(self.store(), |rows| jobs.iter().for_each(|job| job.erase(rows)))?;
        // Whoever cancels wants quiet, so only lost protection is worth making up for at once.
        if regains_parity {
            self.catch_up_if_needed()?;
        }
        self.publish();
        Ok(self.store().commit()?)
    }

    fn record(&self, job: &Job) -> Result<(), Rejection> {
        ledger::write(self.store(), |rows| {
            job.save(rows);
            self.controls.save(rows);
        })?;
        Ok(self.store().commit()?)
    }

    /// How much data a new job of `kind` has before it, to be shown until its first step.
    fn estimate(&self, kind: JobKind) -> Option<u64> {
        match kind {
            JobKind::Scrub => Some(self.store().usage().live_bytes),
            _ => self.survey(kind).pending_bytes(self.store()).ok(),
        }
    }
}
