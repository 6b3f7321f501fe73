//! Making everything so far durable, in the one safe order: data, then rows, then freeing.

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use parking_lot::MutexGuard;

use super::writer::{Goal, Writer};
use super::{Address, Span, Store};
use crate::catalog::Commit;
use crate::pool::Fault;

/// An open segment that is wholly dead is worth starting over from this size up.
const WORTH_FREEING_BYTES: u64 = 256 << 10;
/// How often members may turn up in the middle of one commit before it gives up.
const SETTLE_ATTEMPTS: usize = 4;

/// What others need to know of the writer without waiting for it.
pub(super) struct Progress {
    commits_started: AtomicU64,
    last_successful_commit: AtomicU64,
    /// The last to succeed that left nothing in parcels.
    last_full_commit: AtomicU64,
    /// Segments that end by here have their live bytes counted in full.
    pub(super) counted_to: AtomicU64,
    /// The start of the open segment, or `u64::MAX`.
    pub(super) open_start: AtomicU64,
    pub(super) is_flush_queued: AtomicBool,
}

impl Progress {
    pub(super) fn new(end: Address) -> Self {
        Self {
            commits_started: 0.into(),
            last_successful_commit: 0.into(),
            last_full_commit: 0.into(),
            counted_to: end.0.into(),
            open_start: u64::MAX.into(),
            is_flush_queued: false.into(),
        }
    }
}

impl Store {
    /// Makes all applied transactions durable, by the quickest way.
    pub(crate) fn sync(&self) -> Result<(), Fault> {
        self.commit_unless_overtaken(&self.progress.last_successful_commit, |commit| {
            let last = self.progress.commits_started.load(SeqCst);
            if self.progress.last_successful_commit.load(SeqCst) == last {
                self.progress.commits_started.store(last + 1, SeqCst);
                commit.settle()?;
                if self.stage_with_parcel(commit) {
                    return self.finish_commit(commit, last + 1);
                }
            }
            self.run_commit(commit, Goal::Sync)
        })
    }

    /// Makes all applied transactions durable with their bytes in segments, admits members that
    /// are joining, and frees dead segments. It does no I/O if there is none of that to do.
    pub(crate) fn commit(&self) -> Result<(), Fault> {
        self.commit_unless_overtaken(&self.progress.last_full_commit, |commit| {
            self.run_commit(commit, Goal::Sync)
        })
    }

    /// Group commit: one that began while this caller waited, and that `last_to_suffice` counts,
    /// has done its work too.
    fn commit_unless_overtaken(
        &self,
        last_to_suffice: &AtomicU64,
        run: impl FnOnce(&mut Commit<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if self.pool.is_read_only() {
            return Ok(());
        }
        let arrival = self.progress.commits_started.load(SeqCst);
        let mut commit = self.catalog.start_commit();
        if last_to_suffice.load(SeqCst) <= arrival {
            run(&mut commit)?;
        }
        drop(commit);
        self.remove_freed_columns();
        Ok(())
    }

    /// Makes everything durable, leaves no log to replay, and releases the backends.
    pub(crate) fn close(&self) -> Result<(), Fault> {
        if self.is_closed.swap(true, SeqCst) || self.pool.is_read_only() {
            self.pool.close();
            return Ok(());
        }
        let mut commit = self.catalog.start_commit();
        let mut outcome = self.run_commit(&mut commit, Goal::End);
        if outcome.is_ok() && commit.has_logged() {
            outcome = commit.checkpoint();
        }
        commit.wait_for_checkpoint();
        if let Err(fault) = outcome.clone()
            && commit.is_all_durable()
        {
            log::warn!("the pool was not tidied up, but nothing is lost: {fault}");
            outcome = Ok(());
        }
        self.remove_freed_columns();
        self.pool.close();
        outcome
    }

    fn run_commit(&self, commit: &mut Commit<'_>, goal: fn(Address) -> Goal) -> Result<(), Fault> {
        let number = self.progress.commits_started.fetch_add(1, SeqCst) + 1;
        let (end, turnover) = commit.cut(|| {
            let mut dirty = self.dirty.lock();
            (dirty.close_chunk(), std::mem::take(&mut dirty.turnover))
        });
        self.writer.lock().uncounted.absorb(turnover);

        let mut writer = match self.flush_when_settled(commit, goal(end)) {
            Err(Fault::NoSpace) if self.forget_dead_chunks(end) => {
                self.flush_when_settled(commit, goal(end))?
            }
            other => other?,
        };
        self.count_turnover(&mut writer)?;
        self.progress.counted_to.store(end.0, Relaxed);
        self.end_open_segment_if_dead(&mut writer, end)?;
        self.free_dead_segments()?;
        drop(writer);

        self.finish_commit(commit, number)?;
        self.progress.last_full_commit.store(number, SeqCst);
        Ok(())
    }

    fn finish_commit(&self, commit: &mut Commit<'_>, number: u64) -> Result<(), Fault> {
        let graves = self.graves.count();
        commit.finish()?;
        self.graves.confirm(graves);
        self.progress.last_successful_commit.store(number, SeqCst);
        Ok(())
    }

    /// Flushes once all members that are present can take columns.
    pub(super) fn flush_when_settled(
        &self,
        commit: &mut Commit<'_>,
        goal: Goal,
    ) -> Result<MutexGuard<'_, Writer>, Fault> {
        let mut attempts = SETTLE_ATTEMPTS;
        loop {
            commit.settle()?;
            let mut writer = self.writer.lock();
            attempts -= 1;
            match self.flush(&mut writer, goal) {
                Err(Fault::TooFewBackends { .. }) if attempts > 0 => {}
                outcome => return outcome.map(|()| writer),
            }
        }
    }

    /// When another program has filled the disks, deleting what could not be written must get
    /// commits going again. Says whether any chunk below `end` was dead.
    fn forget_dead_chunks(&self, end: Address) -> bool {
        let writer = self.writer.lock();
        writer.open.is_none()
            && self
                .dirty
                .lock()
                .forget(|chunk| chunk.end() <= end && writer.uncounted.growth_within(chunk) == 0)
    }

    fn end_open_segment_if_dead(
        &self,
        writer: &mut Writer,
        counted_to: Address,
    ) -> Result<(), Fault> {
        let is_candidate = |span: Span| span.len >= WORTH_FREEING_BYTES && span.end() <= counted_to;
        if let Some(open) = writer.open.as_ref().filter(|open| is_candidate(open.segment.span()))
            && self.live_bytes(&open.segment)? == 0
        {
            self.abandon_open_segment(writer);
        }
        Ok(())
    }

    pub(super) fn remove_freed_columns(&self) {
        if self.graves.bury(&self.pool) {
            self.pool.measure_space();
        }
        *self.estimate.lock() = None;
    }
}
