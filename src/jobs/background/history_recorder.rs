//! Stores the history and the backends' error counts in the catalog, even while jobs are paused.
//!
//! It writes only after a change, so an idle pool stays idle. While the pool cannot commit, the
//! rows wait in memory, because a row that cannot be committed would block the users' changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::backend::{Backoff, RawPath, RetryTimer};
use crate::catalog::Rows;
use crate::jobs::membership::online_members;
use crate::jobs::report::{Event, SharedStatus};
use crate::jobs::rows::{self, BackendRecord, HistoryEntry, history};
use crate::pool::{Fault, Health, Member, MemberId, Pool};
use crate::store::Store;

/// An upper bound on the rows of one history entry, or of one backend's record.
const ROW_BYTES: u64 = 1 << 10;

pub(crate) struct HistoryRecorder {
    /// The records as the catalog has them.
    stored: BTreeMap<MemberId, BackendRecord>,
    /// The blocks that read repair has fixed since the history last mentioned any.
    pub repaired_blocks: u64,
    /// Limits how often error counts alone cause a write.
    counts_timer: RetryTimer,
    retry: RetryTimer,
}

impl HistoryRecorder {
    /// Gives the members their stored error counts, and records which members are missing.
    pub fn open(store: &Store, shared: &Mutex<SharedStatus>) -> Self {
        let pool = store.pool();
        // Damage to these rows must not prevent a mount.
        let rows = store.catalog().scan::<BackendRecord>(.., usize::MAX).unwrap_or_else(|fault| {
            log::warn!("the stored error counts cannot be read: {fault}");
            Vec::new()
        });
        let stored: BTreeMap<_, _> =
            rows.into_iter().map(|(id, record)| (MemberId(id), record)).collect();
        let mut shared = shared.lock();
        for member in pool.members() {
            if let Some(record) = stored.get(&member.id()) {
                let BackendRecord { checksum_errors, io_errors, errors_since_scrub, .. } = *record;
                member.add_earlier_errors(checksum_errors, io_errors, errors_since_scrub);
                shared.former_disks.insert(member.id(), record.disks.clone());
            }
            if let Health::Missing(absence) | Health::Failing(absence) = member.health()
                && !pool.is_read_only()
            {
                let (id, path) = (member.id().to_string(), RawPath(member.path()));
                let lost = Event::BackendLost { id, path, reason: absence.reason };
                shared.record(HistoryEntry::new(pool, lost.name(), lost));
            }
        }
        let (repaired_blocks, counts_timer, retry) = Default::default();
        Self { stored, repaired_blocks, counts_timer, retry }
    }

    /// Stores new history entries, and new error counts if those are due.
    pub fn observe(&mut self, store: &Store, shared: &Mutex<SharedStatus>) {
        let now = store.pool().host().uptime();
        let has_entries = !shared.lock().unstored_history.is_empty();
        let are_counts_due = self.counts_timer.is_due(now) && self.has_new_counts(store.pool());
        if self.retry.is_due(now) && (has_entries || are_counts_due) {
            self.flush(store, shared);
        }
    }

    /// Stores all changes, if the pool can commit them. They are durable after the next commit.
    pub fn flush(&mut self, store: &Store, shared: &Mutex<SharedStatus>) {
        let pool = store.pool();
        let rows = shared.lock().unstored_history.len() + pool.members().len();
        if !pool.is_writable()
            || store.is_stalled()
            || !store.catalog().could_grow_by(rows as u64 * ROW_BYTES)
        {
            return;
        }
        let now = pool.host().uptime();
        if self.has_new_counts(pool) {
            self.counts_timer.back_off(now, Backoff::fixed(pool.limits().error_recording_period));
        }
        if let Err(fault) = self.store_records(store).and(self.store_history(store, shared)) {
            log::warn!("the history and the error counts cannot be stored for now: {fault}");
            self.retry.back_off(now, Backoff::fixed(pool.limits().job_retry_period));
        }
    }

    /// Stores each backend's record that has changed, and deletes those of backends that have left.
    pub fn store_records(&mut self, store: &Store) -> Result<(), Fault> {
        let record = |member: &Arc<Member>| (member.id(), self.stored_for(member).updated(member));
        let mut current: BTreeMap<_, _> = store.pool().members().iter().map(record).collect();
        current.retain(|_, record| *record != BackendRecord::default());
        if current != self.stored {
            rows::write(store, |rows| {
                let gone = self.stored.keys().filter(|id| !current.contains_key(id));
                gone.for_each(|id| rows.delete::<BackendRecord>(&id.0));
                let changed =
                    current.iter().filter(|(id, record)| self.stored.get(id) != Some(record));
                changed.for_each(|(id, record)| rows.put::<BackendRecord>(&id.0, record));
            })?;
            self.stored = current;
        }
        Ok(())
    }

    fn store_history(&mut self, store: &Store, shared: &Mutex<SharedStatus>) -> Result<(), Fault> {
        if let blocks @ 1.. = std::mem::take(&mut self.repaired_blocks) {
            let message = format!("bad blocks repaired after reads found them: {blocks}");
            shared.lock().record(HistoryEntry::new(store.pool(), "repaired", message));
        }
        let entries = Vec::from(std::mem::take(&mut shared.lock().unstored_history));
        if entries.is_empty() {
            return Ok(());
        }
        history::append(store, &entries).inspect_err(|_| {
            let mut shared = shared.lock();
            let newer = std::mem::take(&mut shared.unstored_history);
            entries.iter().cloned().chain(newer).for_each(|entry| shared.record(entry));
        })
    }

    /// The errors of a missing backend do not count: storing them after each attempt to reach it
    /// would keep spinning up the other disks.
    fn has_new_counts(&self, pool: &Pool) -> bool {
        let has_changed = |member: Arc<Member>| {
            self.stored_for(&member).updated(&member) != self.stored_for(&member)
        };
        self.repaired_blocks > 0 || online_members(pool).any(has_changed)
    }

    fn stored_for(&self, member: &Member) -> BackendRecord {
        self.stored.get(&member.id()).cloned().unwrap_or_default()
    }
}
