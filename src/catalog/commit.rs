//! Making changes durable: by the log where that is enough, and by a checkpoint where it is not.
//!
//! A log record is acknowledged only while the labels name exactly the members that took it, and
//! lead to it. Whenever that is uncertain, the next commit makes a checkpoint.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::checkpoint::Checkpointer;
use super::log::{self, LogWriter};
use super::replicas::ReplicaSet;
use super::space::Headroom;
use super::tables::{Tables, Transaction};
use crate::backend::{PanicGuard, Pending, Workers};
use crate::crypto::Key;
use crate::pool::{Encryption, Fault, Participants, Pool, settle};

/// How many times its limit a log on metadata backends grows before it waits for a checkpoint,
/// whose labels may be waiting for a disk to spin up.
const LOG_OVERRUN: u64 = 4;

pub(super) struct Committer {
    pool: Arc<Pool>,
    tables: Arc<Tables>,
    headroom: Arc<Headroom>,
    replicas: Arc<ReplicaSet>,
    checkpointer: Arc<Checkpointer>,
    /// Held through a commit.
    journal: Mutex<Journal>,
    checkpoint_thread: Workers,
    /// Whether a commit waits for the checkpoint in the background.
    is_awaited: AtomicBool,
}

/// What one commit leaves for the next.
struct Journal {
    log: LogWriter,
    /// Whether replaying from the labels would reach the end of `log` with all that is logged.
    is_anchored: bool,
    /// Whether the `logged` layer has rows that no record or checkpoint has made durable.
    is_behind: bool,
    /// A checkpoint that runs while commits go on.
    background: Option<Pending<Result<(), Fault>>>,
}

/// What follows a checkpoint in the background.
enum Sequel {
    Nothing,
    /// A compaction, if that is still worthwhile.
    Compaction,
    /// The outcome is sent here too, since whichever commit comes next collects it.
    Encryption((Encryption, Key), Sender<Result<(), Fault>>),
}

/// The right to commit, which one caller has at a time.
pub(crate) struct Commit<'a> {
    committer: &'a Arc<Committer>,
    _panic_guard: PanicGuard<'a>,
    journal: MutexGuard<'a, Journal>,
}

impl Committer {
    pub(super) fn new(
        pool: &Arc<Pool>,
        tables: &Arc<Tables>,
        headroom: &Arc<Headroom>,
        replicas: &Arc<ReplicaSet>,
        checkpointer: &Arc<Checkpointer>,
    ) -> Arc<Self> {
        let log = LogWriter::new(pool.writer().0);
        Arc::new(Self {
            pool: Arc::clone(pool),
            tables: Arc::clone(tables),
            headroom: Arc::clone(headroom),
            replicas: Arc::clone(replicas),
            checkpointer: Arc::clone(checkpointer),
            journal: Mutex::new(Journal {
                log,
                is_anchored: false,
                is_behind: false,
                background: None,
            }),
            checkpoint_thread: Workers::new(&**pool.host(), "checkpoint", 1),
            is_awaited: false.into(),
        })
    }

