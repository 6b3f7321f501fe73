//! Typed tables: reading rows, and changing them in transactions.

use std::ops::{Bound, Deref, Range, RangeBounds};

use parking_lot::{RwLockReadGuard, RwLockWriteGuard};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize};

use super::changes::{Changes, Direction, Row, next_key};
use super::{Catalog, Key};
use crate::backend::{Limits, PanicGuard};
use crate::pool::Fault;

/// A kind of row. It is stored under its tag and key, with its value in postcard.
pub(crate) trait Table {
    const TAG: u8;
    /// The version of `Value`'s encoding. Postcard's fields have no names, so a table whose value
    /// gains a field needs a new version, and a way to decode the earlier ones.
    const VERSION: u8 = 1;
    type Key: Key;
    type Value: Serialize + DeserializeOwned;
}

/// No count of bytes or rows comes near this, and many such can be added without overflow.
pub(crate) const MAX_COUNT: u64 = 1 << 56;

/// Decodes a field that counts something. A row with an absurd count is malformed.
pub(crate) fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let count = u64::deserialize(deserializer)?;
    if count <= MAX_COUNT { Ok(count) } else { Err(de::Error::custom("an absurd count")) }
}

pub(super) type Entry<T> = (<T as Table>::Key, <T as Table>::Value);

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
        self.source().catalog.pool.limits()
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
    catalog: &'a Catalog,
    own: Option<&'a Changes>,
}

impl Source<'_> {
    pub(super) fn get<V>(
        &self,
        key: &[u8],
        decode: impl Fn(&[u8]) -> V,
    ) -> Result<Option<V>, Fault> {
        #[cfg(test)]
        super::work::count_read();
        let layers = self.catalog.layers.read();
        let shared = layers.newest_first();
        if let Some(value) = self.own.into_iter().chain(shared).find_map(|layer| layer.get(key)) {
            return Ok(value.map(decode));
        }
        drop(layers);
        self.catalog.database.get(key, decode)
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

    pub(super) fn scan_bytes(
        &self,
        range: &Range<Vec<u8>>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Fault> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let layers = self.catalog.layers.read();
        let shared = layers.newest_first();
        let stack: Vec<_> =
            self.own.into_iter().chain(shared).filter(|layer| !layer.is_empty()).collect();
        self.catalog.database.scan(&stack, range, direction, limit)
    }
}

pub(super) fn encode_key<T: Table>(key: &T::Key) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(24);
    bytes.push(T::TAG);
    key.encode(&mut bytes);
    bytes
}

pub(super) fn encode_range<T: Table>(range: &impl RangeBounds<T::Key>) -> Range<Vec<u8>> {
    let start = match range.start_bound() {
        Bound::Included(key) => encode_key::<T>(key),
        Bound::Excluded(key) => next_key(&encode_key::<T>(key)),
        Bound::Unbounded => vec![T::TAG],
    };
    let end = match range.end_bound() {
        Bound::Included(key) => next_key(&encode_key::<T>(key)),
        Bound::Excluded(key) => encode_key::<T>(key),
        Bound::Unbounded => vec![T::TAG + 1],
    };
    start..end
}

pub(super) fn decode_key<T: Table>(key: &[u8]) -> Result<T::Key, Fault> {
    // A key with a second spelling could not be scanned past.
    let mut rest = key.get(1..).unwrap_or_default();
    Key::decode(&mut rest).filter(|_| rest.is_empty()).ok_or_else(malformed::<T>)
}

pub(super) fn encode_value<T: Table>(value: &T::Value) -> Vec<u8> {
    let header = if T::VERSION > 1 { version_header(T::VERSION).to_vec() } else { Vec::new() };
    postcard::to_extend(value, header).expect("rows are plain data")
}

/// What a value of a later version than the first begins with. It is a number with a needless last
/// byte, which postcard never writes, so no value of version 1 that begins with a number has it.
const fn version_header(version: u8) -> [u8; 2] {
    [0x80 | version, 0]
}

