//! Finds the column files that backends have lost, so that `status` counts them and they are
//! rebuilt.
//!
//! A label identifies a backend, but does not show that it is complete: the backend may be an older
//! copy, or files may have been deleted. So its files are compared with the catalog when the pool
//! opens, when the backend returns, and when another program has modified it. That reads no data,
//! and an idle pool does no scans.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::damage::repair_segment;
use super::missing_columns::{InventorySummary, PendingRepair, writable_bytes};
use crate::backend::Backoff;
use crate::jobs::membership::{online_members, total_column_bytes};
use crate::pool::{Fault, MemberId, Pool, RecheckReason};
use crate::store::{Address, Segment, Store};

/// How long one call of [`Inventory::advance`] runs.
const SCAN_STEP: Duration = Duration::from_millis(500);
/// Any further segments are found by another scan once these are repaired.
const MAX_DEGRADED_SEGMENTS: usize = 1 << 15;
/// After a scan, the next scan for external modifications waits this many times as long as the scan
/// took.
const RESCAN_DELAY_FACTOR: u32 = 20;

/// The scrub that a backend needs after it was restored from an older copy.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ScrubNeed {
    Restart,
    /// A scrub that an earlier mount began for the backend may resume.
    Resume,
}

struct Scan {
    cursor: Address,
    started_at: Duration,
    /// The reasons for this scan, by member.
    reasons: BTreeMap<MemberId, RecheckReason>,
    overflowed: BTreeSet<MemberId>,
}

#[derive(Default)]
pub(crate) struct Inventory {
    scan: Option<Scan>,
    has_scanned: bool,
    /// The reasons for the next scan, by member.
    reasons: BTreeMap<MemberId, RecheckReason>,
    next_rescan_at: Duration,
    degraded: BTreeMap<Address, PendingRepair>,
    /// Members with missing columns that did not fit within [`MAX_DEGRADED_SEGMENTS`].
    overflowed: BTreeSet<MemberId>,
    /// The cursor of the pass that checks whether segments have been freed or repaired by other
    /// means.
    recheck_from: Option<Address>,
    /// The scrub to start, because only reading the data can show what else is wrong.
    pub scrub_need: Option<ScrubNeed>,
    /// The column bytes on all backends at the last call of [`Self::advance`].
    total_column_bytes: u64,
}

impl Inventory {
    pub fn request_scan(&mut self, member: MemberId, reason: RecheckReason) {
        let known = self.reasons.entry(member).or_insert(reason);
        *known = reason.max(*known);
    }

    /// Notes that segments may have been freed or repaired.
    pub fn recheck(&mut self) {
        self.recheck_from.get_or_insert(Address(0));
    }

    /// Scans for a bounded time, and says whether the scan is still incomplete.
    pub fn advance(&mut self, store: &Store) -> Result<bool, Fault> {
        let column_bytes = total_column_bytes(store.pool());
        if std::mem::replace(&mut self.total_column_bytes, column_bytes) != column_bytes {
            self.recheck();
        }
        let now = || store.pool().host().uptime();
        let started = now();
        self.recheck_some(store)?;
        if self.scan.is_none() && self.is_scan_due(store.pool()) {
            let reasons = std::mem::take(&mut self.reasons);
            let overflowed = BTreeSet::new();
            self.scan = Some(Scan { cursor: Address(0), started_at: started, reasons, overflowed });
        }
        while self.scan.is_some() && now() < started + SCAN_STEP {
            self.scan_batch(store)?;
        }
        Ok(self.scan.is_some())
    }

    fn is_scan_due(&self, pool: &Pool) -> bool {
        let most_severe = self.reasons.values().max();
        !self.has_scanned
            || most_severe > Some(&RecheckReason::ModifiedExternally)
            || (most_severe.is_some() && pool.host().uptime() >= self.next_rescan_at)
            || (!self.overflowed.is_empty() && self.degraded.len() < MAX_DEGRADED_SEGMENTS / 2)
    }

    fn scan_batch(&mut self, store: &Store) -> Result<(), Fault> {
        let Some(scan) = &mut self.scan else { return Ok(()) };
        let batch =
            store.take_inventory(scan.cursor, store.pool().limits().inventory_batch_segments)?;
        let Some(end) = batch.last().map(|(segment, _)| segment.span().end()) else {
            return self.end_scan(store);
        };
        let passed = std::mem::replace(&mut scan.cursor, end)..end;
        // A backend that has returned may make an unrepairable segment repairable.
        let is_worth_retrying =
            scan.reasons.values().any(|reason| *reason > RecheckReason::ModifiedExternally);
        let earlier: BTreeMap<_, _> = self.degraded.extract_if(passed, |_, _| true).collect();
        for (segment, lacking) in batch.into_iter().filter(|(_, lacking)| !lacking.is_empty()) {
            let (start, mut entry) = (segment.span().start, PendingRepair::new(&segment, lacking));
            if let Some(known) =
                earlier.get(&start).filter(|known| known.state == entry.state && !is_worth_retrying)
            {
                (entry.retry, entry.attempts) = (known.retry, known.attempts);
            }
            if self.degraded.len() < MAX_DEGRADED_SEGMENTS {
                self.degraded.insert(start, entry);
            } else {
                self.overflowed.extend(&entry.state.lacking);
                scan.overflowed.extend(entry.state.lacking);
            }
        }
        Ok(())
    }

