//! The store's rows: every segment, how much of it is live, and the sums over all of them.
//!
//! Only `Segments` and `Live` are facts. The rest follows from them, and is stored so that nothing
//! short of a job has to read every segment's row. All are changed under the writer's lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::graves::Remains;
use super::segment::Record;
use super::writer::Writer;
use super::{Address, Segment, Store, sums};
use crate::backend::BLOCK_BYTES;
use crate::catalog::{MAX_COUNT, Rows, Table, Transaction, count};
use crate::code::Shape;
use crate::pool::{Fault, MAX_MEMBERS, MemberId, Pool};

/// Cleaning a segment that is fuller than this would gain less than it costs.
const CLEANABLE_PERCENT: u64 = 97;
const FREED_PER_SCAN: usize = 256;

pub(super) struct Segments;
impl Table for Segments {
    const TAG: u8 = 1;
    type Key = Address;
    type Value = Record;
}

/// The bytes of each segment that some row points to.
pub(super) struct Live;
impl Table for Live {
    const TAG: u8 = 2;
    type Key = Address;
    type Value = u64;
}

/// The segments worth cleaning, by the percentage that is live. Only dead ones have 0.
pub(super) struct Sparse;
impl Table for Sparse {
    const TAG: u8 = 3;
    type Key = (u64, Address);
    type Value = ();
}

/// Segments that are protected alike, keyed by their encoded [`Kinship`].
pub(super) struct Census;
impl Table for Census {
    const TAG: u8 = 4;
    type Key = Vec<u8>;
    type Value = Tally;
}

/// The bytes of columns on each member.
pub(super) struct Held;
impl Table for Held {
    const TAG: u8 = 5;
    type Key = u64;
    type Value = u64;
}

pub(super) struct PoolTotals;
impl Table for PoolTotals {
    const TAG: u8 = 6;
    type Key = ();
    type Value = Totals;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Totals {
    /// No segment has ever reached beyond this.
    pub(super) end: Address,
    #[serde(deserialize_with = "count")]
    pub(super) live_bytes: u64,
    #[serde(deserialize_with = "count")]
    pub(super) cost_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Tally {
    #[serde(deserialize_with = "count")]
    pub(super) segments: u64,
    #[serde(deserialize_with = "count")]
    pub(super) data_bytes: u64,
}

/// A shape, its members in order of their ids, and whether it is sealed.
type Kinship = (Shape, Vec<MemberId>, bool);

/// All segments of one shape on one set of members.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Cohort {
    pub(crate) shape: Shape,
    /// Sorted.
    pub(crate) members: Vec<MemberId>,
    pub(crate) sealed: bool,
    pub(crate) segments: u64,
    pub(crate) data_bytes: u64,
}

pub(super) fn census_key(segment: &Segment) -> Vec<u8> {
    let mut kinship: Kinship = (segment.shape(), segment.members(), segment.is_sealed());
    kinship.1.sort();
    postcard::to_stdvec(&kinship).expect("a kinship is plain data")
}

pub(super) fn sparse_key(segment: &Segment, live_bytes: u64) -> Option<(u64, Address)> {
    let percent = live_bytes.saturating_mul(100).div_ceil(segment.cost_bytes());
    (percent <= CLEANABLE_PERCENT).then_some((percent, segment.start))
}

/// Whether cleaning a segment gains more than the partial stripe that its copy may end in. If not,
/// the copy would be just as worth cleaning, for ever. Only small segments can fail this, and those
/// that are mostly waste still gain by being joined.
fn outweighs_padding(segment: &Segment, live_percent: u64) -> bool {
    let layout = segment.shape().layout();
    let padding_bytes = ((layout.cells() - layout.data_cells()) * BLOCK_BYTES) as u64;
    live_percent <= 75 || segment.cost_bytes() * (100 - live_percent.min(100)) / 100 > padding_bytes
}

/// Tells the pool's members how much they hold, which placement goes by.
pub(super) fn report_held_bytes(rows: &impl Rows, pool: &Pool) -> Result<(), Fault> {
    let held: BTreeMap<_, _> = rows.scan::<Held>(.., 4 * MAX_MEMBERS)?.into_iter().collect();
    if held.values().any(|bytes| *bytes > MAX_COUNT) {
        return Err(Fault::damaged("the sizes of the backends"));
    }
    pool.members()
        .iter()
        .for_each(|member| member.set_held_bytes(held.get(&member.id().0).copied().unwrap_or(0)));
    Ok(())
}

fn parse((start, record): (Address, Record)) -> Result<Arc<Segment>, Fault> {
    Segment::from_row(start, record).map(Arc::new).ok_or_else(|| Fault::damaged("a segment's row"))
}

/// A change to the store's rows that keeps them consistent.
pub(super) struct Ledger<'a> {
    store: &'a Store,
    pub(super) rows: Transaction<'a>,
    pub(super) remains: Remains,
    totals: Totals,
    held: BTreeMap<MemberId, u64>,
}

