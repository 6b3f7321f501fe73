//! The catalog as the rest of the crate sees it: its parts joined.

use std::ops::Deref;
use std::sync::Arc;

use super::anchor::Anchor;
use super::checkpoint::Checkpointer;
use super::commit::{Commit, Committer};
use super::database::{Corruption, Database, Mode};
use super::mirror::{BadCopies, Mirror, Root, TreeKind};
use super::replicas::ReplicaSet;
use super::space::Headroom;
use super::tables::{Rows, Source, Tables};
use super::{format_1, log};
use crate::crypto::Key;
use crate::pool::{Encryption, Fault, Link, Member, MemberId, Pool, wait_for_all};

/// The most that an ordinary change adds to the catalog, such as a new file or a write.
pub(crate) const FEW_ROW_BYTES: u64 = 8 << 10;

/// Every row of metadata in a pool.
pub(crate) struct Catalog {
    pub(super) pool: Arc<Pool>,
    tables: Arc<Tables>,
    pub(super) mirror: Arc<Mirror>,
    headroom: Arc<Headroom>,
    replicas: Arc<ReplicaSet>,
    checkpointer: Arc<Checkpointer>,
    committer: Arc<Committer>,
}

impl Catalog {
    /// Replays the log and, unless the pool is read-only, takes the pool over with a checkpoint.
    pub(crate) fn open(pool: Arc<Pool>) -> Result<Arc<Self>, Fault> {
        let mode = if pool.is_read_only() { Mode::Read } else { Mode::Write };
        let catalog = Self::load(pool, mode)?;
        if mode == Mode::Read {
            catalog.headroom.footprints.measure(&catalog.pool.catalog_sources());
        } else {
            catalog.start_commit().checkpoint()?;
        }
        Ok(catalog)
    }

    /// Replays the log, and writes nothing.
    pub(super) fn load(pool: Arc<Pool>, mode: Mode) -> Result<Arc<Self>, Fault> {
        let encoded = pool.anchor();
        let anchor = Anchor::decode(&encoded).ok_or_else(|| Fault::damaged("the label"))?;
        let mut logged = format_1::read_overflow(&pool, &anchor.overflow)?;
        if !encoded.is_empty() {
            logged.absorb(log::replay(&pool, anchor.log)?);
        }
        let kind = if pool.key().is_some() { TreeKind::Encrypted } else { TreeKind::Plain };
        let root = if encoded.is_empty() { Root::empty(kind) } else { anchor.root };
        let mirror = Arc::new(Mirror::new(Arc::clone(&pool), root));
        if root.kind() != kind || mirror.is_cut_short() {
            return Err(Fault::damaged("the label"));
        }
        let database = Database::new(Arc::clone(&mirror), anchor.weight, anchor.is_trusted, mode);
        let tables = Arc::new(Tables::new(*pool.limits(), database, logged));
        let headroom = Headroom::new(&pool, &tables);
        let replicas = ReplicaSet::new(&pool, &mirror, &headroom);
        let checkpointer = Checkpointer::new(&pool, &tables, &mirror, &headroom);
        let committer = Committer::new(&pool, &tables, &headroom, &replicas, &checkpointer);
        Ok(Arc::new(Self { pool, tables, mirror, headroom, replicas, checkpointer, committer }))
    }
}

/// Each call sees the latest state.
impl Rows for Catalog {
    fn source(&self) -> Source<'_> {
        self.tables.source()
    }
}

/// Views and transactions are those of the tables.
impl Deref for Catalog {
    type Target = Tables;

    fn deref(&self) -> &Tables {
        &self.tables
    }
}

/// Committing.
impl Catalog {
    pub(crate) fn start_commit(&self) -> Commit<'_> {
        self.committer.start_commit()
    }

    /// Whether so much has changed that it should be committed before anything else does.
    pub(crate) fn is_crowded(&self) -> bool {
        let layers = self.tables.layers.read();
        layers.active.weight_bytes() + layers.staged.weight_bytes()
            > self.headroom.layer_limit_bytes()
    }
}

/// Disk space.
impl Catalog {
    /// Allocates the disk space for `row_bytes` of new rows, and says whether there was any.
    pub(crate) fn allocate(&self, row_bytes: u64) -> bool {
        self.headroom.allocate(row_bytes)
    }

    /// A cheap test for whether [`Self::allocate`] is needed.
    pub(crate) fn is_allocated(&self, row_bytes: u64) -> bool {
        self.headroom.is_allocated(row_bytes)
    }

    /// Whether the space for `row_bytes` of new rows is allocated already or, going by the last
    /// measurement, could be. It does no I/O.
    pub(crate) fn could_grow_by(&self, row_bytes: u64) -> bool {
        self.headroom.is_allocated(row_bytes) || self.replicas.could_grow_by(row_bytes)
    }