pub(super) fn decode_value<T: Table>(bytes: &[u8]) -> Result<T::Value, Fault> {
    let fields = match bytes {
        [first @ 0x80..=0xff, 0, fields @ ..] if T::VERSION > 1 => (version_header(T::VERSION)[0]
            == *first)
            .then_some(fields)
            .ok_or_else(malformed::<T>)?,
        // Every table's version 2 has the fields of its version 1.
        _ => bytes,
    };
    postcard::from_bytes(fields).map_err(|_| malformed::<T>())
}

pub(super) fn decode_row<T: Table>((key, value): Row) -> Result<Entry<T>, Fault> {
    Ok((decode_key::<T>(&key)?, decode_value::<T>(&value)?))
}

fn malformed<T: Table>() -> Fault {
    Fault::damaged(format!("a row of the catalog's table {}", T::TAG))
}

/// Each call sees the latest state.
impl Rows for Catalog {
    fn source(&self) -> Source<'_> {
        Source { catalog: self, own: None }
    }
}

/// The catalog while no transaction can change it.
pub(crate) struct View<'a> {
    catalog: &'a Catalog,
    _gate: RwLockReadGuard<'a, ()>,
}

impl Deref for View<'_> {
    type Target = Catalog;

    fn deref(&self) -> &Catalog {
        self.catalog
    }
}

impl Rows for View<'_> {
    fn source(&self) -> Source<'_> {
        self.catalog.source()
    }
}

/// Changes that take effect together or, if this is dropped, not at all.
pub(crate) struct Transaction<'a> {
    catalog: &'a Catalog,
    pub(super) changes: Changes,
    /// A panic may leave what goes with the rows half changed, such as the bytes that they point to.
    _panic_guard: PanicGuard<'a>,
    /// `None` if it goes straight to the staged layer.
    gate: Option<RwLockWriteGuard<'a, ()>>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn put<T: Table>(&mut self, key: &T::Key, value: &T::Value) {
        self.changes.set(encode_key::<T>(key), Some(encode_value::<T>(value)));
    }

    pub(crate) fn delete<T: Table>(&mut self, key: &T::Key) {
        self.changes.set(encode_key::<T>(key), None);
    }

    /// What the rows that it puts take of pages.
    pub(crate) fn put_bytes(&self) -> u64 {
        self.changes.put_bytes()
    }

    /// Makes the changes visible. The next commit makes them durable.
    pub(crate) fn apply(self) {
        self.apply_and_hold();
    }

    /// The same for the changes so far. It goes on, and still holds others off.
    pub(crate) fn apply_so_far(&mut self) {
        #[cfg(test)]
        super::work::count_transaction(self.changes.iter().count());
        let mut layers = self.catalog.layers.write();
        let layer = if self.gate.is_some() { &mut layers.active } else { &mut layers.staged };
        layer.absorb(std::mem::take(&mut self.changes));
    }

    /// Applies it, and holds others off for as long as the result lives.
    pub(super) fn apply_and_hold(mut self) -> Option<RwLockWriteGuard<'a, ()>> {
        self.apply_so_far();
        self.gate
    }
}

impl Rows for Transaction<'_> {
    fn source(&self) -> Source<'_> {
        Source { catalog: self.catalog, own: Some(&self.changes) }
    }
}

impl Catalog {
    /// Holds transactions off. Never nest this, or keep it across I/O to columns.
    pub(crate) fn view(&self) -> View<'_> {
        #[cfg(test)]
        super::work::count_gate();
        View { catalog: self, _gate: self.gate.read() }
    }

    /// Holds views and other transactions off.
    pub(crate) fn begin(&self) -> Transaction<'_> {
        #[cfg(test)]
        super::work::count_gate();
        Transaction { gate: Some(self.gate.write()), ..self.begin_staged() }
    }

    /// Begins a transaction that joins the commit under way, if there is one. It is for tables
    /// that [`Catalog::begin`] never touches, and whose writers keep each other out.
    pub(crate) fn begin_staged(&self) -> Transaction<'_> {
        let _panic_guard = self.guard_against_panic();
        Transaction { catalog: self, changes: Changes::default(), _panic_guard, gate: None }
    }
}
