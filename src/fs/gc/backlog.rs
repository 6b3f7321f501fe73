//! Deletions and truncations that were unfinished when the pool was opened.
//!
//! They have taken effect already, so only their space is waiting. It is given back in steps, which
//! keeps the time to open and to close a pool independent of how much there is.

use super::open_inodes::Position;
use crate::catalog::Rows;
use crate::fs::base::tables::{Orphans, Trims};
use crate::fs::{Filesystem, InodeId, Result};

impl Filesystem {
    /// Frees a bounded part of the backlog, and says whether there was one. One thread calls this.
    /// The files are right without it, so a failure only postpones that part.
    pub(crate) fn reclaim_backlog(&self) -> bool {
        for done in 0..self.limits().backlog_step_transactions {
            let backlog = self.holds.lock().backlog.as_ref().map(|it| (it.position, it.end));
            let may_change = self.store.pool().is_writable() && !self.is_rolling_back();
            let Some((position, end)) = backlog.filter(|_| may_change) else {
                return done > 0;
            };
            let next = self.advance_backlog(position, end).unwrap_or_else(|error| {
                log::warn!("the space of deleted files will be freed later: {error}");
                None
            });
            let is_writable = self.store.pool().is_writable();
            match (next, &mut self.holds.lock().backlog) {
                // What failed for want of backends is tried again when they are back.
                _ if !is_writable => {}
                (Some(position), Some(backlog)) => backlog.position = position,
                (_, backlog) => *backlog = None,
            }
        }
        true
    }

    /// Deletes one inode or trims one batch, and returns where to go on.
    fn advance_backlog(&self, position: Position, end: InodeId) -> Result<Option<Position>> {
        let after = |id: InodeId| InodeId(id.0 + 1);
        let postpone = |id, error| {
            log::warn!("the space of inode {id} will be freed later: {error}");
            true
        };
        Ok(match position {
            Position::Orphans(from) => match self.catalog().scan::<Orphans>(from..end, 1)?.pop() {
                Some((id, ())) => {
                    self.delete_orphan(id, true).unwrap_or_else(|error| postpone(id, error));
                    Some(Position::Orphans(after(id)))
                }
                None => Some(Position::Trims(InodeId::ROOT)),
            },
            Position::Trims(from) => {
                self.catalog().scan::<Trims>(from..end, 1)?.pop().map(|(id, _)| {
                    let is_done = self.trim_batch(id).unwrap_or_else(|error| postpone(id, error));
                    Position::Trims(if is_done { after(id) } else { id })
                })
            }
        })
    }
}