impl<'a> Ledger<'a> {
    pub(super) fn new(store: &'a Store) -> Self {
        let totals = *store.totals.lock();
        Self {
            store,
            rows: store.catalog.begin_staged(),
            remains: Remains::default(),
            totals,
            held: BTreeMap::new(),
        }
    }

    /// Puts `new` in the place of `old`. Where both are given they start at the same address.
    pub(super) fn replace(
        &mut self,
        old: Option<&Segment>,
        new: Option<&Segment>,
    ) -> Result<(), Fault> {
        let Some(start) = old.or(new).map(|segment| segment.start) else {
            return Ok(());
        };
        let live_bytes = self.rows.get::<Live>(&start)?.unwrap_or(0);
        if let Some(old) = old {
            self.tally(old, u64::saturating_sub)?;
            sparse_key(old, live_bytes).inspect(|key| self.rows.delete::<Sparse>(key));
            self.remains.add_columns(old, new);
            if !old.is_sealed() && new.is_none_or(Segment::is_sealed) {
                self.remains.sums.push((start, sums::delete_rows(&mut self.rows, old)?));
            }
        }
        if let Some(new) = new {
            self.tally(new, u64::saturating_add)?;
            sparse_key(new, live_bytes).inspect(|key| self.rows.put::<Sparse>(key, &()));
            self.rows.put::<Segments>(&start, &new.record);
            self.totals.end = self.totals.end.max(new.span().end());
        } else {
            self.rows.delete::<Segments>(&start);
            self.rows.delete::<Live>(&start);
        }
        Ok(())
    }

    fn tally(&mut self, segment: &Segment, combine: fn(u64, u64) -> u64) -> Result<(), Fault> {
        let key = census_key(segment);
        let before = self.rows.get::<Census>(&key)?.unwrap_or_default();
        match (Tally {
            segments: combine(before.segments, 1),
            data_bytes: combine(before.data_bytes, segment.span().len),
        }) {
            Tally { segments: 0, .. } => self.rows.delete::<Census>(&key),
            tally => self.rows.put::<Census>(&key, &tally),
        }
        for (column, member) in segment.members().into_iter().enumerate() {
            let bytes = combine(
                self.rows.get::<Held>(&member.0)?.unwrap_or(0),
                segment.column_bytes(column),
            );
            match bytes {
                0 => self.rows.delete::<Held>(&member.0),
                _ => self.rows.put::<Held>(&member.0, &bytes),
            }
            self.held.insert(member, bytes);
        }
        self.totals.cost_bytes = combine(self.totals.cost_bytes, segment.cost_bytes());
        Ok(())
    }

    fn add_live_bytes(&mut self, segment: &Segment, growth: i64) -> Result<(), Fault> {
        let before = self.rows.get::<Live>(&segment.start)?.unwrap_or(0);
        let after = before.checked_add_signed(growth).unwrap_or_else(|| {
            // The count is wrong, so it must never be the reason that the segment is freed.
            log::error!(
                "more bytes were released in the segment at {} than it held",
                segment.start.0
            );
            segment.span().len
        });
        sparse_key(segment, before).inspect(|key| self.rows.delete::<Sparse>(key));
        sparse_key(segment, after).inspect(|key| self.rows.put::<Sparse>(key, &()));
        self.rows.put::<Live>(&segment.start, &after);
        self.totals.live_bytes =
            self.totals.live_bytes.saturating_add(after).saturating_sub(before);
        Ok(())
    }

    pub(super) fn apply(mut self) {
        if self.totals != *self.store.totals.lock() {
            self.rows.put::<PoolTotals>(&(), &self.totals);
        }
        self.store.graves.dig(self.rows, self.remains);
        *self.store.totals.lock() = self.totals;
        for (member, bytes) in self.held {
            self.store.pool.member(member).inspect(|member| member.set_held_bytes(bytes));
        }
    }
}

impl Store {
    /// The first `limit` segments that start at or after `from`.
    pub(crate) fn segments(&self, from: Address, limit: usize) -> Result<Vec<Arc<Segment>>, Fault> {
        self.catalog.scan::<Segments>(from.., limit)?.into_iter().map(parse).collect()
    }

    pub(super) fn segment_at(&self, address: Address) -> Result<Option<Arc<Segment>>, Fault> {
        let segment = self.catalog.last::<Segments>(..=address)?.map(parse).transpose()?;
        Ok(segment.filter(|segment| segment.span().contains(address)))
    }

    /// As of the last commit.
    pub(crate) fn live_bytes(&self, segment: &Segment) -> Result<u64, Fault> {
        Ok(self.catalog.get::<Live>(&segment.start)?.unwrap_or(0).min(MAX_COUNT))
    }

