//! Chooses the next step among the jobs and the background tasks.
//!
//! A step that finds nothing to do touches no backend. Whatever changes the queue is published to
//! the shared status before the call returns.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use indicatif::HumanBytes;
use parking_lot::Mutex;

use super::executor::Executor;
use super::throttle::pause_after_step;
use crate::backend::RawPath;
use crate::fs::Filesystem;
use crate::jobs::background::{BackgroundOptions, BackgroundTasks, cleaner, remove_drained};
use crate::jobs::kinds::JobKind;
use crate::jobs::repair::ScrubNeed;
use crate::jobs::report::SharedStatus;
use crate::jobs::request::{JobControl, JobPlan, Maintenance, Rejection};
use crate::jobs::rows::{Controls, HistoryEntry, JobId, history};
use crate::pool::{Fault, Pool};

/// The tasks that run even while jobs are paused run at least this often, however long the throttle
/// delays the jobs.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// The history's event name for the start of a job that no command requested.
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
    executor: Executor,
    background: BackgroundTasks,
    /// How many calls applications had made by the end of the last step.
    foreground_ops: u64,
    /// The uptime until which the throttle delays work, unless the jobs or the backends change.
    throttled_until: Duration,
}

impl Runner {
    pub fn open(
        fs: Arc<Filesystem>,
        shared: Arc<Mutex<SharedStatus>>,
        options: BackgroundOptions,
    ) -> Result<Self, Fault> {
        let mut runner = Self {
            executor: Executor::open(Arc::clone(&fs), Arc::clone(&shared))?,
            background: BackgroundTasks::new(&fs, &shared, options),
            foreground_ops: fs.store().foreground_ops(),
            throttled_until: Duration::ZERO,
            fs,
            shared,
        };
        runner.executor.catch_up_if_needed()?;
        runner.take_inventory();
        runner.background.alerts.list_damaged_files(&runner.fs, &runner.shared)?;
        runner.publish();
        Ok(runner)
    }

    pub fn is_paused(&self) -> bool {
        self.executor.queue.controls.paused
    }

    /// Carries out `plan`, and returns the job that it starts or joins.
    pub fn start(&mut self, plan: JobPlan) -> Result<Option<JobId>, Rejection> {
        if let Some(name) = &plan.snapshot {
            let deleted = self.fs.delete_snapshot(name.as_os_str());
            deleted.map_err(|error| Rejection::of_snapshot(name, error))?;
            self.fs.store().commit_if_space_allows()?;
        }
        let started = self.executor.queue.start(plan);
        self.throttled_until = Duration::ZERO;
        self.publish();
        started
    }

    /// Pauses, resumes, limits or cancels all jobs, durably.
    pub fn control(&mut self, command: JobControl) -> Result<(), Rejection> {
        self.pool().check_writable()?;
        self.throttled_until = Duration::ZERO;
        self.record(HistoryEntry::COMMAND, describe(command));
        let controls = self.executor.queue.controls;
        self.executor.queue.set_controls(match command {
            JobControl::Cancel => return self.cancel(),
            JobControl::Pause => Controls { paused: true, ..controls },
            JobControl::Resume => Controls { paused: false, ..controls },
            JobControl::Limit(rate) => {
                Controls { limit_bytes_per_second: rate.filter(|&rate| rate > 0), ..controls }
            }
        })?;
        if command == JobControl::Resume {
            self.executor.queue.restart_all();
        }
        self.publish();
        Ok(self.commit()?)
    }

    fn cancel(&mut self) -> Result<(), Rejection> {
        if self.executor.queue.has(JobKind::Scrub) {
            self.background.scrub_timer.note_cancelled(self.fs.store())?;
        }
        self.executor.cancel_all(&mut self.background)?;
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
        let subject = match (id, members.first()) {
            (None, _) => "all backends".into(),
            (Some(_), Some(member)) => RawPath(member.path()).to_string(),
            (Some(id), None) => {
                return Err(Rejection::Impossible(format!("no backend has the id {id:?}")));
            }
        };
        for member in members {
            member.clear_errors();
            self.shared.lock().error_history_timers.remove(&member.id().to_string());
        }
        self.background.recorder.store_records(self.fs.store())?;
        Ok(format!("Clear the error counts of {subject}."))
    }

    /// The whole history, oldest first, with the entries that could not be stored yet.
    pub fn history(&self) -> Result<Vec<HistoryEntry>, Fault> {
        let mut entries = history::read(self.fs.store())?;
        let mut shared = self.shared.lock();
        shared.listen(self.pool());
        entries.extend(shared.unstored_history.iter().cloned());
        Ok(entries)
    }

    /// Stores the history and the error counts for the next commit, if the pool can commit them.
    pub fn store_history(&mut self) {
        self.shared.lock().listen(self.pool());
        self.background.recorder.flush(self.fs.store(), &self.shared);
    }

