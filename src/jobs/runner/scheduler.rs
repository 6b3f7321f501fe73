//! Chooses the next piece of background work, among the jobs and the chores.
//!
//! A step that finds nothing to do touches no backend. Whatever changes the queue is published to
//! the shared status before the call returns.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use indicatif::HumanBytes;
use parking_lot::Mutex;

use super::executor::Executor;
use super::queue::Queue;
use super::throttle::Throttle;
use crate::backend::RawPath;
use crate::fs::Filesystem;
use crate::jobs::background::{BackgroundOptions, BackgroundTasks, cleaner, remove_drained};
use crate::jobs::kinds::{JobKind, Spec};
use crate::jobs::maintenance::Maintenance;
use crate::jobs::repair::ScrubNeed;
use crate::jobs::report::SharedStatus;
use crate::jobs::request::{JobControl, Plan, Rejection};
use crate::jobs::rows::{Controls, HistoryEntry, JobId, history};
use crate::pool::{Fault, Pool};

/// What no pause holds up is looked after at least this often, however long the work rests.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// What the history calls the start of a job that no command asked for.
const JOB_STARTED: &str = "job-started";

/// What [`Runner::step`] did. Call it again at once after a request or a change of the controls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// There may be more to do after the pause.
    Worked { pause: Duration },
    /// Nothing can be done for now. Call it again in about a second.
    Idle,
}

/// The background work of one open pool.
pub(crate) struct Runner {
    fs: Arc<Filesystem>,
    shared: Arc<Mutex<SharedStatus>>,
    queue: Queue,
    executor: Executor,
    background: BackgroundTasks,
    throttle: Throttle,
    /// The uptime before which no work is done, unless the jobs or the backends change.
    resting_until: Duration,
}

impl Runner {
    pub fn open(
        fs: Arc<Filesystem>,
        shared: Arc<Mutex<SharedStatus>>,
        options: BackgroundOptions,
    ) -> Result<Self, Fault> {
        let mut runner = Self {
            queue: Queue::load(Arc::clone(fs.store()))?,
            executor: Executor::new(Arc::clone(&fs), Arc::clone(&shared)),
            background: BackgroundTasks::new(&fs, &shared, options),
            throttle: Throttle::new(fs.store()),
            resting_until: Duration::ZERO,
            fs,
            shared,
        };
        runner.executor.catch_up_if_needed(&mut runner.queue)?;
        runner.take_inventory();
        runner.background.alerts.name_damaged_files(&runner.fs, &runner.shared)?;
        runner.publish();
        Ok(runner)
    }

    pub fn is_paused(&self) -> bool {
        self.queue.controls.paused
    }

    /// Carries out `plan`, and returns the job that it leads to.
    pub fn start(&mut self, plan: Plan) -> Result<Option<JobId>, Rejection> {
        if let Some(name) = &plan.snapshot {
            let deleted = self.fs.delete_snapshot(name.as_os_str());
            deleted.map_err(|error| Rejection::of_snapshot(name, error))?;
            self.fs.store().commit_if_space_allows()?;
        }
        let started = self.queue.start(plan);
        self.resting_until = Duration::ZERO;
        self.publish();
        started
    }

    /// Pauses, resumes, limits or cancels all jobs, durably.
    pub fn control(&mut self, command: JobControl) -> Result<(), Rejection> {
        self.pool().check_writable()?;
        self.resting_until = Duration::ZERO;
        self.record(HistoryEntry::COMMAND, describe(command));
        let controls = self.queue.controls;
        self.queue.set_controls(match command {
            JobControl::Cancel => return self.cancel(),
            JobControl::Pause => Controls { paused: true, ..controls },
            JobControl::Resume => Controls { paused: false, ..controls },
            JobControl::Limit(rate) => {
                Controls { limit_bytes_per_second: rate.filter(|&rate| rate > 0), ..controls }
            }
        })?;
        if command == JobControl::Resume {
            self.queue.restart_all();
        }
        self.publish();
        Ok(self.commit()?)
    }

