//! Chooses the next step among the jobs and the background tasks.
//!
//! A step that finds nothing to do touches no backend. Whatever changes the queue is published to
//! the shared status before the call returns.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use indicatif::HumanBytes;
use parking_lot::Mutex;

use super::queue::JobQueue;
use super::throttle::pause_after_step;
use crate::backend::{Backoff, RawPath};
use crate::fs::Filesystem;
use crate::jobs::background::{BackgroundOptions, BackgroundTasks, remove_drained};
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::{Membership, membership};
use crate::jobs::migration::CatchUpWatch;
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
    pub(super) fs: Arc<Filesystem>,
    pub(super) shared: Arc<Mutex<SharedStatus>>,
    pub(super) queue: JobQueue,
    pub(super) background: BackgroundTasks,
    /// The state of the backends that the jobs' workers have planned for.
    pub(super) membership: Membership,
    /// The data that jobs and background tasks have handled since the last commit.
    pub(super) uncommitted_bytes: u64,
    /// The uptime of that commit.
    pub(super) committed_at: Duration,
    pub(super) catch_up_watch: CatchUpWatch,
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
            queue: JobQueue::load(Arc::clone(fs.store()))?,
            background: BackgroundTasks::new(&fs, &shared, options),
            membership: membership(fs.store().pool()),
            uncommitted_bytes: 0,
            committed_at: fs.store().pool().host().uptime(),
            catch_up_watch: CatchUpWatch::default(),
            foreground_ops: fs.store().foreground_ops(),
            throttled_until: Duration::ZERO,
            fs,
            shared,
        };
        runner.catch_up_if_needed()?;
        runner.take_inventory();
        runner.background.alerts.list_damaged_files(&runner.fs, &runner.shared)?;
        runner.publish();
        Ok(runner)
    }

    pub fn is_paused(&self) -> bool {
        self.queue.controls.paused
    }

    /// Carries out `plan`, and returns the job that it starts or joins.
    pub fn start(&mut self, plan: JobPlan) -> Result<Option<JobId>, Rejection> {
        if !plan.snapshots.is_empty() {
            self.fs.delete_snapshots(&plan.snapshots).map_err(Rejection::of_selected_snapshots)?;
            self.fs.store().commit_if_space_allows()?;
        }
        let started = self.queue.start(plan);
        self.throttled_until = Duration::ZERO;
        self.publish();
        started
    }

    /// Pauses, resumes, limits or cancels all jobs, durably.
    pub fn control(&mut self, command: JobControl) -> Result<(), Rejection> {
        self.pool().check_writable()?;
        self.throttled_until = Duration::ZERO;
        self.record(HistoryEntry::COMMAND, describe(command));
        let controls = self.queue.controls;
        self.queue.set_controls(match command {
            JobControl::Cancel => return self.cancel_all(),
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

    pub fn step(&mut self) -> Step {
        let started = self.now();
        self.notice_changes();
        self.background.alerts.observe(&self.fs, &self.shared);
        self.background.snapshot_timer.observe(&self.fs, &self.shared);
        let is_taking_inventory = self.take_inventory();
        // A rollback continues while jobs are paused, because files cannot be changed until it ends.
        if self.pool().is_writable() {
            self.attempt("the rollback", |runner| runner.fs.resume_rollback().map(|()| None));
        }
        let is_throttled = started < self.throttled_until;
        let handled_bytes = match (self.pool().is_writable() && !is_throttled, self.is_paused()) {
            (true, false) => self.work(started),
            // This runs while jobs are paused, or all new metadata would have too few replicas.
            (true, true) if self.fs.store().catalog().lacks_replica_urgently() => self
                .attempt("adding a catalog replica", |runner| {
                    runner.fs.store().catalog().place_replicas()
                }),
            _ => None,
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
        let earlier = std::mem::replace(&mut self.membership, membership(self.fs.store().pool()));
        if earlier != self.membership || !returned.is_empty() {
            self.queue.restart_all();
            self.throttled_until = Duration::ZERO;
        }
        if !returned.is_empty() {
            self.background.note_returned(&returned);
            self.queue.start_catch_up();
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

    /// Runs a background task that writes, unless such a task has failed recently. Returns the data
    /// bytes handled, or `None` if nothing was done.
    fn attempt<E: Display>(
        &mut self,
        name: &str,
        task: impl FnOnce(&mut Self) -> Result<Option<u64>, E>,
    ) -> Option<u64> {
        self.background.retry.is_due(self.now()).then(|| task(self))?.unwrap_or_else(|error| {
            log::warn!("{name} will be retried: {error}");
            let (now, period) = (self.now(), self.pool().limits().job_retry_period);
            self.background.retry.back_off(now, Backoff::fixed(period));
            Some(0)
        })
    }

    /// Does the most urgent work, if there is any, and returns the data bytes handled.
    fn work(&mut self, started: Duration) -> Option<u64> {
        let next = self.queue.next(started);
        let kind = next.map(|index| self.queue.jobs[index].record.kind);
        let by_task = self.attempt("a background task", |runner| runner.run_background_task(kind));
        let bytes = by_task.or_else(|| Some(self.advance(next?)))?;
        self.uncommitted_bytes += bytes;
        Some(bytes)
    }

    /// Runs the first background task that is due and has priority over the `next` job. Returns the
    /// data bytes handled.
    fn run_background_task(&mut self, next: Option<JobKind>) -> Result<Option<u64>, Rejection> {
        if self.commit_or_catch_up()? {
            return Ok(Some(0));
        }
        let (store, background) = (self.fs.store(), &mut self.background);
        if let Some(bytes) = store.catalog().place_replicas()? {
            return Ok(Some(bytes));
        }
        if store.catalog().compact_if_due()? {
            return Ok(Some(0));
        }
        if let Some(plan) =
            background.spares.plan_replacement(store, background.options.spare_after)
        {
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
        if let Some(need) = background.inventory.scrub_need {
            if need == ScrubNeed::Restart {
                self.queue.rewind_scrub();
            }
            self.start_scrub("a scrub has started, since a backend may hold stale data")?;
            self.background.inventory.scrub_need = None;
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
            && !self.queue.has(JobKind::DeleteSnapshot)
            && self.fs.free_deleted_snapshots().map_err(Fault::from)?
        {
            return Ok(Some(0));
        }
        if next.is_none() { self.run_idle_task() } else { Ok(None) }
    }

    /// Runs a background task that waits until no job can run.
    fn run_idle_task(&mut self) -> Result<Option<u64>, Rejection> {
        // A promotion promises to move no data.
        if !self.queue.has(JobKind::Promote) {
            if let Some(bytes) = self.background.clean_ahead(&self.fs)? {
                return Ok(Some(bytes));
            }
            if self.background.options.defragments
                && let Some(bytes) = self.background.defragmenter.step(&self.fs)?
            {
                return Ok(Some(bytes));
            }
            if self.uncommitted_bytes > 0 {
                self.commit()?;
                return Ok(Some(0));
            }
        }
        if self.is_scrub_due() {
            self.start_scrub("the scheduled scrub has started")?;
            log::info!("starting the scheduled scrub");
            return Ok(Some(0));
        }
        Ok(remove_drained(self.fs.store())?.then_some(0))
    }

    fn is_scrub_due(&self) -> bool {
        self.background.options.scrubs
            && !self.queue.has(JobKind::Scrub)
            && !self.fs.store().is_stalled()
            && self.background.scrub_timer.is_due(self.pool(), self.queue.controls.last_scrub)
    }

    fn start_scrub(&mut self, history_message: &str) -> Result<(), Rejection> {
        self.start(JobPlan { kind: Some(JobKind::Scrub), ..JobPlan::default() })?;
        self.record(JOB_STARTED, history_message);
        Ok(())
    }

    /// Delays the next step, to give way to applications and to follow the rate limit.
    fn throttle(&mut self, bytes: u64, started: Duration) {
        let (now, ops) = (self.now(), self.fs.store().foreground_ops());
        let is_in_use = std::mem::replace(&mut self.foreground_ops, ops) != ops;
        let limit = self.queue.controls.limit_bytes_per_second;
        self.throttled_until = now + pause_after_step(bytes, now - started, is_in_use, limit);
    }

    pub(super) fn publish(&self) {
        self.publish_to(&mut self.shared.lock());
    }

    pub(super) fn publish_to(&self, shared: &mut SharedStatus) {
        let (queue, timer) = (&self.queue, &self.background.scrub_timer);
        shared.inventory = self.background.inventory.summary(self.pool());
        shared.scrub_every_days = timer.every_days();
        shared.next_scrub = timer.next(self.pool(), queue.controls.last_scrub);
        shared.controls = queue.controls;
        shared.jobs = queue.jobs.iter().map(|job| job.status()).collect();
        shared.former_parity = queue.jobs.iter().map(|job| job.record.before.shape.parity()).min();
    }

    pub(super) fn pool(&self) -> &Pool {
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