    fn record(&self, event: &str, message: impl Display) {
        self.shared.lock().record(HistoryEntry::new(self.pool(), event, message));
    }

    /// Makes the work so far durable.
    pub fn commit(&mut self) -> Result<(), Fault> {
        self.executor.commit()
    }

    pub fn step(&mut self) -> Step {
        let started = self.now();
        self.notice_changes();
        self.background.alerts.observe(&self.fs, &self.shared);
        self.background.snapshot_timer.observe(&self.fs, &self.shared);
        let is_taking_inventory = self.take_inventory();
        self.resume_rollback(started);
        let is_throttled = started < self.throttled_until;
        let handled_bytes = match (self.pool().is_writable() && !is_throttled, self.is_paused()) {
            (true, false) => self.work(started),
            (true, true) => self.replicate_catalog_if_urgent(started),
            (false, _) => None,
        };
        self.background.recorder.observe(self.fs.store(), &self.shared);
        self.publish();
        match handled_bytes {
            _ if is_throttled => {}
            Some(bytes) => self.throttle(bytes, started),
            None if is_taking_inventory => self.throttle(0, started),
            None => return Step::Idle,
        }
        Step::Worked { pause: self.throttled_until.saturating_sub(self.now()).min(LONGEST_PAUSE) }
    }