    fn cancel(&mut self) -> Result<(), Rejection> {
        if self.queue.has(JobKind::Scrub) {
            self.background.scrub_timer.note_cancelled(self.fs.store())?;
        }
        self.executor.cancel_all(&mut self.queue, &mut self.background)?;
        self.publish();
        Ok(self.fs.store().commit()?)
    }

    /// Sets the scrub schedule or clears error counts, durably.
    pub fn maintain(&mut self, command: &Maintenance) -> Result<(), Rejection> {
        self.pool().check_writable()?;
        let summary = match command {
            Maintenance::ScrubEvery { days } => {
                self.background.scrub_timer.set_interval(self.fs.store(), *days)?;
                days.map_or("Switch scheduled scrubs off.".into(), |days| {
                    format!("Set the days between scheduled scrubs to {days}.")
                })
            }
            Maintenance::ClearErrors { backend } => self.clear_errors(backend.as_deref())?,
        };
        self.record(HistoryEntry::COMMAND, summary);
        self.store_history();
        self.publish();
        Ok(self.commit()?)
    }

    /// Returns a summary for the history.
    fn clear_errors(&mut self, id: Option<&str>) -> Result<String, Rejection> {
        let mut members = self.pool().members();
        members.retain(|member| id.is_none_or(|id| id == member.id().to_string()));
        let whose = match (id, members.first()) {
            (None, _) => "all backends".into(),
            (Some(_), Some(member)) => RawPath(member.path()).to_string(),
            (Some(id), None) => {
                return Err(Rejection::Impossible(format!("no backend has the id {id:?}")));
            }
        };
        for member in members {
            member.clear_errors();
            self.shared.lock().errors_recorded_at.remove(&member.id().to_string());
        }
        self.background.recorder.store_records(self.fs.store())?;
        Ok(format!("Clear the error counts of {whose}."))
    }

    /// The whole history, oldest first, with the entries that could not be stored yet.
    pub fn history(&self) -> Result<Vec<HistoryEntry>, Fault> {
        let mut entries = history::read(self.fs.store())?;
        let mut shared = self.shared.lock();
        shared.listen(self.pool());
        entries.extend(shared.unstored_history.iter().cloned());
        Ok(entries)
    }

    /// Has the next commit make the history and the error counts durable, if the pool can take them.
    pub fn store_history(&mut self) {
        self.shared.lock().listen(self.pool());
        self.background.recorder.flush(self.fs.store(), &self.shared);
    }

    fn record(&self, event: &str, message: impl Display) {
        self.shared.lock().record(HistoryEntry::new(self.pool(), event, message));
    }

    /// Makes the work so far durable.
    pub fn commit(&mut self) -> Result<(), Fault> {
        self.executor.commit(&self.queue)
    }

    pub fn step(&mut self) -> Step {
        let started = self.now();
        self.notice_changes();
        self.background.alerts.observe(&self.fs, &self.shared);
        self.background.scheduled.observe(&self.fs, &self.shared);
        let is_taking_inventory = self.take_inventory();
        self.resume_rollback(started);
        let is_resting = started < self.resting_until;
        let handled_bytes = match (self.pool().is_writable() && !is_resting, self.is_paused()) {
            (true, false) => self.work(started),
            (true, true) => self.copy_catalog_if_urgent(started),
            (false, _) => None,
        };
        self.background.recorder.observe(self.fs.store(), &self.shared);
        self.publish();
        match handled_bytes {
            _ if is_resting => {}
            Some(bytes) => self.rest_after(bytes, started),
            None if is_taking_inventory => self.rest_after(0, started),
            None => return Step::Idle,
        }
        Step::Worked { pause: self.resting_until.saturating_sub(self.now()).min(LONGEST_PAUSE) }
    }

    /// Looks at all the files that are still to be looked at.
    pub fn finish_inventory(&mut self) {
        while self.take_inventory() {}
        self.publish();
    }

