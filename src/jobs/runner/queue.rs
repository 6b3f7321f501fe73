//! The unfinished jobs and their controls, in memory and in the catalog.
//!
//! A job's row is durable before the pool is changed for it, and the change is reverted before a
//! cancelled job's row is erased. So no crash leaves a change without the job that carries it out.
//!
//! The exception is a pool whose disks are too full for any commit, since the change may be what
//! frees space. A crash then leaves the changed pool with no job, and a catch-up job moves its
//! data.

use std::sync::Arc;
use std::time::Duration;

use super::format_1;
use super::job::Job;
use super::record::JobRecord;
use crate::catalog::Rows;
use crate::jobs::kinds::{JobKind, Worklist};
use crate::jobs::request::{JobPlan, Rejection};
use crate::jobs::rows::{self, Controls, JobId};
use crate::jobs::worker::Assignments;
use crate::pool::{Change, Fault, Refusal, Role, Settings};
use crate::store::Store;

pub(super) struct JobQueue {
    store: Arc<Store>,
    pub controls: Controls,
    /// In the order they were requested.
    pub jobs: Vec<Job>,
}

impl JobQueue {
    /// Loads the jobs that a crash or an unmount left, and erases those that never took effect.
    pub fn load(store: Arc<Store>) -> Result<Self, Fault> {
        let controls = store.catalog().get::<Controls>(&())?.unwrap_or_default();
        let mut records = store.catalog().scan::<JobRecord>(.., usize::MAX)?.into_iter().collect();
        format_1::upgrade_jobs(&store, &mut records)?;
        let (records, void): (Vec<_>, Vec<_>) =
            records.into_values().partition(|record| record.took_effect(store.pool()));
        if store.pool().is_writable() && !void.is_empty() {
            rows::write(&store, |rows| void.iter().for_each(|record| record.erase(rows)))?;
        }
        let jobs =
            records.into_iter().map(|record| Job::new(JobRecord { confirmed: true, ..record }));
        Ok(Self { store, controls, jobs: jobs.collect() })
    }

    /// The index of the most urgent job that is not blocked.
    pub fn next(&self, now: Duration) -> Option<usize> {
        let runnable = self.jobs.iter().enumerate().filter(|(_, job)| job.is_runnable(now));
        runnable.min_by_key(|(_, job)| job.record.kind.rank()).map(|(index, _)| index)
    }

    pub fn has(&self, kind: JobKind) -> bool {
        self.records().any(|record| record.kind == kind)
    }

    pub fn assignments(&self) -> Assignments {
        Assignments {
            departures: self.records().filter_map(|record| record.departure).collect(),
            parity_members: self.records().filter_map(|record| record.parity_member).collect(),
        }
    }

    /// The data bytes that a new job of `kind` would have to handle.
    pub fn estimate(&self, kind: JobKind) -> Result<u64, Fault> {
        kind.worker().estimate(&self.store, &self.assignments())
    }

    /// Carries out `plan`, and returns the job that it starts or joins.
    pub fn start(&mut self, mut plan: JobPlan) -> Result<Option<JobId>, Rejection> {
        let pool = self.store.pool();
        let Some(kind) = plan.kind else {
            pool.reconfigure(plan.change)?;
            self.commit_change()?;
            return Ok(None);
        };
        let running = self.records().find(|record| kind.is_single() && record.kind == kind);
        if !plan.files.is_empty() {
            if running.is_none() {
                // A cancelled job may have left rows.
                Worklist::clear(&self.store)?;
            }
            rows::write(&self.store, |rows| Worklist::add(rows, &plan.files))?;
            self.store.commit()?;
        }
        if let Some(running) = running {
            return Ok(Some(running.id));
        }
        let id = JobId(self.controls.last_job.0.saturating_add(1));
        self.controls.last_job = id;
        let mut record = JobRecord::new(id, kind, pool.settings());
        record.after = plan.change.settings.unwrap_or(record.before);
        record.departure = plan.departure;
        self.save_record(&record)?;
        self.store.commit_if_space_allows()?;
        let prepared = match plan.change.encryption.take() {
            Some(encryption) => self.store.catalog().encrypt(encryption),
            None if kind == JobKind::Promote => self.end_open_segment(),
            None => Ok(()),
        };
        let changed = prepared.map_err(Refusal::from).and_then(|()| pool.reconfigure(plan.change));
        let added_member = match changed {
            Ok(added) => added.first().copied(),
            Err(refusal) => {
                rows::write(&self.store, |rows| record.erase(rows))?;
                return Err(refusal.into());
            }
        };
        record.confirmed = true;
        record.parity_member = added_member.filter(|_| kind == JobKind::Promote);
        if let Some(departure) = &mut record.departure {
            departure.replacement = departure.replacement.or(added_member);
        }
        // The pool has changed, so the job has to run even if this commit fails.
        let mut committed = self.save_record(&record).and_then(|()| self.commit_change());
        if committed.is_ok() && added_member.is_some() && self.store.is_stalled() {
            committed = self.commit_to_any_disks();
        }
        let data_bytes = self.estimate(kind).unwrap_or(0);
        record.progress.total_bytes = record.measure().remaining(&self.store, data_bytes);
        self.restart_all();
        self.jobs.push(Job::new(record));
        committed?;
        Ok(Some(id))
    }

