//! Small synced writes, carried in the intent log until their stripe is written.
//!
//! A full commit waits for the backends three times: to write the columns, to sync them, and to log
//! the rows. When little is new, it is put in a row of its own, a *parcel*, and one log record
//! makes all durable on every holder. The stripe goes on filling.
//!
//! - Parcels hold the beginning of the chunk that is being filled, and all that has become live or
//!   dead since the last full commit. Opening a pool puts both back into memory.
//! - A full commit deletes them in the transaction that counts their bytes into segments.

use serde::{Deserialize, Serialize};

use super::chunk::Geometry;
use super::chunk_queue::ChunkQueue;
use super::dirty::DirtyData;
use crate::backend::BLOCK_BYTES;
use crate::catalog::{Catalog, Commit, Rows, Salvage, Table, Transaction};
use crate::pool::{Fault, Pool};
use crate::store::base::{Address, Span};
use crate::store::space::LiveChanges;

/// A copy of more than this on every holder would cost more than the waits that it saves. It also
/// bounds what a parcel may release, since only a full commit gives space back.
const MAX_PARCEL_BYTES: u64 = 32 << 10;
/// A catalog with more than this is malformed.
const MAX_PARCELS: u64 = 1024;

/// Numbered from 0.
struct Parcels;
impl Table for Parcels {
    const TAG: u8 = 8;
    type Key = u64;
    type Value = Parcel;
}

#[derive(Serialize, Deserialize)]
struct Parcel {
    start: Address,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    changes: LiveChanges,
}

impl Parcel {
    fn span(&self) -> Span {
        Span { start: self.start, len: self.bytes.len() as u64 }
    }
}

fn is_small(appended: Span, changes: &LiveChanges) -> bool {
    [&[appended][..], &changes.added, &changes.released].into_iter().all(|spans| {
        let bytes = spans.iter().fold(0, |total, span| span.len.saturating_add(total));
        bytes <= MAX_PARCEL_BYTES && spans.iter().all(|span| span.start < Address::LIMIT)
    })
}

/// The parcels that the catalog holds.
#[derive(Default)]
pub(super) struct ParcelLog {
    count: u64,
    end: Address,
}

impl ParcelLog {
    /// Takes up the parcels that a crash left, as if their bytes had just been appended to `queue`,
    /// which is empty and begins where the segments end. Returns their changes too.
    pub(super) fn replay(
        catalog: &Catalog,
        queue: &mut ChunkQueue,
    ) -> Result<(Self, LiveChanges), Fault> {
        let stored_to = queue.end();
        let (mut log, mut changes) = (Self::default(), LiveChanges::default());
        for (number, parcel) in catalog.scan::<Parcels>(.., MAX_PARCELS as usize + 1)? {
            // Its chunk may have filled up and reached a segment while the parcel was being logged.
            let is_stored = parcel.span().end() <= stored_to;
            let is_first = queue.end() == stored_to && parcel.start >= stored_to;
            if is_first && parcel.start.0.is_multiple_of(BLOCK_BYTES as u64) {
                *queue = ChunkQueue::new(parcel.start, queue.geometry());
            }
            if number != log.count
                || !is_small(parcel.span(), &parcel.changes)
                || !(is_stored || parcel.start == queue.end())
            {
                return Err(Fault::damaged("data carried in the intent log"));
            }
            if !is_stored {
                queue.append(&parcel.bytes);
            }
            log.count += 1;
            changes.absorb(parcel.changes);
        }
        queue.close_chunk();
        Ok((log, changes))
    }

    /// Stages all transactions so far. If what is new fits in a parcel, it stages that too and
    /// returns its changes. `base` is where the last full commit ended, and no more than
    /// `limit_bytes` after it, in `most_parcels`, may wait for their stripe.
    pub(super) fn stage(
        &mut self,
        commit: &mut Commit<'_>,
        catalog: &Catalog,
        dirty: &DirtyData,
        base: Address,
        (limit_bytes, most_parcels): (u64, u64),
    ) -> Option<LiveChanges> {
        let start = base.max(self.end);
        let fits = |end: Address, changes: &LiveChanges| {
            end - base <= limit_bytes
                && self.count < most_parcels.min(MAX_PARCELS)
                && is_small(Span::between(start, end), changes)
        };
        let mut last = catalog.begin();
        dirty.lay_down_all(&mut last);
        let (bytes, changes) = commit.cut(last, || dirty.cut_within_chunk(base, start, fits))?;
        let parcel = Parcel { start, bytes, changes };
        if !parcel.bytes.is_empty() || parcel.changes.span_count() > 0 {
            let mut rows = catalog.begin_staged();
            rows.put::<Parcels>(&self.count, &parcel);
            rows.apply();
            *self = Self { count: self.count + 1, end: parcel.span().end() };
        }
        Some(parcel.changes)
    }

    pub(super) fn delete_rows(&self, rows: &mut Transaction<'_>) {
        (0..self.count).for_each(|number| rows.delete::<Parcels>(&number));
    }
}

/// Drops the parcels unless they can all be replayed, and returns the addresses that they hold beyond
/// the segments, which end at `stored_to`.
pub(crate) fn salvage_parcels(
    pool: &Pool,
    rows: &Salvage,
    stored_to: Address,
) -> Result<Span, Fault> {
    rows.drop_malformed::<Parcels>()?;
    let mut queue = ChunkQueue::new(stored_to, Geometry::expected_in(pool));
    match ParcelLog::replay(rows.catalog(), &mut queue) {
        Err(Fault::Damaged { .. }) => rows.clear::<Parcels>()?,
        replayed => _ = replayed?,
    }
    let mut held: Option<Span> = None;
    rows.visit::<Parcels>(.., |_, parcel| {
        if parcel.span().end() > stored_to {
            held =
                Some(Span::between(held.map_or(parcel.start, |it| it.start), parcel.span().end()));
        }
        Ok(())
    })?;
    Ok(held.unwrap_or(Span { start: stored_to, len: 0 }))
}

/// Has each parcel count as live exactly those of its bytes that `owned` gives, and release none.
pub(crate) fn recount_parcels(
    rows: &Salvage,
    owned: impl Fn(Span) -> Result<Vec<Span>, Fault>,
) -> Result<(), Fault> {
    rows.visit::<Parcels>(.., |number, parcel| {
        let changes = LiveChanges { added: owned(parcel.span())?, released: Vec::new() };
        rows.put::<Parcels>(&number, &Parcel { changes, ..parcel })
    })
}