    fn notice_changes(&mut self) {
        let mut shared = self.shared.lock();
        shared.listen(self.pool());
        let returned = std::mem::take(&mut shared.returned);
        shared.catching_up.extend(&returned);
        drop(shared);
        if self.executor.notice_membership() || !returned.is_empty() {
            self.queue.restart_all();
            self.resting_until = Duration::ZERO;
        }
        if !returned.is_empty() {
            self.background.note_returned(&returned);
            self.queue.start_catch_up();
        }
    }

    /// Looks at the backends' files for a while if that is due, and says whether there are more.
    /// This goes on while work is paused, and in a pool that is read-only.
    fn take_inventory(&mut self) -> bool {
        let (store, inventory) = (self.fs.store(), &mut self.background.inventory);
        let mut shared = self.shared.lock();
        shared.listen(store.pool());
        if !shared.doubts.is_empty() {
            let doubts = std::mem::take(&mut shared.doubts);
            doubts.into_iter().for_each(|(member, doubt)| inventory.doubt(member, doubt));
            shared.shortages = inventory.shortages(store.pool());
        }
        drop(shared);
        inventory.advance(store).unwrap_or_else(|fault| {
            log::warn!("the backends' files cannot be counted for now: {fault}");
            false
        })
    }

    /// No pause may keep the files from being changed.
    fn resume_rollback(&mut self, now: Duration) {
        if self.pool().is_writable()
            && self.background.may_run(now)
            && let Err(error) = self.fs.resume_rollback()
        {
            log::warn!("the rollback is put off: {error}");
            self.background.put_off(now);
        }
    }

    /// Does the most urgent thing, if there is any, and returns how much data that handled.
    fn work(&mut self, started: Duration) -> Option<u64> {
        let next = self.queue.next(started);
        let spec = next.map(|index| self.queue[index].spec());
        let task = self.background.may_run(started).then(|| self.run_background_task(spec));
        let bytes = match (task, next) {
            (Some(Ok(Some(bytes))), _) => bytes,
            (Some(Err(error)), _) => {
                log::warn!("background work is put off: {error}");
                self.background.put_off(self.now());
                0
            }
            (_, Some(index)) => self.executor.advance(&mut self.queue, &mut self.background, index),
            (_, None) => return None,
        };
        self.executor.count_work(bytes);
        Some(bytes)
    }

    /// No pause may leave all that is written from then on short of copies.
    fn copy_catalog_if_urgent(&mut self, started: Duration) -> Option<u64> {
        let catalog = self.fs.store().catalog();
        if !self.background.may_run(started) || !catalog.is_copy_urgent() {
            return None;
        }
        catalog.place_copies().unwrap_or_else(|fault| {
            log::warn!("copying the catalog is put off: {fault}");
            self.background.put_off(started);
            None
        })
    }

    /// Does the first chore that is due and goes before the job that is `next`. Returns how much
    /// data it handled.
    fn run_background_task(&mut self, next: Option<&Spec>) -> Result<Option<u64>, Rejection> {
        let (store, background) = (self.fs.store(), &mut self.background);
        if self.executor.do_what_is_due(&mut self.queue)? {
            return Ok(Some(0));
        }
        if let Some(bytes) = store.catalog().place_copies()? {
            return Ok(Some(bytes));
        }
        if store.catalog().reclaim_space()? {
            return Ok(Some(0));
        }
        if let Some(plan) = background.spares.plan_spare_replacement(store) {
            let summary = plan.reply.summary.join(" ");
            self.start(plan)?;
            self.record(JOB_STARTED, format_args!("a spare takes over: {summary}"));
            return Ok(Some(0));
        }
        if background.inventory.bears_out_catalog() && background.sweeper.sweep(store)? {
            return Ok(Some(0));
        }
        if let Some(bytes) = background.inventory.repair(store)? {
            return Ok(Some(bytes));
        }
        if let Some(need) = background.inventory.scrub_need() {
            self.start_scrub(need)?;
            return Ok(Some(0));
        }
        if next.is_none_or(|job| job.yields_to_repairs)
            && let Some(bytes) = background.suspects.repair_next(store, &mut background.recorder)?
        {
            return Ok(Some(bytes));
        }
        if next.is_none_or(|job| job.yields_to_reclaim) && self.fs.reclaim_backlog() {
            return Ok(Some(0));
        }
        // Those that the schedule deletes are not worth a job, or an event every hour.
        if next.is_none_or(|job| job.yields_to_reclaim)
            && !self.queue.has(JobKind::DeleteSnapshot)
            && self.fs.free_deleted_snapshots().map_err(Fault::from)?
        {
            return Ok(Some(0));
        }
        if next.is_none() { self.run_idle_task() } else { Ok(None) }
    }