    pub(super) fn start_commit(self: &Arc<Self>) -> Commit<'_> {
        let _panic_guard = self.tables.guard_against_panic();
        Commit { committer: self, _panic_guard, journal: self.journal.lock() }
    }

    /// Runs [`Checkpointer::encrypt`], while commits continue until the log is full.
    pub(super) fn encrypt(self: &Arc<Self>, encryption: (Encryption, Key)) -> Result<(), Fault> {
        let (sender, outcome) = mpsc::channel();
        let mut commit = self.start_commit();
        commit.wait_for_checkpoint();
        // This is repeated only if a backend comes or goes in between.
        while commit.journal.background.is_none() {
            commit.update_labels()?;
            commit.start_background_checkpoint(Sequel::Encryption(
                encryption.clone(),
                sender.clone(),
            ));
        }
        drop(commit);
        // The thread takes its tasks in order, so this waits without holding up any commit.
        self.checkpoint_thread.submit(|| ()).wait(Duration::MAX);
        self.start_commit().wait_for_checkpoint();
        outcome.try_recv().unwrap_or(Err(Fault::Panicked))
    }

    /// Runs in the background.
    fn write_beside_commits(
        &self,
        participants: &mut Participants,
        log: log::Position,
        sequel: &Sequel,
    ) -> Result<(), Fault> {
        let _panic_guard = self.tables.guard_against_panic();
        self.checkpointer.write(participants, log)?;
        self.headroom.restore(&participants.links, true);
        match sequel {
            Sequel::Compaction if self.checkpointer.is_worth_compacting()? => {
                self.checkpointer.compact(participants, log, Some(&self.is_awaited))?
            }
            Sequel::Encryption(encryption, _) => {
                self.checkpointer.encrypt(participants, encryption)?
            }
            Sequel::Compaction | Sequel::Nothing => return Ok(()),
        }
        self.headroom.restore(&participants.links, false);
        Ok(())
    }
}

