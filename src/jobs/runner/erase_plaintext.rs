//! The last step of encrypting an existing pool: deleting the plaintext that nothing refers to any more.
//!
//! The labels say that the pool is encrypted only once every backend has been through this.

use super::scheduler::Runner;
use crate::pool::{Encryption, Fault, MemberId};

/// Why the encryption cannot be completed yet.
pub(super) enum Wait {
    /// It is offline, and may hold plaintext.
    ForBackend(MemberId),
    /// The reason, with the remedy.
    Briefly(&'static str),
}

impl Runner {
    /// Completes the encryption of the pool, if that is under way. All work must have been committed. A
    /// job that `met_damage` ends although segments remain.
    pub(super) fn erase_plaintext(&mut self, met_damage: bool) -> Result<Option<Wait>, Fault> {
        let Some((encryption, key)) = self.pool().encryption().filter(|(it, _)| it.is_converting)
        else {
            return Ok(None);
        };
        self.finish_inventory();
        let (store, pool) = (self.fs.store(), self.pool());
        let blocked = |why| Ok(Some(Wait::Briefly(why)));
        let absent = || pool.members().into_iter().find(|member| !member.is_online());
        if let Some(member) = absent() {
            return Ok(Some(Wait::ForBackend(member.id())));
        }
        let revision = pool.revision();
        store.catalog().erase_plaintext()?;
        if store.index().groups()?.iter().any(|group| !group.framing.is_encrypted) {
            return if met_damage {
                Ok(None)
            } else {
                blocked("some segments are not encrypted yet")
            };
        }
        if !self.background.inventory.confirms_catalog() {
            return blocked(
                "some data lacks too many columns; restore or delete the damaged files",
            );
        }
        for member in pool.members() {
            store.sweep(member.id(), true)?;
        }
        if !store.reservations.wait_for_readers() {
            return blocked("a slow read still uses a segment that is not encrypted");
        }
        for member in pool.members() {
            if !store.sweep(member.id(), false)?.is_empty() {
                return blocked(
                    "some files with plaintext cannot be deleted; free some space on the disks",
                );
            }
        }
        store.sync_removals()?;
        // A backend that has been away meanwhile may have missed some of the deletions.
        if absent().is_some() || pool.revision() != revision {
            return blocked("a backend has failed while the last plaintext was being deleted");
        }
        pool.set_encryption((Encryption { is_converting: false, ..encryption }, key));
        store.commit().map(|()| None)
    }
}
