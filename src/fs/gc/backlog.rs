//! Deletions and truncations that were unfinished when the pool was opened.
//!
//! They have already taken effect, so only their space remains to be freed. That is done in steps,
//! which keeps the time to open and to close a pool independent of how much there is.

use std::collections::HashSet;
use std::ops::Range;

use parking_lot::Mutex;

use crate::catalog::{Rows, Table};
use crate::fs::tables::{Orphans, Trims};
use crate::fs::{InodeId, Result};
use crate::store::Store;

/// The progress of a pass over the orphans and then over the files to trim. `None` once it is done.
#[derive(Default)]
pub(crate) struct Backlog(Mutex<Option<Pass>>);

struct Pass {
    phase: Phase,
    /// The inodes that this phase has not reached.
    inodes: Range<InodeId>,
    /// The inodes that have lost their last name during the pass. The kernel may still use them.
    new_orphans: HashSet<InodeId>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Orphans,
    Trims,
}

impl Backlog {
    /// Starts a pass over the inodes below `end`.
    pub fn restart(&self, end: InodeId) {
        let (inodes, new_orphans) = (InodeId::ROOT..end, HashSet::new());
        *self.0.lock() = Some(Pass { phase: Phase::Orphans, inodes, new_orphans });
    }

    pub(super) fn note_new_orphan(&self, id: InodeId) {
        if let Some(pass) = &mut *self.0.lock() {
            pass.new_orphans.insert(id);
        }
    }

    /// Returns whether an orphan may be deleted. The pass itself must leave new orphans alone.
    pub(super) fn claim_orphan(&self, id: InodeId, is_from_backlog: bool) -> bool {
        match &mut *self.0.lock() {
            Some(pass) if is_from_backlog => return !pass.new_orphans.contains(&id),
            Some(pass) => _ = pass.new_orphans.remove(&id),
            None => {}
        }
        true
    }

    /// Passes the next inode to `free`, which returns whether it is done with that inode. Returns
    /// false if the pass had already ended. Only one thread calls this.
    pub(super) fn step(
        &self,
        store: &Store,
        free: impl Fn(Phase, InodeId) -> Result<bool>,
    ) -> bool {
        let position = self.0.lock().as_ref().map(|pass| (pass.phase, pass.inodes.clone()));
        let Some((phase, inodes)) = position else { return false };
        let found = match phase {
            Phase::Orphans => first_in::<Orphans>(store, inodes),
            Phase::Trims => first_in::<Trims>(store, inodes),
        };
        let next = match found {
            Ok(Some(id)) => {
                let is_done = free(phase, id).unwrap_or_else(|error| {
                    log::warn!("the space of inode {id} will be freed later: {error}");
                    true
                });
                Some((phase, InodeId(id.0 + u64::from(is_done))))
            }
            Ok(None) => (phase == Phase::Orphans).then_some((Phase::Trims, InodeId::ROOT)),
            Err(error) => {
                log::warn!("the space of deleted files will be freed later: {error}");
                None
            }
        };
        // A step that failed for lack of backends is repeated when they are back.
        if store.pool().is_writable() {
            match (next, &mut *self.0.lock()) {
                (Some(next), Some(pass)) => (pass.phase, pass.inodes.start) = next,
                (_, pass) => *pass = None,
            }
        }
        true
    }
}

fn first_in<T: Table<Key = InodeId>>(
    store: &Store,
    ids: Range<InodeId>,
) -> Result<Option<InodeId>> {
    Ok(store.catalog().scan::<T>(ids, 1)?.pop().map(|(id, _)| id))
}