    /// Does a chore that waits until no job can go on.
    fn run_idle_task(&mut self) -> Result<Option<u64>, Rejection> {
        if self.queue.allows_cleaning() {
            if let Some(bytes) = cleaner::clean_ahead(&self.fs, &mut self.background.suspects)? {
                return Ok(Some(bytes));
            }
            if let Some(defragmenter) = &mut self.background.defragmenter
                && let Some(bytes) = defragmenter.step(&self.fs)?
            {
                return Ok(Some(bytes));
            }
            if self.executor.has_uncommitted_work() {
                self.commit()?;
                return Ok(Some(0));
            }
        }
        if self.is_scrub_due() {
            self.start(Plan { kind: Some(JobKind::Scrub), ..Plan::default() })?;
            log::info!("starting the scheduled scrub");
            self.record(JOB_STARTED, "the scheduled scrub has started");
            return Ok(Some(0));
        }
        Ok(remove_drained(self.fs.store())?.then_some(0))
    }

    fn is_scrub_due(&self) -> bool {
        self.background.scrubs
            && !self.queue.has(JobKind::Scrub)
            && !self.fs.store().is_stalled()
            && self.background.scrub_timer.is_due(self.pool(), self.queue.controls.last_scrub)
    }

    /// A backend that another program has written to may be wrong in ways that only reading shows.
    fn start_scrub(&mut self, need: ScrubNeed) -> Result<(), Rejection> {
        if need == ScrubNeed::FromTheStart {
            self.queue.rewind(JobKind::Scrub);
        }
        self.start(Plan { kind: Some(JobKind::Scrub), ..Plan::default() })?;
        self.background.inventory.scrub_began();
        self.record(JOB_STARTED, "a scrub has started, since a backend may hold stale data");
        Ok(())
    }

    fn rest_after(&mut self, bytes: u64, started: Duration) {
        let limit = self.queue.controls.limit_bytes_per_second;
        let rest = self.throttle.rest_after(self.fs.store(), bytes, started, limit);
        self.resting_until = self.now() + rest;
    }

    fn publish(&self) {
        let shortages = self.background.inventory.shortages(self.pool());
        let mut shared = self.shared.lock();
        shared.shortages = shortages;
        let timer = &self.background.scrub_timer;
        shared.scrub_every_days = timer.every_days();
        shared.next_scrub = timer.next(self.pool(), self.queue.controls.last_scrub);
        self.queue.publish(&mut shared);
    }

    fn pool(&self) -> &Pool {
        self.fs.store().pool()
    }

    fn now(&self) -> Duration {
        self.pool().host().uptime()
    }
}

/// The command in the words of the history.
fn describe(command: JobControl) -> String {
    match command {
        JobControl::Pause => "Pause the jobs.".into(),
        JobControl::Resume => "Resume the jobs.".into(),
        JobControl::Cancel => "Cancel the jobs.".into(),
        JobControl::Limit(None | Some(0)) => "Lift the jobs' rate limit.".into(),
        JobControl::Limit(Some(bytes)) => format!("Limit the jobs to {}/s.", HumanBytes(bytes)),
    }
}
