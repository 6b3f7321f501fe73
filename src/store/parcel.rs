//! Small synced writes, carried in the intent log until their stripe is written.
//!
//! A full commit waits for the backends three times: to write the columns, to sync them, and to log
//! the rows. When little is new, it is put in a row of its own, a *parcel*, and one log record
//! makes all durable on every member. The stripe goes on filling.
//!
//! - Parcels hold the beginning of the chunk that is being filled, and all that has become live or
//!   dead since the last full commit. Opening a pool puts both back into memory.
//! - A full commit deletes them in the transaction that counts their bytes into segments.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::dirty::{Dirty, Turnover};
use super::ledger::Ledger;
use super::{Address, Span, Store};
use crate::backend::BLOCK_BYTES;
use crate::catalog::{Commit, Rows, Table};
use crate::pool::Fault;

/// A copy of more than this on every member would cost more than the waits that it saves. It also
/// bounds what a parcel may release, since only a full commit gives space back.
const MAX_PARCEL_BYTES: u64 = 32 << 10;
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
    bytes: Vec<u8>,
    turnover: Turnover,
}

impl Parcel {
    fn span(&self) -> Span {
        Span { start: self.start, len: self.bytes.len() as u64 }
    }

    /// Takes what is new in `dirty` from `start` on, if that is little.
    fn pack(dirty: &mut Dirty, start: Address) -> Option<Self> {
        let span = Span::between(start, dirty.end());
        let bytes = dirty.filling_bytes(span).filter(|_| is_small(span, &dirty.turnover))?.to_vec();
        Some(Self { start, bytes, turnover: std::mem::take(&mut dirty.turnover) })
    }
}

fn is_small(appended: Span, turnover: &Turnover) -> bool {
    [&[appended][..], &turnover.born, &turnover.died].into_iter().all(|spans| {
        let bytes = spans.iter().fold(0, |total, span| span.len.saturating_add(total));
        bytes <= MAX_PARCEL_BYTES && spans.iter().all(|span| span.start < Address::LIMIT)
    })
}

/// What the catalog holds in parcels.
#[derive(Default)]
pub(super) struct Carried {
    parcels: u64,
    end: Address,
}

impl Carried {
    pub(super) fn delete_rows(&self, ledger: &mut Ledger<'_>) {
        (0..self.parcels).for_each(|number| ledger.rows.delete::<Parcels>(&number));
    }
}

impl Store {
    /// Stages all transactions so far with the bytes that they appended, and says whether those
    /// fit in a parcel. If not, a full commit has to follow. The last commit must have succeeded.
    pub(super) fn stage_with_parcel(&self, commit: &mut Commit<'_>) -> bool {
        let limit_bytes = self.unwritten_limit_bytes();
        let mut writer = self.writer.lock();
        let base = Address(self.progress.counted_to.load(Relaxed));
        let start = base.max(writer.carried.end);
        let parcel = commit.cut(|| {
            let mut dirty = self.dirty.lock();
            let unwritten = Span::between(base, dirty.end());
            let may_wait = dirty.filling_bytes(unwritten).is_some()
                && unwritten.len <= limit_bytes
                && writer.carried.parcels < MAX_PARCELS;
            may_wait.then(|| Parcel::pack(&mut dirty, start))?
        });
        let Some(parcel) = parcel else {
            return false;
        };
        if !parcel.bytes.is_empty() || parcel.turnover.len() > 0 {
            let mut ledger = Ledger::new(self);
            ledger.rows.put::<Parcels>(&writer.carried.parcels, &parcel);
            ledger.apply();
            writer.carried =
                Carried { parcels: writer.carried.parcels + 1, end: parcel.span().end() };
            writer.uncounted.absorb(parcel.turnover);
        }
        true
    }

    /// Takes up the parcels that a crash left, as if their bytes had just been written.
    pub(super) fn unpack_parcels(&self) -> Result<(), Fault> {
        let parcels = self.catalog.scan::<Parcels>(.., MAX_PARCELS as usize + 1)?;
        let stored_to = self.totals.lock().end;
        let (mut writer, mut dirty) = (self.writer.lock(), self.dirty.lock());
        for (number, parcel) in parcels {
            // Its chunk may have filled up and reached a segment while the parcel was being logged.
            let is_stored = parcel.span().end() <= stored_to;
            let is_first = dirty.end() == stored_to && parcel.start >= stored_to;
            if is_first && parcel.start.0.is_multiple_of(BLOCK_BYTES as u64) {
                *dirty = Dirty::new(parcel.start, dirty.geometry);
            }
            if number != writer.carried.parcels
                || !is_small(parcel.span(), &parcel.turnover)
                || !(is_stored || parcel.start == dirty.end())
            {
                return Err(Fault::damaged("data carried in the intent log"));
            }
            if !is_stored {
                dirty.append(&parcel.bytes);
            }
            writer.carried.parcels += 1;
            writer.uncounted.absorb(parcel.turnover);
        }
        dirty.uncounted_live_bytes = writer.uncounted.growth();
        dirty.close_chunk();
        Ok(())
    }

    /// The addresses that no segment has reached yet.
    pub(crate) fn unstored(&self) -> Span {
        let stored_to = self.totals.lock().end;
        Span::between(stored_to, self.dirty.lock().end())
    }

    /// By how much parcels have changed the live bytes in `span` since they were last counted.
    pub(crate) fn carried_growth(&self, span: Span) -> i64 {
        self.writer.lock().uncounted.growth_within(span)
    }
}
