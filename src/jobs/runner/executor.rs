//! Takes a job through its steps, past what blocks it, to its end or its cancelling.
//!
//! No fault ends a job: it blocks the job, which is tried again. A job's work is durable before
//! its row goes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::job::Job;
use super::queue::Queue;
use super::record::JobRecord;
use super::throttle::Batch;
use crate::fs::Filesystem;
use crate::jobs::background::{BackgroundTasks, cleaner, remove_drained};
use crate::jobs::kinds::{Finish, JobKind, Spec};
use crate::jobs::membership::{Membership, held_bytes, membership};
use crate::jobs::migration::SpaceWatch;
use crate::jobs::report::{Ending, SharedStatus};
use crate::jobs::request::Rejection;
use crate::jobs::rows::{self, JobId};
use crate::jobs::worker::{Context, Obstacle, StepResult};
use crate::pool::{Fault, Health, Pool};
use crate::store::{RUN_SEGMENTS, Store};

pub(super) struct Executor {
    fs: Arc<Filesystem>,
    shared: Arc<Mutex<SharedStatus>>,
    /// What the jobs' plans rest on.
    membership: Membership,
    batch: Batch,
    space_watch: SpaceWatch,
    /// Whether new data was avoiding a slow backend at the last look.
    had_slow_members: bool,
}

impl Executor {
    pub fn new(fs: Arc<Filesystem>, shared: Arc<Mutex<SharedStatus>>) -> Self {
        let pool = fs.store().pool();
        Self {
            membership: membership(pool),
            batch: Batch::new(pool.host().uptime()),
            space_watch: SpaceWatch::default(),
            had_slow_members: false,
            fs,
            shared,
        }
    }

    /// Whether the backends have changed since this was last asked.
    pub fn notice_membership(&mut self) -> bool {
        let present = membership(self.pool());
        std::mem::replace(&mut self.membership, present) != self.membership
    }

    /// Steps the job at `index`, and returns how much data that handled.
    pub fn advance(
        &mut self,
        queue: &mut Queue,
        background: &mut BackgroundTasks,
        index: usize,
    ) -> u64 {
        self.try_advance(queue, background, index).unwrap_or_else(|error| {
            // If a backend left just now, the job is planned anew and may well go on.
            if membership(self.pool()) == self.membership {
                log::warn!("the {} job cannot go on: {error}", queue[index].record.kind);
                queue[index].retry_later(&error.to_string(), self.pool());
            }
            0
        })
    }

    fn try_advance(
        &mut self,
        queue: &mut Queue,
        background: &mut BackgroundTasks,
        index: usize,
    ) -> Result<u64, Rejection> {
        self.pool().measure_space();
        let context = Context {
            fs: &self.fs,
            assignments: queue.assignments(),
            measure: queue[index].record.measure(),
            has_uncommitted_work: self.has_uncommitted_work(),
            // Short steps keep to a limit more evenly.
            segments: queue.controls.limit_bytes_per_second.map_or(RUN_SEGMENTS, |_| 1),
        };
        match queue[index].step(&context) {
            Ok(StepResult::Advanced(bytes)) => return Ok(bytes),
            Ok(StepResult::NeedsCommit) => self.commit(queue)?,
            Ok(StepResult::Finished) => self.finish(queue, background, index)?,
            Ok(StepResult::Blocked(obstacle)) => {
                self.unblock(queue, background, index, obstacle)?
            }
            Err(Fault::NoSpace) => self.unblock(queue, background, index, Obstacle::OutOfSpace)?,
            Err(fault) => return Err(fault.into()),
        }
        Ok(0)
    }

    /// Clears `obstacle` if that can be done, or else makes the job wait for it or end.
    fn unblock(
        &mut self,
        queue: &mut Queue,
        background: &mut BackgroundTasks,
        index: usize,
        obstacle: Obstacle,
    ) -> Result<(), Rejection> {
        let spec = queue[index].spec();
        if obstacle == Obstacle::OutOfSpace && self.make_space(queue, background, spec)? {
            queue[index].restart();
        } else if spec.waits_when_blocked {
            queue[index].wait_for(obstacle, self.pool());
        } else {
            self.finish(queue, background, index)?;
        }
        Ok(())
    }

    /// Frees some space for a job, and says whether there was any to free.
    fn make_space(
        &mut self,
        queue: &Queue,
        background: &mut BackgroundTasks,
        spec: &Spec,
    ) -> Result<bool, Fault> {
        let before = held_bytes(self.pool());
        self.commit(queue)?;
        if held_bytes(self.pool()) >= before && spec.cleans_for_space {
            cleaner::clean(&self.fs, &mut background.suspects)?;
            self.commit(queue)?;
        }
        Ok(held_bytes(self.pool()) < before)
    }

