//! Reading rows, and changing them in transactions.

use std::ops::{Deref, Range, RangeBounds};

use parking_lot::RwLock;

use super::encoding::{
    Entry, Table, decode_row, decode_value, encode_key, encode_range, encode_value,
};
use super::layers::Layers;
use crate::backend::{Limits, PanicGuard, PanicLatch};
use crate::catalog::changes::{Changes, Direction, Row, merge};
#[cfg(test)]
use crate::catalog::cost_counter;
use crate::catalog::database::Database;
use crate::catalog::gate::{self, Access, Attempt, Gate, Hold, LockStats};
use crate::pool::Fault;

/// A scan that meets deleted rows reads ever more rows of the database at once, up to this many more
/// than it still needs.
const MAX_SPARE_ROWS: usize = 128;

/// All rows: the layers in memory, and the database under them.
pub(crate) struct Tables {
    limits: Limits,
    /// Held shared by each view, and exclusively by a transaction or a cut.
    gate: Gate,
    pub(in crate::catalog) layers: RwLock<Layers>,
    pub(in crate::catalog) database: Database,
    panic_latch: PanicLatch,
}

impl Tables {
    pub(in crate::catalog) fn new(limits: Limits, database: Database, logged: Changes) -> Self {
        let layers = RwLock::new(Layers { logged, ..Layers::default() });
        Self { limits, gate: Gate::default(), layers, database, panic_latch: PanicLatch::default() }
    }

    /// Runs `operation`, which begins one view or transaction with its [`Attempt`], and releases the gate
    /// whenever that has to wait for a disk. The operation may be cut short by a failed read and run
    /// again, so it must change nothing before it applies its transaction.
    pub(crate) fn restartable<T>(&self, operation: impl FnMut(Attempt) -> T) -> T {
        gate::restartable(self.limits.catalog_restarts, operation)
    }

    /// Gives a view to a [restartable](Self::restartable) operation. Never nest this, or do I/O to
    /// columns within it.
    pub(crate) fn with_view<'a, T>(&'a self, mut read: impl FnMut(View<'a>) -> T) -> T {
        let view =
            |attempt| View { tables: self, _gate: self.gate.acquire(Access::Shared, attempt) };
        self.restartable(|attempt| read(view(attempt)))
    }

    /// Blocks views and other transactions while the result lives.
    pub(crate) fn begin(&self) -> Transaction<'_> {
        self.begin_attempt(Attempt::ONLY)
    }

    /// Like [`Self::begin`], for a [restartable](Self::restartable) operation.
    pub(crate) fn begin_attempt(&self, attempt: Attempt) -> Transaction<'_> {
        let gate = Some(self.gate.acquire(Access::Exclusive, attempt));
        Transaction { gate, ..self.begin_staged() }
    }

    pub(crate) fn lock_stats(&self) -> LockStats {
        self.gate.stats()
    }

    /// Begins a transaction that joins the commit under way, if there is one. It is for tables
    /// that [`Self::begin`] never touches, and whose writers exclude each other by their own lock.
    pub(crate) fn begin_staged(&self) -> Transaction<'_> {
        let _panic_guard = self.guard_against_panic();
        Transaction { tables: self, changes: Changes::default(), _panic_guard, gate: None }
    }

    /// If a panic unwinds through the result, nothing more becomes durable.
    pub(crate) fn guard_against_panic(&self) -> PanicGuard<'_> {
        self.panic_latch.guard()
    }

    pub(crate) fn check_for_panic(&self) -> Result<(), Fault> {
        if self.panic_latch.is_set() { Err(Fault::Panicked) } else { Ok(()) }
    }
}

pub(crate) struct PartialScan<T: Table> {
    pub rows: Vec<Entry<T>>,
    /// The last key that the scan covers, if it stopped short of both its limit and its range's end.
    pub stopped_after: Option<T::Key>,
}

/// Something that rows can be read from.
pub(crate) trait Rows {
    fn source(&self) -> Source<'_>;

    /// The pool's thresholds, which say how many rows to handle at once.
    fn limits(&self) -> &Limits {
        &self.source().tables.limits
    }

    fn get<T: Table>(&self, key: &T::Key) -> Result<Option<T::Value>, Fault> {
        self.source().get(&encode_key::<T>(key), decode_value::<T>)?.transpose()
    }

    /// The first `limit` rows of `range`, ascending.
    fn scan<T: Table>(
        &self,
        range: impl RangeBounds<T::Key>,
        limit: usize,
    ) -> Result<Vec<Entry<T>>, Fault> {
        self.source().scan::<T>(&range, Direction::Ascending, limit)
    }

    /// Like [`scan`](Self::scan), but stops early rather than pass over many rows that it cannot return.
    fn scan_bounded<T: Table>(
        &self,
        range: impl RangeBounds<T::Key>,
        limit: usize,
    ) -> Result<PartialScan<T>, Fault> {
        Ok(PartialScan { rows: self.scan::<T>(range, limit)?, stopped_after: None })
    }