impl Commit<'_> {
    /// Brings the labels up to date with the members that are present, so that those can take writes.
    pub(crate) fn update_labels(&mut self) -> Result<(), Fault> {
        let background = self.journal.background.as_ref();
        if background.is_some_and(|running| running.finishes_within(Duration::ZERO)) {
            self.wait_for_checkpoint();
        }
        if self.anchored_participants().is_some() { Ok(()) } else { self.checkpoint() }
    }

    /// Applies `last`, and stages all transactions so far. `at_cut` runs before any other begins.
    pub(crate) fn cut<T>(&mut self, last: Transaction<'_>, at_cut: impl FnOnce() -> T) -> T {
        let _gate = last.apply_and_hold();
        self.committer.tables.layers.write().stage();
        at_cut()
    }

    /// Makes the staged rows durable. All data that they point to must be durable already.
    pub(crate) fn finish(&mut self) -> Result<(), Fault> {
        let Committer { pool, tables, headroom, checkpointer, .. } = &**self.committer;
        let mut layers = tables.layers.write();
        // This is checked under the lock, so that nothing is staged in between.
        tables.check_for_panic()?;
        if layers.staged.is_empty() {
            drop(layers);
            return self.update_labels();
        }
        self.journal.is_behind = true;
        let staged = std::mem::take(&mut layers.staged);
        let body = staged.encode();
        layers.logged.absorb(staged);
        let logged_bytes = layers.logged.weight_bytes();
        drop(layers);
        checkpointer.note_change();

        let max_bytes = log::MAX_CHANGES_BYTES.min(pool.limits().log_record_bytes as usize);
        let Some(participants) = self.anchored_participants().filter(|_| body.len() <= max_bytes)
        else {
            return self.checkpoint();
        };
        // Deletions and the store's own rows were accepted without headroom. They get what there is.
        headroom.allocate(0);
        let replicas = participants.replica_links();
        if self.journal.log.append(pool, &replicas, &body).is_err() {
            return self.checkpoint();
        }
        self.journal.is_behind = false;
        let may_overrun = self.journal.background.is_some()
            && replicas.iter().all(|link| link.member().role().is_metadata());
        let log_limit_bytes =
            checkpointer.log_limit_bytes() * if may_overrun { LOG_OVERRUN } else { 1 };
        if logged_bytes > headroom.layer_limit_bytes()
            || self.journal.log.len_bytes() > log_limit_bytes
        {
            self.start_background_checkpoint(Sequel::Nothing);
        }
        Ok(())
    }

    /// Puts all logged rows into the database, and makes all members that are present current.
    pub(crate) fn checkpoint(&mut self) -> Result<(), Fault> {
        self.wait_for_checkpoint();
        let Committer { pool, tables, headroom, replicas, checkpointer, .. } = &**self.committer;
        tables.check_for_panic()?;
        self.journal.is_anchored = false;
        let (mut change, participants) =
            (replicas.start_change(), &mut pool.labels().prepare_members()?);
        change.resync_joining(participants);
        change.follow_plan(participants, Some(headroom.layer_limit_bytes()));
        pool.labels().keep_replicas(participants)?;
        let log = self.freeze();

        let write = |participants: &mut Participants| checkpointer.write(participants, log);
        let mut outcome = change.dropping_full_replicas(participants, write);
        // Commits cannot go on until the rows fit, so they may as well wait for new replicas.
        if matches!(outcome, Err(Fault::NoSpace)) {
            pool.measure_space();
            if change.follow_plan(participants, None) {
                outcome = change.dropping_full_replicas(participants, write);
            }
        }
        // The reserve files fall short in a pool that an earlier release has filled, for example.
        if matches!(outcome, Err(Fault::NoSpace)) && checkpointer.may_compact() {
            let compact =
                |participants: &mut Participants| checkpointer.compact(participants, log, None);
            outcome = change.dropping_full_replicas(participants, compact).map_err(|fault| {
                ::log::warn!(
                    "the catalog has no space to change, and cannot be compacted: {fault}"
                );
                if matches!(fault, Fault::Damaged { .. }) { Fault::NoSpace } else { fault }
            });
        }
        outcome?;
        settle(checkpointer.remove_other_tree(&participants.links));
        change.remove_dropped(participants);
        headroom.restore(&participants.links, false);
        (self.journal.is_anchored, self.journal.is_behind) = (true, false);
        Ok(())
    }

    /// Starts a checkpoint, and after it a compaction if that is still worthwhile. Says whether it
    /// did, which it does not while another checkpoint runs.
    pub(super) fn start_compaction(&mut self) -> Result<bool, Fault> {
        self.update_labels()?;
        if self.journal.background.is_some() {
            self.committer.checkpointer.note_change();
            return Ok(false);
        }
        self.start_background_checkpoint(Sequel::Compaction);
        Ok(true)
    }

    /// Whether a checkpoint would leave less to replay.
    pub(crate) fn has_logged(&self) -> bool {
        self.committer.tables.layers.read().has_logged()
    }

    /// Whether a crash now would lose no transaction.
    pub(crate) fn is_all_durable(&self) -> bool {
        let layers = self.committer.tables.layers.read();
        layers.active.is_empty() && layers.staged.is_empty() && !self.journal.is_behind
    }

    pub(crate) fn wait_for_checkpoint(&mut self) {
        self.committer.is_awaited.store(true, Relaxed);
        let outcome =
            self.journal.background.take().and_then(|running| running.wait(Duration::MAX));
        if let Some(Err(fault)) = outcome {
            ::log::warn!("a checkpoint failed, and will be tried again: {fault}");
            self.journal.is_anchored = false;
        }
    }

    /// The members that the labels name, if a log record on them would be found after a crash.
    fn anchored_participants(&self) -> Option<Participants> {
        self.committer.pool.labels().settled().filter(|_| self.journal.is_anchored)
    }

    fn start_background_checkpoint(&mut self, sequel: Sequel) {
        // The other log file is free only once the previous checkpoint has succeeded.
        self.wait_for_checkpoint();
        if let Some(mut participants) = self.anchored_participants() {
            let (committer, log) = (Arc::downgrade(self.committer), self.freeze());
            let checkpoint = move || {
                let committer = committer.upgrade().ok_or(Fault::Closed)?;
                let outcome = committer.write_beside_commits(&mut participants, log, &sequel);
                if let Sequel::Encryption(_, sender) = sequel {
                    sender.send(outcome.clone()).map_err(|_| Fault::Closed)?;
                }
                outcome
            };
            self.committer.is_awaited.store(false, Relaxed);
            self.journal.background =
                Some(self.committer.checkpoint_thread.submit_in_background(checkpoint));
        }
    }

    /// Hands the logged rows to a checkpoint, and returns the position at which the log goes on.
    fn freeze(&mut self) -> log::Position {
        self.committer.tables.layers.write().freeze();
        self.journal.log.switch()
    }
}
