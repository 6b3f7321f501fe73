//! The metadata tables, their intent log and their mirrored storage.
//!
//! A change passes through layers in memory on its way to disk, and a read looks through them in
//! the same order:
//!
//! ```text
//! transaction --apply--> active --cut--> staged --log--> logged --freeze--> frozen --> redb
//! ```
//!
//! - `active` always holds whole transactions, so a cut is a state that existed.
//! - Nothing leaves `staged` until the store has made the data it points to durable.
//! - `logged` and `frozen` are in the intent log until a checkpoint has put them in redb and the
//!   labels point at the result.

mod changes;
mod commit;
mod database;
mod key;
pub(crate) mod log;
mod mirror;
mod rows;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

pub(crate) use commit::Commit;
pub(crate) use key::Key;
pub(crate) use rows::{MAX_COUNT, Rows, Source, Table, Transaction, count};

use crate::backend::Workers;
use crate::pool::{Fault, Pool};
use changes::Changes;
use database::Database;
use mirror::{Mirror, Root};

/// Bounds on how much may gather in one layer before it is moved on. The upper one limits what a
/// mount after a crash has to checkpoint.
const LAYER_BYTES: (u64, u64) = (256 << 10, 6 << 20);

/// Every row of metadata in a pool.
///
/// Lock order: `journal`, `gate`, `layers`, then the database's and the mirror's.
pub(crate) struct Catalog {
    pool: Arc<Pool>,
    /// Held through a commit.
    journal: Mutex<commit::Journal>,
    /// Shared by views, and exclusive to a transaction or a cut.
    gate: RwLock<()>,
    layers: RwLock<Layers>,
    layer_limit_bytes: AtomicU64,
    database: Database,
    mirror: Arc<Mirror>,
    checkpointer: Workers,
}

#[derive(Default)]
struct Layers {
    active: Changes,
    staged: Changes,
    logged: Changes,
    frozen: Arc<Changes>,
}

/// What a label says of the catalog.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Anchor {
    root: Root,
    log: log::Start,
}

impl Anchor {
    fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::default());
        }
        postcard::from_bytes(bytes).ok().filter(|anchor: &Self| anchor.root.is_plausible())
    }

    fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("an anchor is plain data")
    }
}

impl Catalog {
    /// Replays the log and, unless the pool is read-only, takes the pool over with a checkpoint.
    pub(crate) fn open(pool: Arc<Pool>) -> Result<Arc<Self>, Fault> {
        let label = pool.anchor();
        let anchor = Anchor::decode(&label).ok_or_else(|| Fault::damaged("the label"))?;
        let logged =
            if label.is_empty() { Changes::default() } else { log::replay(&pool, anchor.log)? };
        let mirror = Arc::new(Mirror::new(Arc::clone(&pool), anchor.root));
        let catalog = Arc::new(Self {
            journal: Mutex::new(commit::Journal::new(pool.host().random())),
            gate: RwLock::default(),
            layers: RwLock::new(Layers { logged, ..Layers::default() }),
            layer_limit_bytes: LAYER_BYTES.0.into(),
            database: Database::new(Arc::clone(&mirror)),
            mirror,
            checkpointer: Workers::new(&**pool.host(), "checkpoint", 1),
            pool,
        });
        if !catalog.pool.is_read_only() {
            catalog.start_commit().checkpoint()?;
        }
        Ok(catalog)
    }

    /// Whether so much has changed that it should be committed before any more does.
    pub(crate) fn is_crowded(&self) -> bool {
        let layers = self.layers.read();
        layers.active.weight_bytes() + layers.staged.weight_bytes()
            > self.layer_limit_bytes.load(Relaxed)
    }

    /// Scales the layers to the pool, so that a small one has room for what a checkpoint adds.
    pub(crate) fn fit_to(&self, smallest_member_bytes: u64) {
        self.layer_limit_bytes
            .store((smallest_member_bytes / 128).clamp(LAYER_BYTES.0, LAYER_BYTES.1), Relaxed);
    }

    /// Reads every copy of every page and label back, and returns how many were wrong. With
    /// `repair`, they are rewritten and the log is emptied.
    pub(crate) fn verify(self: &Arc<Self>, repair: bool) -> Result<u64, Fault> {
        let bad_pages = self.mirror.verify(repair)?;
        let mut commit = self.start_commit();
        commit.wait_for_checkpoint();
        let bad_labels = self.pool.verify_labels(repair)?;
        if repair {
            commit.checkpoint()?;
        }
        Ok(bad_pages + bad_labels)
    }
}
