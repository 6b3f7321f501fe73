//! Stores the history and the backends' error counts in the catalog, even while work is paused.
//!
//! It writes only when there is news, so an idle pool stays idle. While the pool cannot take the rows
//! they wait in memory, because a row that cannot be committed would hold up the users' changes.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::RawPath;
use crate::catalog::Rows;
use crate::jobs::report::{Event, SharedStatus};
use crate::jobs::rows::{self, BackendRecord, BackendRecords, HistoryEntry, history};
use crate::pool::{Fault, Health, MemberId, Pool};
use crate::store::Store;

/// An upper bound on the rows of one history entry, or of one backend's record.
const ROW_BYTES: u64 = 1 << 10;

pub(crate) struct Recorder {
    /// What the catalog holds.
    stored: BTreeMap<MemberId, BackendRecord>,
    /// The blocks that were repaired after reads met damage, and that the history has yet to mention.
    repaired_blocks: u64,
    /// The uptime before which counts alone are not worth a write.
    counts_due_at: Duration,
    /// The uptime before which nothing is written, after a failure.
    retry_at: Duration,
}

impl Recorder {
    /// Gives the members their stored error counts, and records which of them are absent.
    pub fn open(store: &Store, shared: &Mutex<SharedStatus>) -> Self {
        let pool = store.pool();
        // These rows are no reason to keep anyone from their files.
        let rows = store.catalog().scan::<BackendRecords>(.., usize::MAX).unwrap_or_else(|fault| {
            log::warn!("the stored error counts cannot be read: {fault}");
            Vec::new()
        });
        let stored: BTreeMap<_, _> = rows.into_iter().map(|(id, it)| (MemberId(id), it)).collect();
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
        Self { stored, repaired_blocks: 0, counts_due_at: Duration::ZERO, retry_at: Duration::ZERO }
    }

    pub fn note_repaired(&mut self, blocks: u64) {
        self.repaired_blocks += blocks;
    }

    /// Stores what is due.
    pub fn observe(&mut self, store: &Store, shared: &Mutex<SharedStatus>) {
        let now = store.pool().host().uptime();
        let has_entries = !shared.lock().unstored_history.is_empty();
        let are_counts_due = now >= self.counts_due_at && self.has_new_counts(store.pool());
        if now >= self.retry_at && (has_entries || are_counts_due) {
            self.flush(store, shared);
        }
    }

    /// Stores all news, if the pool can take it. It is durable after the next commit.
    pub fn flush(&mut self, store: &Store, shared: &Mutex<SharedStatus>) {
        let pool = store.pool();
        let rows = shared.lock().unstored_history.len() + pool.members().len();
        if !pool.is_writable()
            || store.is_stalled()
            || !store.catalog().has_space_for(rows as u64 * ROW_BYTES)
        {
            return;
        }
        let now = pool.host().uptime();
        if self.has_new_counts(pool) {
            self.counts_due_at = now + pool.limits().error_recording_period;
        }
        if let Err(fault) = self.store_records(store).and(self.store_history(store, shared)) {
            log::warn!("the history and the error counts cannot be stored for now: {fault}");
            self.retry_at = now + pool.limits().job_retry_period;
        }
    }

    /// Stores each backend's record that has changed, and deletes those of backends that have left.
    pub fn store_records(&mut self, store: &Store) -> Result<(), Fault> {
        let (members, blank) = (store.pool().members(), BackendRecord::default());
        let mut current = BTreeMap::new();
        for member in members {
            current.insert(
                member.id(),
                self.stored.get(&member.id()).unwrap_or(&blank).updated(&member),
            );
        }
        current.retain(|_, record| *record != blank);
        if current != self.stored {
            rows::write(store, |rows| {
                let gone = self.stored.keys().filter(|id| !current.contains_key(id));
                gone.for_each(|id| rows.delete::<BackendRecords>(&id.0));
                let changed = current.iter().filter(|(id, it)| self.stored.get(id) != Some(it));
                changed.for_each(|(id, record)| rows.put::<BackendRecords>(&id.0, record));
            })?;
            self.stored = current;
        }
        Ok(())
    }

    fn store_history(&mut self, store: &Store, shared: &Mutex<SharedStatus>) -> Result<(), Fault> {
        if let blocks @ 1.. = std::mem::take(&mut self.repaired_blocks) {
            let message = format!("bad blocks repaired after reads met damage: {blocks}");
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

    /// The errors of an absent backend wait for other news, or retrying it would wake the other disks.
    fn has_new_counts(&self, pool: &Pool) -> bool {
        let blank = BackendRecord::default();
        self.repaired_blocks > 0
            || pool.members().iter().filter(|member| member.is_online()).any(|member| {
                let stored = self.stored.get(&member.id()).unwrap_or(&blank);
                stored.updated(member) != *stored
            })
    }
}