    /// Does what it can for a change that is about to be refused for lack of space. A checkpoint frees
    /// the headroom of the committed rows, and replicas on full disks move to other backends.
    pub(crate) fn make_space(&self, row_bytes: u64) -> Result<(), Fault> {
        if self.headroom.is_enlarged() || !self.allocate(row_bytes) {
            let mut commit = self.start_commit();
            commit.wait_for_checkpoint();
            match commit.has_logged() {
                true => commit.checkpoint()?,
                false => self.headroom.restore(&self.headroom.replica_links(), false),
            }
        }
        while !self.allocate(row_bytes) && self.place_replicas()?.is_some() {}
        Ok(())
    }

    /// Gives up to `bytes` of each reserve file to file data that has been accepted.
    pub(crate) fn release_reserve(&self, links: &[Link], bytes: u64) {
        self.headroom.release_for_data(links, bytes);
    }

    /// Starts a compaction if that would free much space, and says whether it did.
    pub(crate) fn compact_if_due(&self) -> Result<bool, Fault> {
        Ok(self.checkpointer.is_compaction_due()? && self.start_commit().start_compaction()?)
    }

    /// The size of one replica.
    pub(crate) fn size_bytes(&self) -> u64 {
        let footprint = self.headroom.footprints.of_complete_replica(&self.pool.replicas());
        footprint.pages_bytes.saturating_add(footprint.log_bytes)
    }
}

/// Replicas. [`ReplicaSet`] describes the calls that are passed on to it.
impl Catalog {
    /// Takes one step towards having the replicas where they should be. Returns how many bytes it
    /// copied, or `None` if there is nothing to do.
    pub(crate) fn place_replicas(&self) -> Result<Option<u64>, Fault> {
        let Some((bytes, needs_checkpoint)) = self.replicas.step() else { return Ok(None) };
        if needs_checkpoint {
            self.start_commit().checkpoint()?;
        }
        Ok(Some(bytes))
    }

    /// Whether a backend still lacks the replica that it should have.
    pub(crate) fn lacks_replica(&self) -> bool {
        !self.pool.is_read_only() && self.replicas.is_incomplete()
    }

    /// Whether the lack of a replica puts the catalog beyond parity, or holds up writing.
    pub(crate) fn lacks_replica_urgently(&self) -> bool {
        let is_exposed = self.headroom.replica_links().len() <= self.pool.settings().shape.parity();
        self.lacks_replica() && (is_exposed || !self.headroom.is_allocated(FEW_ROW_BYTES))
    }

    pub(crate) fn can_do_without(&self, member: &Member) -> bool {
        self.replicas.can_do_without(member)
    }

    pub(crate) fn members_low_on_space(&self) -> Vec<MemberId> {
        self.replicas.members_low_on_space()
    }

    pub(crate) fn members_lacking_files(&self) -> Vec<MemberId> {
        self.replicas.members_lacking_files()
    }

    pub(crate) fn planned_replica_bytes(&self) -> Vec<(u64, u64)> {
        self.replicas.planned_bytes()
    }
}

/// Encrypting an existing pool.
impl Catalog {
    /// Copies the rows to encrypted pages, which takes as long as reading them, and gives the pool its
    /// key. The next commit makes that durable. After a failure the pool is as it was.
    pub(crate) fn encrypt(&self, encryption: (Encryption, Key)) -> Result<(), Fault> {
        self.committer.encrypt(encryption)
    }

    /// Fails unless the backends that are present have lost all plain pages and log records.
    pub(crate) fn erase_plaintext(&self) -> Result<(), Fault> {
        let mut commit = self.start_commit();
        commit.checkpoint()?;
        wait_for_all(self.checkpointer.remove_other_tree(&self.pool.present()))
    }
}

/// Verifying and repairing.
impl Catalog {
    /// Reads back every copy of every page and label. With `repair`, those that are wrong are
    /// rewritten and the log is emptied.
    pub(crate) fn verify(&self, repair: bool) -> Result<BadCopies, Fault> {
        let bad_pages = self.mirror.verify(repair)?;
        let mut commit = self.start_commit();
        commit.wait_for_checkpoint();
        let bad_labels = self.pool.labels().verify_labels(repair)?;
        if repair {
            commit.checkpoint()?;
        }
        Ok(BadCopies { found: bad_pages.found + bad_labels, ..bad_pages })
    }

    /// Makes a checkpoint if another program may have put a log or a label back to an earlier state.
    pub(crate) fn renew_logs_and_labels(&self) -> Result<(), Fault> {
        let mut commit = self.start_commit();
        commit.wait_for_checkpoint();
        if commit.has_logged() || self.pool.labels().verify_labels(false)? > 0 {
            commit.checkpoint()?;
        }
        Ok(())
    }

    /// Reads all pages that are in use, and says what is wrong with their contents.
    pub(crate) fn find_corruption(&self) -> Result<Corruption, Fault> {
        self.tables.database.find_corruption()
    }

    /// Whether the database has been found corrupt at any time since it was opened.
    #[cfg(test)]
    pub(crate) fn has_been_corrupt(&self) -> bool {
        self.tables.database.has_been_corrupt()
    }
}
