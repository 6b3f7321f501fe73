//! Says what is full or slow and which files are damaged, even while work is paused.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::RawPath;
use crate::fs::Filesystem;
use crate::jobs::membership::{full_members, is_complete};
use crate::jobs::repair::FirstDamagedFiles;
use crate::jobs::report::{Event, SharedStatus};
use crate::pool::{Fault, MemberId};
use crate::store::Usage;

/// A backend that is full again within this is not reported again.
const FULL_SPELL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Alerts {
    /// When the damaged files are next looked up, in case they were renamed or deleted.
    next_naming: Duration,
    /// The search for them that is under way.
    naming: Option<FirstDamagedFiles>,
    damaged_count: usize,
    is_nearly_full: bool,
    /// When each backend was last seen to be full.
    full_at: BTreeMap<MemberId, Duration>,
    slow: BTreeSet<MemberId>,
}

impl Alerts {
    pub fn observe(&mut self, fs: &Filesystem, shared: &Mutex<SharedStatus>) {
        let store = fs.store();
        let Usage { live_bytes, available_bytes, .. } = store.usage();
        // The two thresholds differ so that a pool that hovers at one is reported once.
        let divisor = if self.is_nearly_full { 10 } else { 20 };
        let is_nearly_full = available_bytes < (live_bytes + available_bytes) / divisor;
        if is_complete(store.pool())
            && !std::mem::replace(&mut self.is_nearly_full, is_nearly_full)
            && is_nearly_full
        {
            let snapshot_bytes = fs.snapshot_bytes().unwrap_or_else(|error| {
                log::warn!("cannot tell what snapshots hold: {error}");
                0
            });
            shared
                .lock()
                .announce(store.pool(), Event::NearlyFull { available_bytes, snapshot_bytes });
        }
        let now = store.pool().host().uptime();
        for member in full_members(store) {
            if self.full_at.insert(member.id(), now).is_none_or(|then| now > then + FULL_SPELL) {
                let (id, path) = (member.id().to_string(), RawPath(member.path()));
                shared.lock().announce(store.pool(), Event::BackendFull { id, path });
            }
        }
        for member in store.pool().members() {
            if !member.is_slow() {
                self.slow.remove(&member.id());
            } else if self.slow.insert(member.id()) {
                let (id, path) = (member.id().to_string(), RawPath(member.path()));
                shared.lock().announce(store.pool(), Event::BackendSlow { id, path });
            }
        }
        if now >= self.next_naming
            && let Err(fault) = self.continue_naming(fs, shared)
        {
            log::warn!("cannot name the damaged files: {fault}");
        }
    }

    /// Starts to look the damaged files up anew, and returns once `shared` says whether there are any.
    /// If finding the others takes long, [`Self::observe`] goes on with that.
    pub fn name_damaged_files(
        &mut self,
        fs: &Filesystem,
        shared: &Mutex<SharedStatus>,
    ) -> Result<(), Fault> {
        self.naming = None;
        self.continue_naming(fs, shared)?;
        while self.naming.as_ref().is_some_and(|naming| naming.count() == 0) {
            self.continue_naming(fs, shared)?;
        }
        Ok(())
    }

    fn continue_naming(
        &mut self,
        fs: &Filesystem,
        shared: &Mutex<SharedStatus>,
    ) -> Result<(), Fault> {
        let host = fs.store().pool().host();
        let started = host.uptime();
        let outcome = self.take_naming_step(fs, shared);
        // A long list is not worth more than a twentieth of the time.
        self.next_naming = started + (host.uptime() - started) * 20;
        outcome
    }

    fn take_naming_step(
        &mut self,
        fs: &Filesystem,
        shared: &Mutex<SharedStatus>,
    ) -> Result<(), Fault> {
        let mut naming = self.naming.take().unwrap_or_default();
        let (is_complete, count) = (naming.advance(fs)?, naming.count());
        if is_complete || count > self.damaged_count {
            let (files, mut shared) = (naming.paths(fs)?, shared.lock());
            if count > std::mem::replace(&mut self.damaged_count, count) {
                shared.announce(fs.store().pool(), Event::Damage { files: count });
            }
            shared.damaged_files = files;
        }
        self.naming = (!is_complete).then_some(naming);
        Ok(())
    }
}
