//! Finding the columns that backends have lost, so that they are counted out and written anew.
//!
//! A label says who a backend is, not that it is whole: it may be an older copy, or have had files
//! deleted. So its files are held against the catalog when the pool opens, when it returns, and when
//! another program has been at it. That reads no data, and an idle pool does none of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::missing_columns::{PendingRepair, Shortages, writable_bytes};
use super::segment::repair_segment;
use crate::jobs::membership::held_bytes;
use crate::pool::{Doubt, Fault, MemberId, Pool};
use crate::store::{Address, Segment, Store};

/// How long one call of [`Inventory::advance`] goes on.
const TURN: Duration = Duration::from_millis(500);
/// Any more are found again once these are mended.
const MAX_GAPS: usize = 1 << 15;
/// Disturbances get no more than this share of the time, as a divisor.
const DISTURBANCE_SHARE: u32 = 20;

/// What the members that were older copies need.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ScrubNeed {
    FromTheStart,
    /// One that was begun for them in an earlier mount may go on.
    ToTheEnd,
}

struct Scan {
    cursor: Address,
    started_at: Duration,
    /// The doubts that it will settle.
    doubts: BTreeMap<MemberId, Doubt>,
    overflowed: BTreeSet<MemberId>,
}

#[derive(Default)]
pub(crate) struct Inventory {
    scan: Option<Scan>,
    has_scanned: bool,
    /// What the next scan has to settle.
    doubts: BTreeMap<MemberId, Doubt>,
    resting_until: Duration,
    gaps: BTreeMap<Address, PendingRepair>,
    /// Members with gaps that there was no room to note.
    overflowed: BTreeSet<MemberId>,
    /// Where to go on seeing whether gaps have been closed by other means.
    recheck_from: Option<Address>,
    scrub: Option<ScrubNeed>,
    /// How much the backends held at the last turn.
    held_bytes: u64,
}

impl Inventory {
    pub fn doubt(&mut self, member: MemberId, doubt: Doubt) {
        let known = self.doubts.entry(member).or_insert(doubt);
        *known = doubt.max(*known);
    }

    /// Notes that segments may have been freed or repaired.
    pub fn recheck(&mut self) {
        self.recheck_from.get_or_insert(Address(0));
    }

    /// Looks at files for a while, and says whether there are more to look at.
    pub fn advance(&mut self, store: &Store) -> Result<bool, Fault> {
        let held_bytes = held_bytes(store.pool());
        if std::mem::replace(&mut self.held_bytes, held_bytes) != held_bytes {
            self.recheck();
        }
        let now = || store.pool().host().uptime();
        let started = now();
        self.recheck_some(store)?;
        if self.scan.is_none() && self.is_scan_due(store.pool()) {
            let doubts = std::mem::take(&mut self.doubts);
            let overflowed = BTreeSet::new();
            self.scan = Some(Scan { cursor: Address(0), started_at: started, doubts, overflowed });
        }
        while self.scan.is_some() && now() < started + TURN {
            self.scan_batch(store)?;
        }
        Ok(self.scan.is_some())
    }

    fn is_scan_due(&self, pool: &Pool) -> bool {
        let gravest = self.doubts.values().max();
        !self.has_scanned
            || gravest > Some(&Doubt::Disturbed)
            || (gravest.is_some() && pool.host().uptime() >= self.resting_until)
            || (!self.overflowed.is_empty() && self.gaps.len() < MAX_GAPS / 2)
    }

    fn scan_batch(&mut self, store: &Store) -> Result<(), Fault> {
        let Some(scan) = &mut self.scan else { return Ok(()) };
        let batch =
            store.take_inventory(scan.cursor, store.pool().limits().inventory_batch_segments)?;
        let Some(end) = batch.last().map(|(segment, _)| segment.span().end()) else {
            return self.end_scan(store);
        };
        let passed = std::mem::replace(&mut scan.cursor, end)..end;
        // A backend that has come back may be what a gap beyond repair was waiting for.
        let is_worth_retrying = scan.doubts.values().any(|doubt| *doubt > Doubt::Disturbed);
        let earlier: BTreeMap<_, _> = self.gaps.extract_if(passed, |_, _| true).collect();
        for (segment, lacking) in batch.into_iter().filter(|(_, lacking)| !lacking.is_empty()) {
            let (start, mut entry) = (segment.span().start, PendingRepair::new(&segment, lacking));
            if let Some(known) =
                earlier.get(&start).filter(|it| it.gap == entry.gap && !is_worth_retrying)
            {
                (entry.repair_at, entry.attempts) = (known.repair_at, known.attempts);
            }
            if self.gaps.len() < MAX_GAPS {
                self.gaps.insert(start, entry);
            } else {
                self.overflowed.extend(&entry.gap.lacking);
                scan.overflowed.extend(entry.gap.lacking);
            }
        }
        Ok(())
    }