    /// The last row of `range`.
    fn last<T: Table>(&self, range: impl RangeBounds<T::Key>) -> Result<Option<Entry<T>>, Fault> {
        Ok(self.source().scan::<T>(&range, Direction::Descending, 1)?.pop())
    }
}

/// The catalog, and the changes of a transaction on top of it.
pub(crate) struct Source<'a> {
    tables: &'a Tables,
    own: Option<&'a Changes>,
}

impl Source<'_> {
    pub(crate) fn get<V>(
        &self,
        key: &[u8],
        decode: impl Fn(&[u8]) -> V,
    ) -> Result<Option<V>, Fault> {
        #[cfg(test)]
        cost_counter::count_read();
        let layers = self.tables.layers.read();
        let shared = layers.newest_first();
        if let Some(value) = self.own.into_iter().chain(shared).find_map(|layer| layer.get(key)) {
            return Ok(value.map(decode));
        }
        drop(layers);
        self.tables.database.get(key, decode)
    }

    pub(super) fn scan<T: Table>(
        &self,
        range: &impl RangeBounds<T::Key>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry<T>>, Fault> {
        let rows = self.scan_bytes(&encode_range::<T>(range), direction, limit)?;
        rows.into_iter().map(decode_row::<T>).collect()
    }

    /// Reads the database with no lock on the layers, and then lays them over what it has read.
    pub(in crate::catalog) fn scan_bytes(
        &self,
        range: &Range<Vec<u8>>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Fault> {
        let (mut rows, mut rest, mut spare_rows) = (Vec::new(), range.clone(), 0);
        while !rest.is_empty() && rows.len() < limit {
            let (checkpoints, wanted) = (self.tables.layers.read().checkpoints, limit - rows.len());
            let batch_rows = wanted.saturating_add(spare_rows);
            let stored = self.tables.database.scan(&rest, direction, batch_rows)?;
            let layers = self.tables.layers.read();
            if layers.checkpoints != checkpoints {
                continue;
            }
            let last_key = stored.get(batch_rows - 1).map(|(key, _)| &key[..]);
            let covered = direction.split_off(&mut rest, last_key);
            let stack = self.own.into_iter().chain(layers.newest_first());
            rows.extend(merge(stack, &covered, direction, stored).take(wanted));
            spare_rows = (2 * spare_rows + 1).min(MAX_SPARE_ROWS);
        }
        Ok(rows)
    }
}

/// Each call sees the latest state.
impl Rows for Tables {
    fn source(&self) -> Source<'_> {
        Source { tables: self, own: None }
    }
}

/// The catalog while no transaction can change it.
pub(crate) struct View<'a> {
    tables: &'a Tables,
    _gate: Hold,
}

impl Deref for View<'_> {
    type Target = Tables;

    fn deref(&self) -> &Tables {
        self.tables
    }
}

impl Rows for View<'_> {
    fn source(&self) -> Source<'_> {
        self.tables.source()
    }
}

/// Changes that take effect together or, if this is dropped, not at all.
pub(crate) struct Transaction<'a> {
    tables: &'a Tables,
    pub(super) changes: Changes,
    /// A panic may leave what goes with the rows half changed, such as the bytes that they point to.
    _panic_guard: PanicGuard<'a>,
    /// `None` if the transaction goes straight to the staged layer.
    gate: Option<Hold>,
}

impl Transaction<'_> {
    pub(crate) fn put<T: Table>(&mut self, key: &T::Key, value: &T::Value) {
        self.changes.set(encode_key::<T>(key), Some(encode_value::<T>(value)));
    }

    pub(crate) fn delete<T: Table>(&mut self, key: &T::Key) {
        self.changes.set(encode_key::<T>(key), None);
    }

    /// The size of the rows that it inserts or replaces.
    pub(crate) fn put_bytes(&self) -> u64 {
        self.changes.put_bytes()
    }

    /// Keeps the gate from now on. This fails only if a read of this transaction has failed too.
    pub(crate) fn keep_gate(&mut self) -> Result<(), Fault> {
        self.gate.as_mut().map_or(Ok(()), Hold::keep)
    }

    /// Makes the changes visible. The next commit makes them durable.
    pub(crate) fn apply(self) {
        self.apply_and_hold();
    }

    /// Makes the changes so far visible. The transaction goes on, and still blocks others.
    pub(crate) fn apply_so_far(&mut self) {
        self.keep_gate().expect("a transaction ends at its first failed read");
        #[cfg(test)]
        cost_counter::count_transaction(self.changes.iter().count());
        let mut layers = self.tables.layers.write();
        let layer = if self.gate.is_some() { &mut layers.active } else { &mut layers.staged };
        layer.absorb(std::mem::take(&mut self.changes));
    }

    /// Applies the transaction, and blocks others for as long as the result lives.
    pub(crate) fn apply_and_hold(mut self) -> Option<Hold> {
        self.apply_so_far();
        self.gate
    }
}

impl Rows for Transaction<'_> {
    fn source(&self) -> Source<'_> {
        Source { tables: self.tables, own: Some(&self.changes) }
    }
}
