//! Writing the frozen layer to the replicas, and compacting the database.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::compaction_schedule::CompactionSchedule;
use crate::backend::Backend;
use crate::catalog::anchor::Anchor;
use crate::catalog::changes::Changes;
use crate::catalog::mirror::{Mirror, PageWriter, TreeKind, Urgency};
use crate::catalog::space::Headroom;
use crate::catalog::tables::Tables;
use crate::catalog::{files, format_1, log};
use crate::crypto::Key;
use crate::pool::{
    CATALOG_DIRECTORY, Encryption, Fault, Link, Participants, Pool, Request, settle,
    settle_unless_full,
};

/// Only one checkpoint runs at a time. Each takes `log`, the position at which the log goes on after it.
pub(crate) struct Checkpointer {
    pool: Arc<Pool>,
    tables: Arc<Tables>,
    mirror: Arc<Mirror>,
    headroom: Arc<Headroom>,
    /// Its lock is not held across I/O.
    schedule: Mutex<CompactionSchedule>,
}

impl Checkpointer {
    pub(crate) fn new(
        pool: &Arc<Pool>,
        tables: &Arc<Tables>,
        mirror: &Arc<Mirror>,
        headroom: &Arc<Headroom>,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            tables: Arc::clone(tables),
            mirror: Arc::clone(mirror),
            headroom: Arc::clone(headroom),
            schedule: Mutex::default(),
        })
    }

    /// Writes a checkpoint to all of the participants' replicas.
    pub(crate) fn write(
        &self,
        participants: &mut Participants,
        log: log::Position,
    ) -> Result<(), Fault> {
        let (frozen, links) = self.prepare(participants)?;
        if frozen.is_empty() && !self.tables.database.is_corrupt() {
            self.pool.labels().keep_replicas(participants)?;
        } else {
            let (batch_rows, pages) =
                (self.headroom.batch_rows(&links), &mut PageWriter::new(&links));
            let confirm = || self.confirm_pages(participants);
            let written = self.tables.database.write(&frozen, batch_rows, pages, confirm);
            written.inspect_err(|fault| self.discard_pages(&links, fault))?;
        }
        self.publish(participants, log)
    }

    /// Writes a checkpoint by copying all rows into a new database. That takes long, but needs almost no
    /// free space, since the pages go to places that the file has.
    ///
    /// A compaction that only frees space is given `should_yield`, which may stop it.
    pub(crate) fn compact(
        &self,
        participants: &mut Participants,
        log: log::Position,
        should_yield: Option<&AtomicBool>,
    ) -> Result<(), Fault> {
        let (started, (frozen, links)) = (self.now(), self.prepare(participants)?);
        let urgency = if should_yield.is_some() { Urgency::Optional } else { Urgency::LastResort };
        let mut pages = PageWriter::with_urgency(&links, urgency);
        let should_yield = || should_yield.is_some_and(|flag| flag.load(Relaxed));
        let confirm = || self.confirm_pages(participants);
        let kind = self.mirror.root().kind();
        let outcome =
            self.tables.database.compact(&frozen, kind, &mut pages, should_yield, confirm);
        let outcome = outcome.inspect_err(|fault| self.discard_pages(&links, fault));
        self.schedule.lock().note_attempt(started..self.now(), self.free_bytes());
        if outcome? { self.publish(participants, log) } else { Ok(()) }
    }

    /// Copies all rows into an encrypted tree, which needs space of its own, and then gives the pool its
    /// key. The next commit is a checkpoint, whose labels are the first with either. So no label that the
    /// key authenticates ever points to a plain tree or a plain log, which anyone could forge.
    pub(crate) fn encrypt(
        &self,
        participants: &mut Participants,
        encryption: &(Encryption, Key),
    ) -> Result<(), Fault> {
        let ((frozen, links), kind) = (self.prepare(participants)?, TreeKind::Encrypted);
        self.mirror.set_key(encryption.1.clone());
        settle_unless_full(links.iter().map(|link| files::create_missing(link, kind.file())))?;
        let mut pages = PageWriter::with_urgency(&links, Urgency::Optional);
        let confirm = || self.confirm_pages(participants);
        self.tables.database.compact(&frozen, kind, &mut pages, || false, confirm)?;
        self.pool.set_encryption(encryption.clone());
        Ok(())
    }

    /// Starts removing the tree of the other kind, which an encryption leaves whether it succeeds or not.
    /// Logs that may hold plaintext are emptied. The labels must point to this tree and to an empty log.
    pub(crate) fn remove_other_tree(&self, links: &[Link]) -> Vec<Request<()>> {
        let is_converting = self.pool.encryption().is_some_and(|(it, _)| it.is_converting);
        let other = self.mirror.root().kind().other();
        let remove = move |backend: &dyn Backend| {
            let has_other = backend.exists(other.file().as_str())?;
            // A backend that has been restored from before the encryption has its plain tree again.
            if is_converting || (has_other && other == TreeKind::Plain) {
                files::shorten(backend, &log::file(false), 0)?;
                files::shorten(backend, &log::file(true), 0)?;
            }
            if has_other {
                backend.remove(other.file().as_str())?;
                backend.sync_directory(CATALOG_DIRECTORY)?;
            }
            Ok(())
        };
        links.iter().map(|link| link.write_data(remove)).collect()
    }

    /// Whether another compaction could do better than the last, and is not too soon after it.
    pub(crate) fn may_compact(&self) -> bool {
        self.schedule.lock().allows(self.now(), self.free_bytes())
    }

    /// Whether to start a compaction now, to free the space of deleted rows.
    pub(crate) fn is_compaction_due(&self) -> Result<bool, Fault> {
        let is_worthwhile = self.is_worth_compacting()?;
        Ok(self.schedule.lock().begins(is_worthwhile, self.now(), self.free_bytes()))
    }

    /// Lets a compaction be tried again, since the last attempt is out of date.
    pub(crate) fn note_change(&self) {
        self.schedule.lock().note_change();
    }

    /// Whether compacting would free half of a replica, or less of it where that is still much beside
    /// the free space. Deletions that are in no page yet are counted by the average row.
    pub(crate) fn is_worth_compacting(&self) -> Result<bool, Fault> {
        let file_bytes =
            self.headroom.footprints.of_complete_replica(&self.pool.replicas()).pages_bytes;
        let least_gain_bytes = self.pool.limits().compaction_least_gain_bytes;
        if file_bytes < least_gain_bytes {
            return Ok(false);
        }
        let (weight, rows) = self.tables.database.weigh()?;
        let layers = self.tables.layers.read();
        let deletions = layers.logged.deletions() + layers.frozen.deletions();
        drop(layers);
        let gain_bytes = weight.without(deletions, rows).spare_bytes(file_bytes);
        let wanted_bytes = (self.free_bytes() / 16).clamp(file_bytes / 8, file_bytes / 2);
        Ok(gain_bytes >= wanted_bytes.max(least_gain_bytes))
    }

    /// How long the log grows between checkpoints.
    pub(crate) fn log_limit_bytes(&self) -> u64 {
        self.headroom.layer_limit_bytes().max(log::GROWTH_BYTES)
    }

    /// Returns the rows to write, and the replicas to write them to.
    fn prepare(&self, participants: &mut Participants) -> Result<(Arc<Changes>, Vec<Link>), Fault> {
        participants.links.iter().for_each(|link| link.member().forget_running_out());
        self.pool.labels().claim(participants)?;
        self.mirror.set_replicas(&participants.replicas);
        Ok((Arc::clone(&self.tables.layers.read().frozen), participants.replica_links()))
    }

    /// A disk may report that it is full only once, to a repair that syncs the same file.
    fn confirm_pages(&self, participants: &mut Participants) -> Result<(), Fault> {
        self.pool.labels().keep_replicas(participants)?;
        let has_run_out =
            participants.replica_links().iter().any(|link| link.member().has_run_out());
        if has_run_out { Err(Fault::NoSpace) } else { Ok(()) }
    }

    /// Returns the space of pages that did not fit to the reserve files.
    fn discard_pages(&self, links: &[Link], fault: &Fault) {
        if matches!(fault, Fault::NoSpace) {
            self.trim_pages(links);
            self.headroom.restore(links, true);
        }
    }

    /// Points the labels at the new pages, and frees the space that only the earlier labels needed.
    fn publish(&self, participants: &mut Participants, log: log::Position) -> Result<(), Fault> {
        let written = self.tables.layers.write().end_checkpoint();
        drop(written);
        self.tables.check_for_panic()?;
        let (root, database) = (self.mirror.root(), &self.tables.database);
        let (weight, is_trusted) = (database.known_weight(), database.is_trusted());
        let anchor = Anchor { root, log, weight, is_trusted, overflow: Vec::new() };
        self.pool.labels().publish(participants, &anchor.encode())?;

        self.trim_pages(&participants.replica_links());
        let log_bytes =
            self.log_limit_bytes().next_multiple_of(log::GROWTH_BYTES) + log::GROWTH_BYTES;
        settle(participants.links.iter().map(|link| {
            link.write_data(move |backend| {
                files::shorten(backend, &log::file(!log.in_second_file), log_bytes)?;
                format_1::remove_overflow(backend)
            })
        }));
        Ok(())
    }

    /// Truncates the page file after the committed tree. The members' labels must name no other tree.
    fn trim_pages(&self, links: &[Link]) {
        let kind = self.mirror.root().kind();
        match self.mirror.file_bytes() {
            Ok(len_bytes) => settle(links.iter().map(|link| {
                link.write_data(move |backend| files::shorten(backend, &kind.file(), len_bytes))
            })),
            Err(fault) => ::log::warn!("the catalog's file keeps its length: {fault}"),
        }
    }

    /// The free space of the fullest replica.
    fn free_bytes(&self) -> u64 {
        let links = self.headroom.replica_links();
        links.iter().map(|link| link.member().space().free_bytes).min().unwrap_or(0)
    }

    fn now(&self) -> Duration {
        self.pool.host().uptime()
    }
}