    /// The segments most worth cleaning as of the last commit, each with the percentage that is
    /// live.
    pub(crate) fn sparsest(&self, limit: usize) -> Result<Vec<(Arc<Segment>, u8)>, Fault> {
        let (mut found, mut from) = (Vec::new(), (1, Address(0)));
        while found.len() < limit {
            let rows = self.catalog.scan::<Sparse>(from.., limit.saturating_add(2))?;
            let Some(&((percent, start), ())) = rows.last() else {
                break;
            };
            from = (percent, start + 1);
            for ((percent, start), ()) in rows {
                found.extend(
                    self.segment_at(start)?
                        .filter(|segment| {
                            self.is_counted(segment) && outweighs_padding(segment, percent)
                        })
                        .map(|segment| (segment, percent as u8)),
                );
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    pub(crate) fn census(&self) -> Result<Vec<Cohort>, Fault> {
        let cohort = |(key, Tally { segments, data_bytes }): (Vec<u8>, Tally)| {
            let (shape, members, sealed): Kinship =
                postcard::from_bytes(&key).map_err(|_| Fault::damaged("the census"))?;
            Ok(Cohort { shape, members, sealed, segments, data_bytes })
        };
        self.catalog.scan::<Census>(.., usize::MAX)?.into_iter().map(cohort).collect()
    }

    /// Whether a segment is done growing, and every transaction that wrote to it has been counted.
    fn is_counted(&self, segment: &Segment) -> bool {
        segment.start.0 != self.progress.open_start.load(Relaxed)
            && segment.span().end().0 <= self.progress.counted_to.load(Relaxed)
    }

    /// Records that the open segment has been synced further. `sums` are all of its sums.
    pub(super) fn record_growth(
        &self,
        before: Option<&Segment>,
        now: &Segment,
        sums: &[u64],
    ) -> Result<(), Fault> {
        let mut ledger = Ledger::new(self);
        ledger.replace(before, Some(now))?;
        if !now.is_sealed() {
            sums::put_rows(&mut ledger.rows, now, before.map_or(0, Segment::blocks), sums);
        }
        ledger.apply();
        Ok(())
    }

    /// Puts `new` in the place of `old`, unless that has been freed meanwhile.
    pub(super) fn swap_segment(&self, old: &Segment, new: &Segment) -> Result<bool, Fault> {
        let _writer = self.writer.lock();
        if self.segment_at(old.start)?.as_deref() != Some(old) {
            return Ok(false);
        }
        let mut ledger = Ledger::new(self);
        ledger.replace(Some(old), Some(new))?;
        ledger.apply();
        Ok(true)
    }

    /// Brings the live counts up to date. All that is uncounted must be in segments, or have died
    /// without ever being written.
    pub(super) fn count_turnover(&self, writer: &mut Writer) -> Result<(), Fault> {
        let turnover = &writer.uncounted;
        let born = turnover.born.iter().map(|span| (*span, 1));
        let mut spans: Vec<_> = born.chain(turnover.died.iter().map(|span| (*span, -1))).collect();
        spans.sort();
        let mut growth = BTreeMap::<Address, (Arc<Segment>, i64)>::new();
        for (span, sign) in spans {
            let mut next = span.start;
            while next < span.end() {
                let known =
                    growth.range(..=next).next_back().map(|(_, (segment, _))| Arc::clone(segment));
                let segment = match known.filter(|segment| segment.span().contains(next)) {
                    Some(segment) => Some(segment),
                    None => self.segment_at(next)?.map_or_else(
                        || self.segments(next, 1).map(|mut later| later.pop()),
                        |at| Ok(Some(at)),
                    )?,
                };
                let Some(segment) = segment else { break };
                next = segment.span().end();
                let bytes = segment.span().overlap(span).len as i64;
                growth.entry(segment.start).or_insert((segment, 0)).1 += sign * bytes;
            }
        }
        let mut ledger = Ledger::new(self);
        for (segment, growth) in growth.values().filter(|(_, growth)| *growth != 0) {
            ledger.add_live_bytes(segment, *growth)?;
        }
        writer.carried.delete_rows(&mut ledger);
        ledger.apply();
        self.dirty.lock().uncounted_live_bytes -= turnover.growth();
        (writer.uncounted, writer.carried) = Default::default();
        Ok(())
    }

    pub(super) fn free_dead_segments(&self) -> Result<(), Fault> {
        let mut from = Address(0);
        loop {
            let dead = self.catalog.scan::<Sparse>((0, from)..(1, Address(0)), FREED_PER_SCAN)?;
            let Some(((_, last), ())) = dead.last() else {
                return Ok(());
            };
            from = *last + 1;
            let mut ledger = Ledger::new(self);
            for ((_, start), ()) in dead {
                if let Some(segment) =
                    self.segment_at(start)?.filter(|segment| self.is_counted(segment))
                {
                    ledger.replace(Some(&segment), None)?;
                }
            }
            ledger.apply();
        }
    }
}
