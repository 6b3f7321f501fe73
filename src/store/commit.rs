//! The steps of a commit, in the one safe order: file data, then the catalog's rows, then freeing.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::base::Address;
use super::facade::{CommitNumbers, Store};
use super::write::FlushGoal;
use crate::catalog::Commit;
use crate::pool::Fault;

impl Store {
    /// Makes all applied transactions durable, by the quickest way.
    pub(crate) fn sync(&self) -> Result<(), Fault> {
        let CommitNumbers { last_started, last_logged, .. } = &self.commits;
        self.commit_unless_overtaken(last_logged, |commit| {
            if last_logged.load(SeqCst) == last_started.load(SeqCst) {
                last_started.fetch_add(1, SeqCst);
                commit.update_labels()?;
                let limit_bytes = self.reservations.unwritten_limit_bytes();
                if self.writer.stage_with_inline_write(commit, limit_bytes) {
                    return self.finish_commit(commit);
                }
            }
            self.run_commit(commit, FlushGoal::Sync)
        })
    }

    /// Makes all applied transactions durable with their bytes in segments, admits backends that
    /// are joining, and frees dead segments. It does no I/O if there is none of that to do.
    pub(crate) fn commit(&self) -> Result<(), Fault> {
        self.commit_unless_overtaken(&self.commits.last_in_segments, |commit| {
            self.run_commit(commit, FlushGoal::Sync)
        })
    }

    /// Like [`Self::commit`], but succeeds if only a lack of space is in the way. It is for changes
    /// that may be the way out of that. They become durable with the first commit that has space.
    pub(crate) fn commit_if_space_allows(&self) -> Result<(), Fault> {
        match self.commit() {
            Err(Fault::NoSpace) => Ok(()),
            outcome => outcome,
        }
    }

    /// Whether accepted changes cannot be made durable because the backends are full.
    pub(crate) fn is_stalled(&self) -> bool {
        self.is_stalled.load(Relaxed)
    }

    /// Makes everything durable, leaves no log to replay, and releases the backends.
    pub(crate) fn close(&self) -> Result<(), Fault> {
        if self.is_closed.swap(true, SeqCst) || self.pool().is_read_only() {
            self.pool().close();
            return Ok(());
        }
        let mut commit = self.catalog().start_commit();
        let mut outcome = self.run_commit(&mut commit, FlushGoal::End);
        if outcome.is_ok() && commit.has_logged() {
            outcome = commit.checkpoint();
        }
        commit.wait_for_checkpoint();
        if let Err(fault) = outcome.clone()
            && commit.is_all_durable()
        {
            log::warn!("the final checkpoint failed, but nothing is lost: {fault}");
            outcome = Ok(());
        }
        self.reservations.reclaim();
        self.pool().close();
        outcome
    }

    /// Runs a commit, unless `last_durable` shows that one has begun and succeeded since this call.
    fn commit_unless_overtaken(
        &self,
        last_durable: &AtomicU64,
        run: impl FnOnce(&mut Commit<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if self.pool().is_read_only() {
            return Ok(());
        }
        let arrival = self.commits.last_started.load(SeqCst);
        let mut commit = self.catalog().start_commit();
        if last_durable.load(SeqCst) <= arrival {
            self.writer.allocate_most_delayed();
            let outcome = run(&mut commit);
            if matches!(outcome, Ok(()) | Err(Fault::NoSpace)) {
                self.is_stalled.store(outcome.is_err(), Relaxed);
            }
            outcome?;
        }
        drop(commit);
        self.reservations.reclaim();
        Ok(())
    }

    fn run_commit(
        &self,
        commit: &mut Commit<'_>,
        goal: fn(Address) -> FlushGoal,
    ) -> Result<(), Fault> {
        let number = self.commits.last_started.fetch_add(1, SeqCst) + 1;
        let end = self.writer.stage_transactions(commit);
        self.writer.encode_ahead(2);
        self.writer.flush_and_count(commit, goal, end)?;
        self.finish_commit(commit)?;
        self.commits.last_in_segments.store(number, SeqCst);
        Ok(())
    }

    fn finish_commit(&self, commit: &mut Commit<'_>) -> Result<(), Fault> {
        let frees = self.context.pending_frees.count();
        commit.finish()?;
        self.context.pending_frees.mark_durable(frees);
        self.commits.last_logged.store(self.commits.last_started.load(SeqCst), SeqCst);
        Ok(())
    }
}