    fn finish(
        &mut self,
        queue: &mut Queue,
        background: &mut BackgroundTasks,
        index: usize,
    ) -> Result<(), Rejection> {
        self.commit(queue)?;
        let store = self.fs.store();
        remove_drained(store)?;
        background.alerts.name_damaged_files(&self.fs, &self.shared)?;
        let JobRecord { kind, departure, progress, .. } = queue[index].record;
        if let Some(leaving) = departure.and_then(|it| store.pool().member(it.member))
            && !progress.met_damage
        {
            let why = if store.pool().check_quorum_without(&[leaving.id()]).is_err() {
                "too few of the other backends are present to record that one has left; plug them back in, or `replace` them"
            } else if store.catalog().can_do_without(&leaving) {
                "the leaving backend still holds columns"
            } else {
                "there is no room on the other backends for its copy of the catalog; delete files and snapshots"
            };
            queue[index].retry_later(why, store.pool());
            return Ok(());
        }
        (kind.spec().on_finish)(Finish {
            store,
            controls: &mut queue.controls,
            inventory: &background.inventory,
            space_watch: &mut self.space_watch,
        })?;
        queue.erase_record(index)?;
        let is_damaged = progress.met_damage && !self.shared.lock().damaged_files.is_empty();
        let ending = if is_damaged { Ending::Damaged } else { Ending::Done };
        let job = queue.remove(index);
        self.report_end(queue, background, &job, ending);
        Ok(())
    }

    /// Drops every job and changes the pool back. All is durable after the next commit.
    pub fn cancel_all(
        &mut self,
        queue: &mut Queue,
        background: &mut BackgroundTasks,
    ) -> Result<(), Rejection> {
        let reversal = queue.reversal();
        let parity = self.pool().settings().shape.parity();
        let regains_parity = reversal.settings.is_some_and(|it| it.shape.parity() > parity);
        reversal.roles.iter().for_each(|&(member, _)| background.spares.forgo_replacement(member));
        self.pool().reconfigure(reversal)?;
        let jobs = queue.remove_all();
        jobs.iter().for_each(|job| self.report_end(queue, background, job, Ending::Cancelled));
        self.store().commit()?;
        rows::write(self.store(), |rows| jobs.iter().for_each(|job| job.record.erase(rows)))?;
        // Whoever cancels wants quiet, so only lost protection is worth making up for at once.
        if regains_parity {
            self.catch_up_if_needed(queue)?;
        }
        Ok(())
    }

    /// Tells how `job` ended, which has left the queue.
    fn report_end(
        &self,
        queue: &Queue,
        background: &mut BackgroundTasks,
        job: &Job,
        ending: Ending,
    ) {
        background.inventory.recheck();
        let shortages = background.inventory.shortages(self.pool());
        let mut shared = self.shared.lock();
        shared.shortages = shortages;
        if job.record.id == JobId::CATCH_UP {
            shared.catching_up.clear();
        }
        shared.controls = queue.controls;
        shared.job_ended(self.pool(), job.outcome(ending));
    }

    pub fn catch_up_if_needed(&mut self, queue: &mut Queue) -> Result<(), Fault> {
        if self.pool().is_read_only() {
            return Ok(());
        }
        if queue.estimate(JobKind::CatchUp)? == 0 {
            return self.space_watch.reset(self.fs.store());
        }
        queue.start_catch_up();
        Ok(())
    }

    /// Commits if that is due, or else catches up if the room for it has come. Says whether it did
    /// either.
    pub fn do_what_is_due(&mut self, queue: &mut Queue) -> Result<bool, Fault> {
        let is_joining = self.pool().members().iter().any(|it| it.health() == Health::Joining);
        let (now, ready_bytes) = (self.now(), self.store().usage().ready_bytes);
        if is_joining || self.batch.is_due(now, ready_bytes, self.pool().limits()) {
            self.commit(queue)?;
        } else if self.space_watch.take_if_reached(ready_bytes)
            || self.have_slow_members_recovered()
        {
            self.catch_up_if_needed(queue)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn have_slow_members_recovered(&mut self) -> bool {
        let has_slow_members = self.pool().members().iter().any(|member| member.is_slow());
        std::mem::replace(&mut self.had_slow_members, has_slow_members) && !has_slow_members
    }

    /// Counts `bytes` of work, a job's or a chore's, towards the next commit.
    pub fn count_work(&mut self, bytes: u64) {
        self.batch.add(bytes);
    }

    pub fn has_uncommitted_work(&self) -> bool {
        !self.batch.is_empty()
    }

    /// Makes the work so far durable, with each job's progress, and frees what it has emptied.
    pub fn commit(&mut self, queue: &Queue) -> Result<(), Fault> {
        if self.has_uncommitted_work() {
            queue.save_progress()?;
        }
        self.store().commit()?;
        self.batch = Batch::new(self.now());
        Ok(())
    }

    fn store(&self) -> &Store {
        self.fs.store()
    }

    fn pool(&self) -> &Pool {
        self.store().pool()
    }

    fn now(&self) -> Duration {
        self.pool().host().uptime()
    }
}
