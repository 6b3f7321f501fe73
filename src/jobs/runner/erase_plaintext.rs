//! The last step of encrypting an existing pool: deleting the plaintext that nothing refers to any more.
//!
//! The labels say that the pool is encrypted only once every backend has been through this.

use super::scheduler::Runner;
use crate::backend::RawPath;
use crate::pool::{Encryption, Fault};

impl Runner {
    /// Completes the encryption of the pool, if that is under way. All work must have been committed. If
    /// the job has to wait, this returns the reason. A job that `met_damage` ends although segments remain.
    pub(super) fn erase_plaintext(&mut self, met_damage: bool) -> Result<Option<String>, Fault> {
        let Some((encryption, key)) = self.pool().encryption().filter(|(it, _)| it.is_converting)
        else {
            return Ok(None);
        };
        self.finish_inventory();
        let (store, pool) = (self.fs.store(), self.pool());
        let blocked = |why: &str| Ok(Some(why.into()));
        let absent = || {
            let member = pool.members().into_iter().find(|member| !member.is_online())?;
            Some(format!(
                "{} is offline, and may hold plaintext; plug it back in, or `replace` or `remove` it",
                RawPath(member.path())
            ))
        };
        if let Some(why) = absent() {
            return blocked(&why);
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