    fn end_scan(&mut self, store: &Store) -> Result<(), Fault> {
        let Some(scan) = &self.scan else { return Ok(()) };
        let pool = store.pool();
        let lacking = store.catalog().members_lacking_files();
        lacking
            .iter()
            .filter_map(|member| pool.member(*member))
            .for_each(|it| it.set_restored(true));
        if scan.doubts.values().any(|doubt| *doubt == Doubt::Disturbed) && pool.is_writable() {
            store.catalog().renew_logs_and_labels()?;
        }
        if !lacking.is_empty() || scan.doubts.values().any(|doubt| *doubt == Doubt::Restored) {
            self.scrub = Some(ScrubNeed::FromTheStart);
        } else if !self.has_scanned
            && pool.members().iter().any(|it| it.is_restored() && it.is_online())
        {
            self.scrub = Some(ScrubNeed::ToTheEnd);
        }

        let now = store.pool().host().uptime();
        self.resting_until = now + (now - scan.started_at) * DISTURBANCE_SHARE;
        self.gaps.split_off(&scan.cursor);
        self.overflowed.clone_from(&scan.overflowed);
        (self.scan, self.has_scanned) = (None, true);
        Ok(())
    }

    fn recheck_some(&mut self, store: &Store) -> Result<(), Fault> {
        let Some(from) = self.recheck_from.take() else { return Ok(()) };
        let batch_segments = store.pool().limits().inventory_batch_segments;
        let starts: Vec<_> = self.gaps.range(from..).take(batch_segments).map(|it| *it.0).collect();
        self.recheck_from = starts.last().map(|last| *last + 1);
        starts.into_iter().try_for_each(|start| self.look_again(store, start).map(drop))
    }

    /// Brings the gap of the segment at `start` up to date, and returns the segment if it has one.
    fn look_again(&mut self, store: &Store, start: Address) -> Result<Option<Segment>, Fault> {
        let found = store.take_inventory(start, 1)?.pop();
        let found =
            found.filter(|(segment, lacking)| segment.span().start == start && !lacking.is_empty());
        let (Some(known), Some((segment, lacking))) = (self.gaps.remove(&start), found) else {
            return Ok(None);
        };
        self.gaps.insert(
            start,
            PendingRepair { gap: PendingRepair::new(&segment, lacking).gap, ..known },
        );
        Ok(Some(Segment::clone(&segment)))
    }

    /// Writes the missing columns of the least protected segment that can be given any, and returns
    /// how much data it holds.
    pub fn repair(&mut self, store: &Store) -> Result<Option<u64>, Fault> {
        let (pool, now) = (store.pool(), store.pool().host().uptime());
        let can_take = writable_bytes(pool);
        let due = self.gaps.iter().filter(|(_, it)| it.repair_at.is_some_and(|then| then <= now));
        let repairable = due.filter(|(_, entry)| entry.is_repairable(&can_take));
        let Some((&start, _)) = repairable.min_by_key(|(_, it)| it.gap.margin(|_| false)) else {
            return Ok(None);
        };
        // If it is still there after this, it is tried ever less often.
        self.gaps.entry(start).and_modify(|entry| {
            entry.repair_at =
                Some(now + pool.limits().job_retry_period * (1 << entry.attempts.min(20)));
            entry.attempts += 1;
        });
        let Some(segment) = self.look_again(store, start)? else {
            return Ok(Some(0));
        };
        if !repair_segment(store, &segment)?.lost.is_empty() {
            self.gaps.entry(start).and_modify(|entry| entry.repair_at = None);
        }
        self.look_again(store, start)?;
        Ok(Some(segment.span().len))
    }

    /// Whether the catalog is borne out by the files. If not, the files that it does not name may
    /// be all that is left of another tree.
    pub fn bears_out_catalog(&self) -> bool {
        let is_settled = self.has_scanned && self.scan.is_none() && self.doubts.is_empty();
        is_settled && self.gaps.values().all(|entry| entry.gap.margin(|_| false) >= 0)
    }

    /// The scrub that is to be started, now that only reading can show what else is wrong.
    pub fn scrub_need(&self) -> Option<ScrubNeed> {
        self.scrub
    }

    pub fn scrub_began(&mut self) {
        self.scrub = None;
    }

    /// Counts on the older copies again, unless one came or went while they were scrubbed.
    pub fn scrub_finished(&self, pool: &Pool) {
        if self.scrub.is_none() && self.returned().is_empty() {
            pool.members().iter().filter(|it| it.is_online()).for_each(|it| it.set_restored(false));
        }
    }

    /// The members that have been away, and have not been looked through since.
    fn returned(&self) -> BTreeSet<MemberId> {
        let doubts = self.doubts.iter().chain(self.scan.iter().flat_map(|scan| &scan.doubts));
        doubts.filter(|(_, doubt)| **doubt > Doubt::Disturbed).map(|(member, _)| *member).collect()
    }

    pub fn shortages(&self, pool: &Pool) -> Shortages {
        let returned = self.returned();
        let gaps: BTreeSet<_> = self.gaps.values().map(|entry| &entry.gap).collect();
        let can_take = writable_bytes(pool);
        let is_hopeful = |it: &PendingRepair| {
            it.repair_at.is_some() && it.attempts < 2 && it.is_repairable(&can_take)
        };
        let has_work =
            self.scrub.is_some() || !returned.is_empty() || self.gaps.values().any(is_hopeful);
        Shortages {
            gaps: gaps.into_iter().cloned().collect(),
            returned,
            overflowed: self.overflowed.clone(),
            is_pending: !self.has_scanned,
            is_mending: has_work && !pool.is_read_only(),
        }
    }
}