    fn end_scan(&mut self, store: &Store) -> Result<(), Fault> {
        let Some(scan) = &self.scan else { return Ok(()) };
        let pool = store.pool();
        let lacking = store.catalog().members_lacking_files();
        for member in lacking.iter().filter_map(|member| pool.member(*member)) {
            member.set_restored(true);
        }
        if scan.reasons.values().any(|reason| *reason == RecheckReason::ModifiedExternally)
            && pool.is_writable()
        {
            store.catalog().renew_logs_and_labels()?;
        }
        if !lacking.is_empty()
            || scan.reasons.values().any(|reason| *reason == RecheckReason::Restored)
        {
            self.scrub_need = Some(ScrubNeed::Restart);
        } else if !self.has_scanned && online_members(pool).any(|member| member.is_restored()) {
            self.scrub_need = Some(ScrubNeed::Resume);
        }

        let now = store.pool().host().uptime();
        self.next_rescan_at = now + (now - scan.started_at) * RESCAN_DELAY_FACTOR;
        self.degraded.split_off(&scan.cursor);
        self.overflowed.clone_from(&scan.overflowed);
        (self.scan, self.has_scanned) = (None, true);
        Ok(())
    }

    fn recheck_some(&mut self, store: &Store) -> Result<(), Fault> {
        let Some(from) = self.recheck_from.take() else { return Ok(()) };
        let batch_segments = store.pool().limits().inventory_batch_segments;
        let starts: Vec<_> =
            self.degraded.range(from..).take(batch_segments).map(|entry| *entry.0).collect();
        self.recheck_from = starts.last().map(|last| *last + 1);
        starts.into_iter().try_for_each(|start| self.refresh(store, start).map(drop))
    }

    /// Updates the entry of the segment at `start`, and returns the segment if it still lacks
    /// columns.
    fn refresh(&mut self, store: &Store, start: Address) -> Result<Option<Segment>, Fault> {
        let found = store.take_inventory(start, 1)?.pop();
        let found =
            found.filter(|(segment, lacking)| segment.span().start == start && !lacking.is_empty());
        let (Some(known), Some((segment, lacking))) = (self.degraded.remove(&start), found) else {
            return Ok(None);
        };
        let state = PendingRepair::new(&segment, lacking).state;
        self.degraded.insert(start, PendingRepair { state, ..known });
        Ok(Some(Segment::clone(&segment)))
    }

    /// Rebuilds the missing columns of the least protected segment that is repairable, and returns
    /// its data bytes.
    pub fn repair(&mut self, store: &Store) -> Result<Option<u64>, Fault> {
        let (pool, now) = (store.pool(), store.pool().host().uptime());
        let can_take = writable_bytes(pool);
        let is_due = |entry: &PendingRepair| entry.retry.is_some_and(|retry| retry.is_due(now));
        let due = self
            .degraded
            .iter()
            .filter(|(_, entry)| is_due(entry) && entry.is_repairable(&can_take));
        let Some((&start, _)) = due.min_by_key(|(_, entry)| entry.state.failures_left(|_| false))
        else {
            return Ok(None);
        };
        let period = pool.limits().job_retry_period;
        let backoff = Backoff::exponential(period, period * (1 << 20));
        self.degraded.entry(start).and_modify(|entry| {
            entry.retry.get_or_insert_default().back_off(now, backoff);
            entry.attempts += 1;
        });
        let Some(segment) = self.refresh(store, start)? else {
            return Ok(Some(0));
        };
        if !repair_segment(store, &segment)?.lost.is_empty() {
            self.degraded.entry(start).and_modify(|entry| entry.retry = None);
        }
        self.refresh(store, start)?;
        Ok(Some(segment.data_bytes()))
    }

    /// Whether the column files match the catalog. If not, the files that the catalog does not
    /// refer to may be all that is left of another version of the tree.
    pub fn confirms_catalog(&self) -> bool {
        let is_settled = self.has_scanned && self.scan.is_none() && self.reasons.is_empty();
        is_settled && self.degraded.values().all(|entry| entry.state.failures_left(|_| false) >= 0)
    }

    /// Trusts the restored backends again, unless a backend left or returned during the scrub.
    pub fn scrub_finished(&self, pool: &Pool) {
        if self.scrub_need.is_none() && self.returned().is_empty() {
            online_members(pool).for_each(|member| member.set_restored(false));
        }
    }

    /// The members that have returned, and have not been scanned since.
    fn returned(&self) -> BTreeSet<MemberId> {
        let reasons = self.reasons.iter().chain(self.scan.iter().flat_map(|scan| &scan.reasons));
        let returned = reasons.filter(|(_, reason)| **reason > RecheckReason::ModifiedExternally);
        returned.map(|(member, _)| *member).collect()
    }

    pub fn summary(&self, pool: &Pool) -> InventorySummary {
        let returned = self.returned();
        let degraded: BTreeSet<_> = self.degraded.values().map(|entry| &entry.state).collect();
        let can_take = writable_bytes(pool);
        let is_promising = |entry: &PendingRepair| {
            entry.retry.is_some() && entry.attempts < 2 && entry.is_repairable(&can_take)
        };
        let has_work = self.scrub_need.is_some()
            || !returned.is_empty()
            || self.degraded.values().any(is_promising);
        InventorySummary {
            degraded: degraded.into_iter().cloned().collect(),
            returned,
            overflowed: self.overflowed.clone(),
            is_pending: !self.has_scanned,
            is_repairing: has_work && !pool.is_read_only(),
        }
    }
}
