//! Says what is full or slow and which files are damaged, even while work is paused.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::RawPath;
use crate::fs::Filesystem;
use crate::jobs::membership::{full_members, is_complete};
use crate::jobs::repair::damage;
use crate::jobs::report::{Event, SharedStatus};
use crate::pool::{Fault, MemberId};
use crate::store::Usage;

/// A backend that is full again within this is not reported again.
const FULL_SPELL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Alerts {
    /// When the damaged files are next looked up, in case they were renamed or deleted.
    next_naming: Duration,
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
            shared.lock().announce(Event::NearlyFull { available_bytes, snapshot_bytes });
        }
        let now = store.pool().host().uptime();
        for member in full_members(store) {
            if self.full_at.insert(member.id(), now).is_none_or(|then| now > then + FULL_SPELL) {
                let (id, path) = (member.id().to_string(), RawPath(member.path()));
                shared.lock().announce(Event::BackendFull { id, path });
            }
        }
        for member in store.pool().members() {
            if !member.is_slow() {
                self.slow.remove(&member.id());
            } else if self.slow.insert(member.id()) {
                let (id, path) = (member.id().to_string(), RawPath(member.path()));
                shared.lock().announce(Event::BackendSlow { id, path });
            }
        }
        if now >= self.next_naming
            && let Err(fault) = self.name_damaged_files(fs, shared)
        {
            log::warn!("cannot name the damaged files: {fault}");
        }
    }

    pub fn name_damaged_files(
        &mut self,
        fs: &Filesystem,
        shared: &Mutex<SharedStatus>,
    ) -> Result<(), Fault> {
        let host = fs.store().pool().host();
        let started = host.uptime();
        let files = damage::files(fs);
        // A long list is not worth more than a twentieth of the time.
        self.next_naming = started + (host.uptime() - started) * 20;
        let ((files, count), mut shared) = (files?, shared.lock());
        if count > std::mem::replace(&mut self.damaged_count, count) {
            shared.announce(Event::Damage { files: count });
        }
        shared.damaged_files = files;
        Ok(())
    }
}