    /// Runs the inventory to its end.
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
            self.executor.queue.restart_all();
            self.throttled_until = Duration::ZERO;
        }
        if !returned.is_empty() {
            self.background.note_returned(&returned);
            self.executor.queue.start_catch_up();
        }
    }

    /// Advances the inventory if a scan is due, and says whether the scan is still incomplete. This
    /// also runs while jobs are paused, and in a read-only pool.
    fn take_inventory(&mut self) -> bool {
        let (store, inventory) = (self.fs.store(), &mut self.background.inventory);
        let mut shared = self.shared.lock();
        shared.listen(store.pool());
        if !shared.scan_reasons.is_empty() {
            for (member, reason) in std::mem::take(&mut shared.scan_reasons) {
                inventory.request_scan(member, reason);
            }
            shared.inventory = inventory.summary(store.pool());
        }
        drop(shared);
        inventory.advance(store).unwrap_or_else(|fault| {
            log::warn!("the inventory of the backends has failed, and will be retried: {fault}");
            false
        })
    }

    /// A rollback continues while jobs are paused, because files cannot be changed until it ends.
    fn resume_rollback(&mut self, now: Duration) {
        if self.pool().is_writable()
            && self.background.retry.is_due(now)
            && let Err(error) = self.fs.resume_rollback()
        {
            log::warn!("the rollback will be retried: {error}");
            self.background.back_off(self.fs.store().pool());
        }
    }

    /// Does the most urgent work, if there is any, and returns the data bytes handled.
    fn work(&mut self, started: Duration) -> Option<u64> {
        let next = self.executor.queue.next(started);
        let kind = next.map(|index| self.executor.queue.jobs[index].record.kind);
        let task = self.background.retry.is_due(started).then(|| self.run_background_task(kind));
        let bytes = match (task, next) {
            (Some(Ok(Some(bytes))), _) => bytes,
            (Some(Err(error)), _) => {
                log::warn!("a background task will be retried: {error}");
                self.background.back_off(self.fs.store().pool());
                0
            }
            (_, Some(index)) => self.executor.advance(&mut self.background, index),
            (_, None) => return None,
        };
        self.executor.uncommitted_bytes += bytes;
        Some(bytes)
    }

    /// This runs while jobs are paused, or all new metadata would have too few replicas.
    fn replicate_catalog_if_urgent(&mut self, started: Duration) -> Option<u64> {
        let catalog = self.fs.store().catalog();
        if !self.background.retry.is_due(started) || !catalog.lacks_replica_urgently() {
            return None;
        }
        catalog.place_replicas().unwrap_or_else(|fault| {
            log::warn!("adding a catalog replica will be retried: {fault}");
            self.background.back_off(self.fs.store().pool());
            None
        })
    }

    /// Runs the first background task that is due and has priority over the `next` job. Returns the
    /// data bytes handled.
    fn run_background_task(&mut self, next: Option<JobKind>) -> Result<Option<u64>, Rejection> {
        let (store, background) = (self.fs.store(), &mut self.background);
        if self.executor.commit_or_catch_up()? {
            return Ok(Some(0));
        }
        if let Some(bytes) = store.catalog().place_replicas()? {
            return Ok(Some(bytes));
        }
        if store.catalog().compact_if_due()? {
            return Ok(Some(0));
        }
        if let Some(plan) = background.spares.plan_spare_replacement(store) {
            let summary = plan.reply.summary.join(" ");
            self.start(plan)?;
            self.record(JOB_STARTED, format_args!("a spare takes over: {summary}"));
            return Ok(Some(0));
        }
        if background.sweep(store)? {
            return Ok(Some(0));
        }
        if let Some(bytes) = background.inventory.repair(store)? {
            return Ok(Some(bytes));
        }
        if let Some(need) = background.inventory.scrub_need() {
            self.start_scrub(need)?;
            return Ok(Some(0));
        }
        // Redundancy may be reduced until a replacement ends, so read repair waits for it.
        if next != Some(JobKind::Replace)
            && let Some(bytes) =
                background.read_repair.repair_next(store, &mut background.recorder)?
        {
            return Ok(Some(bytes));
        }
        if next.is_none_or(JobKind::yields_to_reclaim) && self.fs.reclaim_backlog() {
            return Ok(Some(0));
        }
        // Snapshots that the schedule deletes are freed without a job, which would raise an event
        // every hour.
        if next.is_none_or(JobKind::yields_to_reclaim)
            && !self.executor.queue.has(JobKind::DeleteSnapshot)
            && self.fs.free_deleted_snapshots().map_err(Fault::from)?
        {
            return Ok(Some(0));
        }
        if next.is_none() { self.run_idle_task() } else { Ok(None) }
    }

    /// Runs a background task that waits until no job can run.
    fn run_idle_task(&mut self) -> Result<Option<u64>, Rejection> {
        // A promotion promises to move no data.
        if !self.executor.queue.has(JobKind::Promote) {
            if let Some(bytes) = cleaner::clean_ahead(&self.fs, &mut self.background.read_repair)? {
                return Ok(Some(bytes));
            }
            if let Some(defragmenter) = &mut self.background.defragmenter
                && let Some(bytes) = defragmenter.step(&self.fs)?
            {
                return Ok(Some(bytes));
            }
            if self.executor.uncommitted_bytes > 0 {
                self.commit()?;
                return Ok(Some(0));
            }
        }
        if self.is_scrub_due() {
            self.start(JobPlan { kind: Some(JobKind::Scrub), ..JobPlan::default() })?;
            log::info!("starting the scheduled scrub");
            self.record(JOB_STARTED, "the scheduled scrub has started");
            return Ok(Some(0));
        }
        Ok(remove_drained(self.fs.store())?.then_some(0))
    }

    fn is_scrub_due(&self) -> bool {
        let queue = &self.executor.queue;
        self.background.scrubs
            && !queue.has(JobKind::Scrub)
            && !self.fs.store().is_stalled()
            && self.background.scrub_timer.is_due(self.pool(), queue.controls.last_scrub)
    }

    /// A backend that another program has written to may have errors that only a scrub finds.
    fn start_scrub(&mut self, need: ScrubNeed) -> Result<(), Rejection> {
        if need == ScrubNeed::Restart {
            self.executor.queue.rewind_scrub();
        }
        self.start(JobPlan { kind: Some(JobKind::Scrub), ..JobPlan::default() })?;
        self.background.inventory.scrub_began();
        self.record(JOB_STARTED, "a scrub has started, since a backend may hold stale data");
        Ok(())
    }

    /// Delays the next step, to give way to applications and to follow the rate limit.
    fn throttle(&mut self, bytes: u64, started: Duration) {
        let (now, ops) = (self.now(), self.fs.store().foreground_ops());
        let is_in_use = std::mem::replace(&mut self.foreground_ops, ops) != ops;
        let limit = self.executor.queue.controls.limit_bytes_per_second;
        self.throttled_until = now + pause_after_step(bytes, now - started, is_in_use, limit);
    }

    fn publish(&self) {
        let summary = self.background.inventory.summary(self.pool());
        let mut shared = self.shared.lock();
        shared.inventory = summary;
        let timer = &self.background.scrub_timer;
        shared.scrub_every_days = timer.every_days();
        shared.next_scrub = timer.next(self.pool(), self.executor.queue.controls.last_scrub);
        self.executor.queue.publish(&mut shared);
    }

    fn pool(&self) -> &Pool {
        self.fs.store().pool()
    }

    fn now(&self) -> Duration {
        self.pool().host().uptime()
    }
}

/// The text of the command's history entry.
fn describe(command: JobControl) -> String {
    match command {
        JobControl::Pause => "Pause the jobs.".into(),
        JobControl::Resume => "Resume the jobs.".into(),
        JobControl::Cancel => "Cancel the jobs.".into(),
        JobControl::Limit(None | Some(0)) => "Lift the jobs' rate limit.".into(),
        JobControl::Limit(Some(bytes)) => format!("Limit the jobs to {}/s.", HumanBytes(bytes)),
    }
}
