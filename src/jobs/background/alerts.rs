//! Raises events for full and slow backends and for damaged files, even while jobs are paused.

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

/// A backend that fills up again within this period is not reported again.
const FULL_REPORT_PERIOD: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Alerts {
    /// The uptime at which the damaged files are next looked up, in case they were renamed or
    /// deleted.
    next_search_at: Duration,
    /// The search for damaged files that is in progress.
    search: Option<FirstDamagedFiles>,
    damaged_count: usize,
    is_nearly_full: bool,
    /// The uptime at which each backend was last seen to be full.
    full_at: BTreeMap<MemberId, Duration>,
    slow: BTreeSet<MemberId>,
}

impl Alerts {
    pub fn observe(&mut self, fs: &Filesystem, shared: &Mutex<SharedStatus>) {
        let store = fs.store();
        let announce = |event| shared.lock().announce(store.pool(), event);
        let Usage { stored_bytes, available_bytes, .. } = store.usage();
        // The two thresholds differ so that a pool that hovers around one of them is reported once.
        let divisor = if self.is_nearly_full { 10 } else { 20 };
        let is_nearly_full = available_bytes < (stored_bytes + available_bytes) / divisor;
        if is_complete(store.pool())
            && !std::mem::replace(&mut self.is_nearly_full, is_nearly_full)
            && is_nearly_full
        {
            let snapshot_bytes = fs.snapshot_bytes().unwrap_or_else(|error| {
                log::warn!("cannot measure the space that snapshots use: {error}");
                0
            });
            announce(Event::NearlyFull { available_bytes, snapshot_bytes });
        }
        let now = store.pool().host().uptime();
        for member in full_members(store) {
            let last_full_at = self.full_at.insert(member.id(), now);
            if last_full_at.is_none_or(|then| now > then + FULL_REPORT_PERIOD) {
                let (id, path) = (member.id().to_string(), RawPath(member.path()));
                announce(Event::BackendFull { id, path });
            }
        }
        for member in store.pool().members() {
            if !member.is_slow() {
                self.slow.remove(&member.id());
            } else if self.slow.insert(member.id()) {
                let (id, path) = (member.id().to_string(), RawPath(member.path()));
                announce(Event::BackendSlow { id, path });
            }
        }
        if now >= self.next_search_at {
            if let Err(fault) = self.continue_search(fs, shared) {
                log::warn!("cannot list the damaged files: {fault}");
            }
            // Searching may take at most a twentieth of the time.
            self.next_search_at = now + (store.pool().host().uptime() - now) * 20;
        }
    }

    /// Restarts the search for damaged files, and returns once `shared` says whether there are any.
    /// [`Self::observe`] continues the search if it is incomplete.
    pub fn list_damaged_files(
        &mut self,
        fs: &Filesystem,
        shared: &Mutex<SharedStatus>,
    ) -> Result<(), Fault> {
        self.search = None;
        self.continue_search(fs, shared)?;
        while self.search.as_ref().is_some_and(|search| search.count() == 0) {
            self.continue_search(fs, shared)?;
        }
        Ok(())
    }

    fn continue_search(
        &mut self,
        fs: &Filesystem,
        shared: &Mutex<SharedStatus>,
    ) -> Result<(), Fault> {
        let mut search = self.search.take().unwrap_or_default();
        let (is_complete, count) = (search.advance(fs)?, search.count());
        if is_complete || count > self.damaged_count {
            let (files, mut shared) = (search.paths(fs)?, shared.lock());
            if count > std::mem::replace(&mut self.damaged_count, count) {
                shared.announce(fs.store().pool(), Event::Damage { files: count });
            }
            shared.damaged_files = files;
        }
        self.search = (!is_complete).then_some(search);
        Ok(())
    }
}
