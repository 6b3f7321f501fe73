//! An open catalog: the layers in memory, and the database under them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::anchor::Anchor;
use super::changes::Changes;
use super::database::{Database, Flaws, Mode};
use super::journal::Journal;
use super::mirror::Mirror;
use super::reclaim_timer::{ReclaimTimer, Setback};
use super::replicas::{Footprints, Resyncs};
use super::{log, overflow};
use crate::backend::{PanicGuard, PanicLatch, Workers};
use crate::pool::{Fault, Pool};

/// So much may gather in one layer before it is moved on, however full the disks are.
pub(super) const LEAST_LAYER_BYTES: u64 = 128 << 10;

/// Every row of metadata in a pool.
///
/// Lock order: `journal`, `resyncs`, `gate`, `layers`, then the database's and the mirror's.
pub(crate) struct Catalog {
    pub(super) pool: Arc<Pool>,
    /// Held through a commit.
    pub(super) journal: Mutex<Journal>,
    /// Shared by views, and exclusive to a transaction or a cut.
    pub(super) gate: RwLock<()>,
    pub(super) layers: RwLock<Layers>,
    pub(super) layer_limit_bytes: AtomicU64,
    pub(super) database: Database,
    pub(super) mirror: Arc<Mirror>,
    /// Held through a step of a copy, and through a checkpoint that may change the holders.
    pub(super) resyncs: Mutex<Resyncs>,
    pub(super) footprints: Footprints,
    pub(super) checkpointer: Workers,
    /// Whether a commit waits for the checkpoint in the background.
    pub(super) is_awaited: AtomicBool,
    pub(super) reclaim_timer: Mutex<ReclaimTimer>,
    /// The last failure to write afresh, until any way has written pages.
    pub(super) setback: Mutex<Option<Setback>>,
    panic_latch: PanicLatch,
}

#[derive(Default)]
pub(super) struct Layers {
    pub active: Changes,
    pub staged: Changes,
    pub logged: Changes,
    pub frozen: Arc<Changes>,
}

impl Layers {
    /// The order in which a read looks through them.
    pub fn newest_first(&self) -> [&Changes; 4] {
        [&self.active, &self.staged, &self.logged, &self.frozen]
    }
}

impl Catalog {
    /// Replays the log and, unless the pool is read-only, takes the pool over with a checkpoint.
    pub(crate) fn open(pool: Arc<Pool>) -> Result<Arc<Self>, Fault> {
        let mode = if pool.is_read_only() { Mode::Read } else { Mode::Write };
        let catalog = Self::load(pool, mode)?;
        if mode == Mode::Read {
            catalog.footprints.measure(&catalog.pool.catalog_sources());
        } else {
            catalog.start_commit().checkpoint()?;
        }
        Ok(catalog)
    }

    /// Replays the log, and writes nothing. The first checkpoint makes a new database.
    pub(super) fn open_for_salvage(pool: Arc<Pool>) -> Result<Arc<Self>, Fault> {
        Self::load(pool, Mode::Salvage)
    }

    fn load(pool: Arc<Pool>, mode: Mode) -> Result<Arc<Self>, Fault> {
        let label = pool.anchor();
        let anchor = Anchor::decode(&label).ok_or_else(|| Fault::damaged("the label"))?;
        let (mut logged, _) = overflow::read(&pool, &anchor.overflow)?;
        if !label.is_empty() {
            logged.absorb(log::replay(&pool, anchor.log)?);
        }
        let mirror = Arc::new(Mirror::new(Arc::clone(&pool), anchor.root));
        if mirror.is_cut_short() {
            return Err(Fault::damaged("the label"));
        }
        Ok(Arc::new(Self {
            journal: Mutex::new(Journal::new(pool.writer().0)),
            gate: RwLock::default(),
            layers: RwLock::new(Layers { logged, ..Layers::default() }),
            layer_limit_bytes: LEAST_LAYER_BYTES.into(),
            database: Database::new(Arc::clone(&mirror), &anchor, mode),
            mirror,
            resyncs: Mutex::default(),
            footprints: Footprints::default(),
            checkpointer: Workers::new(&**pool.host(), "checkpoint", 1),
            is_awaited: false.into(),
            reclaim_timer: Mutex::default(),
            setback: Mutex::default(),
            panic_latch: PanicLatch::default(),
            pool,
        }))
    }

    /// Reads all pages that are in use, and says what is wrong with what they hold.
    pub(crate) fn find_flaws(&self) -> Result<Flaws, Fault> {
        self.database.find_flaws()
    }

    /// Whether the database has been found corrupt at any time since it was opened.
    #[cfg(test)]
    pub(crate) fn has_been_corrupt(&self) -> bool {
        self.database.has_been_corrupt()
    }

    /// If a panic unwinds through the result, nothing more becomes durable.
    pub(crate) fn guard_against_panic(&self) -> PanicGuard<'_> {
        self.panic_latch.guard()
    }

    pub(crate) fn check_for_panic(&self) -> Result<(), Fault> {
        if self.panic_latch.is_set() { Err(Fault::Panicked) } else { Ok(()) }
    }

    /// Whether so much has changed that it should be committed before any more does.
    pub(crate) fn is_crowded(&self) -> bool {
        let layers = self.layers.read();
        layers.active.weight_bytes() + layers.staged.weight_bytes()
            > self.layer_limit_bytes.load(Relaxed)
    }

    /// What the newest label says.
    pub(super) fn anchor(&self) -> Anchor {
        Anchor::decode(&self.pool.anchor()).unwrap_or_default()
    }
}