    /// Adds the catch-up job, unless it is already queued.
    pub fn start_catch_up(&mut self) {
        if !self.has(JobKind::CatchUp) {
            let settings = self.store.pool().settings();
            self.jobs.push(Job::new(JobRecord::new(JobId::CATCH_UP, JobKind::CatchUp, settings)));
        }
    }

    /// Makes every job plan from the current state.
    pub fn restart_all(&mut self) {
        self.jobs.iter_mut().for_each(Job::restart);
    }

    /// Makes a running scrub start from the beginning.
    pub fn rewind_scrub(&mut self) {
        for job in self.jobs.iter_mut().filter(|job| job.record.kind == JobKind::Scrub) {
            (job.record.progress.scrubbed_to, job.record.progress.done_bytes) = (None, 0);
            job.restart();
        }
    }

    /// The new controls are durable after the next commit.
    pub fn set_controls(&mut self, controls: Controls) -> Result<(), Fault> {
        rows::write(&self.store, |rows| controls.save(rows))?;
        self.controls = controls;
        Ok(())
    }

    /// Writes each job's progress, which is durable after the next commit.
    pub fn save_progress(&self) -> Result<(), Fault> {
        if self.records().all(|record| record.id == JobId::CATCH_UP) {
            return Ok(());
        }
        rows::write(&self.store, |rows| self.records().for_each(|record| record.save(rows)))
    }

    /// Durably erases the row of the job at `index`, if it has one.
    pub fn erase_record(&self, index: usize) -> Result<(), Fault> {
        let record = &self.jobs[index].record;
        if record.id == JobId::CATCH_UP {
            return Ok(());
        }
        rows::write(&self.store, |rows| {
            record.erase(rows);
            self.controls.save(rows);
        })?;
        self.store.commit()
    }

    /// The change that reverts the pool to its state before all the jobs, as far as its backends
    /// allow.
    pub fn reversal(&self) -> Change {
        let pool = self.store.pool();
        let members = pool.members();
        let leaving = members.iter().filter(|member| member.role().is_leaving());
        let roles = leaving.map(|member| (member.id(), member.role().staying())).collect();
        let holds_data = |role| matches!(role, Role::Active | Role::Leaving);
        let backends = members.iter().filter(|member| holds_data(member.role())).count();
        let undo = |settings: Settings, record: &JobRecord| {
            let can_return = record.after == settings && record.before.shape.width() <= backends;
            if can_return { record.before } else { settings }
        };
        let settings = self.records().rev().fold(pool.settings(), undo);
        Change { settings: Some(settings), roles, ..Change::default() }
    }

    fn records(&self) -> impl DoubleEndedIterator<Item = &JobRecord> {
        self.jobs.iter().map(|job| &job.record)
    }

    fn save_record(&self, record: &JobRecord) -> Result<(), Fault> {
        rows::write(&self.store, |rows| {
            record.save(rows);
            self.controls.save(rows);
        })
    }

    /// Ends the open segment before a promotion. Sealing it later would append to files that a
    /// promotion promises not to touch.
    fn end_open_segment(&self) -> Result<(), Fault> {
        match self.store.writer.end_segment_unsealed() {
            // A segment that has run out of space has already ended.
            Err(Fault::NoSpace) => Ok(()),
            outcome => outcome,
        }
    }

    /// Backends that were added to a pool too full to commit take the dirty data even if they share
    /// a disk, since one disk is safer than memory. A catch-up job spreads it once other disks have
    /// space.
    fn commit_to_any_disks(&self) -> Result<(), Fault> {
        match self.store.pool().allowing_shared_disks(|| self.store.writer.end_segment()) {
            Ok(_) | Err(Fault::NoSpace) => self.commit_change(),
            Err(fault) => Err(fault),
        }
    }

    /// Commits, and requires at least that the labels have the pool's new settings and members.
    fn commit_change(&self) -> Result<(), Fault> {
        match self.store.commit() {
            Err(Fault::NoSpace) if self.store.pool().labels().settled().is_some() => Ok(()),
            outcome => outcome,
        }
    }
}
