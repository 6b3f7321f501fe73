//! Making changes durable: by the log where that is enough, and by a checkpoint where it is not.
//!
//! A log record is acknowledged only while the labels name exactly the members that took it, and
//! lead to it. Whenever that is in doubt, the next thing to happen is a checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::checkpoint::{Way, shrink_reserves};
use super::journal::Journal;
use super::{Catalog, Transaction, log};
use crate::backend::PanicGuard;
use crate::pool::{Fault, Participants};

/// How many times its limit a log on metadata backends grows before it waits for a checkpoint,
/// whose labels may be waiting for a disk to spin up.
const LOG_OVERRUN: u64 = 4;

/// The right to commit, which one caller has at a time.
pub(crate) struct Commit<'a> {
    catalog: &'a Arc<Catalog>,
    _panic_guard: PanicGuard<'a>,
    journal: MutexGuard<'a, Journal>,
}

impl Catalog {
    pub(crate) fn start_commit(self: &Arc<Self>) -> Commit<'_> {
        Commit {
            catalog: self,
            _panic_guard: self.guard_against_panic(),
            journal: self.journal.lock(),
        }
    }
}

impl Commit<'_> {
    /// Brings the labels up to date with who is present, so that those who are can take writes.
    pub(crate) fn settle(&mut self) -> Result<(), Fault> {
        if self
            .journal
            .background
            .as_ref()
            .is_some_and(|running| running.finishes_within(Duration::ZERO))
        {
            self.wait_for_checkpoint();
        }
        if self.settled().is_some() { Ok(()) } else { self.checkpoint() }
    }

    /// Applies `last`, and stages all transactions so far. `at_cut` runs before any other begins.
    pub(crate) fn cut<T>(&mut self, last: Transaction<'_>, at_cut: impl FnOnce() -> T) -> T {
        let _gate = last.apply_and_hold();
        let mut layers = self.catalog.layers.write();
        let active = std::mem::take(&mut layers.active);
        layers.staged.absorb(active);
        drop(layers);
        at_cut()
    }

    /// Makes what is staged durable. All that it points to must be durable already.
    pub(crate) fn finish(&mut self) -> Result<(), Fault> {
        let mut layers = self.catalog.layers.write();
        // Looked at under the lock, so that nothing is staged in between.
        self.catalog.check_for_panic()?;
        if layers.staged.is_empty() {
            drop(layers);
            return self.settle();
        }
        self.journal.is_behind = true;
        self.catalog.reclaim_timer.lock().note_change();
        let staged = std::mem::take(&mut layers.staged);
        let body = staged.encode();
        layers.logged.absorb(staged);
        let logged_bytes = layers.logged.weight_bytes();
        drop(layers);

        let most_bytes =
            log::MAX_BODY_BYTES.min(self.catalog.pool.limits().log_record_bytes as usize);
        let Some(participants) = self.settled().filter(|_| body.len() <= most_bytes) else {
            return self.checkpoint();
        };
        let replicas = participants.replica_links();
        let replayed_bytes = self.journal.frozen_bytes + logged_bytes;
        if self.journal.log.append(&self.catalog.pool, &replicas, &body, replayed_bytes).is_err() {
            return self.checkpoint();
        }
        self.journal.is_behind = false;
        let may_overrun = self.journal.background.is_some()
            && replicas.iter().all(|link| link.member().role().is_metadata());
        let log_limit_bytes =
            self.catalog.log_limit_bytes() * if may_overrun { LOG_OVERRUN } else { 1 };
        if logged_bytes > self.catalog.layer_limit_bytes.load(Relaxed)
            || self.journal.log.len_bytes() > log_limit_bytes
        {
            self.in_background(Catalog::write_pages);
        }
        Ok(())
    }

    /// Puts all that is logged into the database, and makes all who are present current.
    pub(crate) fn checkpoint(&mut self) -> Result<(), Fault> {
        self.checkpoint_by(Way::QUICKEST_FIRST)
    }

    /// The same, and on full disks it takes the time to give back the room of what is deleted.
    pub(super) fn checkpoint_to_free_space(&mut self) -> Result<(), Fault> {
        self.wait_for_checkpoint();
        match self.catalog.is_worth_compacting()? {
            true => self.checkpoint_by(Way::ROOMIEST_FIRST),
            false => self.checkpoint(),
        }
    }

    fn checkpoint_by(&mut self, ways: [Way; 4]) -> Result<(), Fault> {
        self.wait_for_checkpoint();
        self.catalog.check_for_panic()?;
        self.journal.is_anchored = false;
        let catalog = self.catalog;
        let mut resyncs = catalog.resyncs.lock();
        let mut participants = catalog.pool.prepare_members()?;
        catalog.choose_replicas(&mut participants, &mut resyncs);
        catalog.pool.keep_replicas(&mut participants)?;
        let log = self.freeze();
        match catalog.write_checkpoint(ways, &mut participants, log) {
            // Commits cannot go on without new holders, so they may as well wait for them.
            Err(Fault::NoSpace) => {
                catalog.pool.measure_space();
                if !catalog.add_replica(&mut participants, &mut resyncs, None) {
                    return Err(Fault::NoSpace);
                }
                catalog.write_checkpoint(ways, &mut participants, log)?
            }
            outcome => outcome?,
        }
        catalog.discard_copies(&participants, &resyncs);
        shrink_reserves(&participants.links, 0);
        self.journal.frozen_bytes = 0;
        (self.journal.is_anchored, self.journal.is_behind) = (true, false);
        Ok(())
    }

    /// Starts a checkpoint, and after it a compaction if that is still worth it. Says whether it
    /// did, which it does not while another runs.
    pub(super) fn compact_in_background(&mut self) -> Result<bool, Fault> {
        self.settle()?;
        if self.journal.background.is_some() {
            self.catalog.reclaim_timer.lock().note_change();
            return Ok(false);
        }
        self.in_background(|catalog, participants, log| {
            catalog.write_pages(participants, log)?;
            if !catalog.is_worth_compacting()? {
                return Ok(());
            }
            let now = || catalog.pool.host().uptime();
            let started = now();
            let outcome = catalog.compact(participants, log);
            catalog.reclaim_timer.lock().rest_after(started..now());
            outcome
        });
        Ok(true)
    }

    /// Whether a checkpoint would leave less to replay.
    pub(crate) fn has_logged(&self) -> bool {
        let layers = self.catalog.layers.read();
        !layers.logged.is_empty() || !layers.frozen.is_empty()
    }

    /// Whether a crash now would lose no transaction.
    pub(crate) fn is_all_durable(&self) -> bool {
        let layers = self.catalog.layers.read();
        layers.active.is_empty() && layers.staged.is_empty() && !self.journal.is_behind
    }

    pub(crate) fn wait_for_checkpoint(&mut self) {
        self.catalog.is_awaited.store(true, Relaxed);
        match self.journal.background.take().and_then(|running| running.wait(Duration::MAX)) {
            None => {}
            Some(Ok(())) => {
                self.journal.frozen_bytes = 0;
                let mut replicas = self.settled().map_or(Vec::new(), |it| it.replica_links());
                replicas.retain(|link| link.member().is_nearly_full());
                let logged_bytes = self.catalog.layers.read().logged.weight_bytes();
                shrink_reserves(&replicas, logged_bytes);
            }
            Some(Err(fault)) => {
                ::log::warn!("a checkpoint failed, and will be tried again: {fault}");
                self.journal.is_anchored = false;
            }
        }
    }

    fn settled(&self) -> Option<Participants> {
        self.catalog.pool.settled().filter(|_| self.journal.is_anchored)
    }

    /// Has `write` make a checkpoint while commits go on.
    fn in_background(
        &mut self,
        write: fn(&Catalog, &mut Participants, log::Start) -> Result<(), Fault>,
    ) {
        // The other log file is free only once the checkpoint before has succeeded.
        self.wait_for_checkpoint();
        if let Some(mut participants) = self.settled() {
            let (catalog, log) = (Arc::downgrade(self.catalog), self.freeze());
            let checkpoint = move || {
                let catalog = catalog.upgrade().ok_or(Fault::Closed)?;
                let _panic_guard = catalog.guard_against_panic();
                write(&catalog, &mut participants, log)
            };
            self.catalog.is_awaited.store(false, Relaxed);
            self.journal.background = Some(self.catalog.checkpointer.submit_unhurried(checkpoint));
        }
    }

    /// Sets what is logged apart for a checkpoint, and returns where the log goes on.
    fn freeze(&mut self) -> log::Start {
        let mut layers = self.catalog.layers.write();
        let logged = std::mem::take(&mut layers.logged);
        Arc::make_mut(&mut layers.frozen).absorb(logged);
        self.journal.frozen_bytes = layers.frozen.weight_bytes();
        self.journal.log.switch()
    }
}
