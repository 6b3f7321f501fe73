//! Reading rows, and changing them in transactions.

use std::ops::{Deref, Range, RangeBounds};

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::encoding::{
    Entry, Table, decode_row, decode_value, encode_key, encode_range, encode_value,
};
use super::layers::Layers;
use crate::backend::{Limits, PanicGuard, PanicLatch};
use crate::catalog::changes::{Changes, Direction, Row};
use crate::catalog::database::Database;
use crate::pool::Fault;

/// All rows: the layers in memory, and the database under them.
pub(crate) struct Tables {
    limits: Limits,
    /// Held shared by each view, and exclusively by a transaction or a cut.
    gate: RwLock<()>,
    pub(in crate::catalog) layers: RwLock<Layers>,
    pub(in crate::catalog) database: Database,
    panic_latch: PanicLatch,
}

impl Tables {
    pub(in crate::catalog) fn new(limits: Limits, database: Database, logged: Changes) -> Self {
        let layers = RwLock::new(Layers { logged, ..Layers::default() });
        Self {
            limits,
            gate: RwLock::default(),
            layers,
            database,
            panic_latch: PanicLatch::default(),
        }
    }

    /// Blocks transactions while the result lives. Never nest this, or keep it across I/O to columns.
    pub(crate) fn view(&self) -> View<'_> {
        #[cfg(test)]
        super::cost_counter::count_gate();
        View { tables: self, _gate: self.gate.read() }
    }

    /// Blocks views and other transactions while the result lives.
    pub(crate) fn begin(&self) -> Transaction<'_> {
        #[cfg(test)]
        super::cost_counter::count_gate();
        Transaction { gate: Some(self.gate.write()), ..self.begin_staged() }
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
        super::cost_counter::count_read();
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

    pub(in crate::catalog) fn scan_bytes(
        &self,
        range: &Range<Vec<u8>>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Fault> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let layers = self.tables.layers.read();
        let shared = layers.newest_first();
        let stack: Vec<_> =
            self.own.into_iter().chain(shared).filter(|layer| !layer.is_empty()).collect();
        self.tables.database.scan(&stack, range, direction, limit)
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
    _gate: RwLockReadGuard<'a, ()>,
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
    gate: Option<RwLockWriteGuard<'a, ()>>,
}

impl<'a> Transaction<'a> {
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

    /// Makes the changes visible. The next commit makes them durable.
    pub(crate) fn apply(self) {
        self.apply_and_hold();
    }

    /// Makes the changes so far visible. The transaction goes on, and still blocks others.
    pub(crate) fn apply_so_far(&mut self) {
        #[cfg(test)]
        super::cost_counter::count_transaction(self.changes.iter().count());
        let mut layers = self.tables.layers.write();
        let layer = if self.gate.is_some() { &mut layers.active } else { &mut layers.staged };
        layer.absorb(std::mem::take(&mut self.changes));
    }

    /// Applies the transaction, and blocks others for as long as the result lives.
    pub(crate) fn apply_and_hold(mut self) -> Option<RwLockWriteGuard<'a, ()>> {
        self.apply_so_far();
        self.gate
    }
}

impl Rows for Transaction<'_> {
    fn source(&self) -> Source<'_> {
        Source { tables: self.tables, own: Some(&self.changes) }
    }
}
