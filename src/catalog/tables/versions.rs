//! Earlier versions of rows, and reading the tables as they were.
//!
//! A version records what a row was until its first change after the snapshot with some number. So a
//! snapshot sees the row's first version with its own number or a higher one, or else the live row.
//! The layers above decide which rows get versions, and when versions are deleted.

use std::collections::BTreeMap;
use std::ops::{Deref, Range, RangeBounds};

use serde::{Deserialize, Serialize};

use super::encoding::{Entry, decode_key, decode_row, decode_value};
use super::encoding::{encode_key, encode_range, encode_value};
use super::rows::PartialScan;
use super::{Key, Rows, Source, Table, Transaction, declare_tables};
use crate::catalog::changes::{Direction, Row, next_key};
use crate::pool::Fault;

const VERSIONS_AT_ONCE: usize = 128;

type KeyRange = Range<Vec<u8>>;

declare_tables! {
    /// Maps a row and a snapshot number to the value that the row had, or to none if it did not exist.
    Versions = 32: (RowKey, u64) => Option<Vec<u8>>;
    /// Indexes the versions by snapshot number.
    Changed = 33: (u64, RowKey) => ();
}

/// The key of a row of any table, with its tag. The default sorts before all other keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RowKey(Vec<u8>);

impl RowKey {
    pub(crate) fn of<T: Table>(key: &T::Key) -> Self {
        Self(encode_key::<T>(key))
    }

    /// The lowest key in the table `tag` whose first part is `first` or more.
    pub(crate) fn starting(tag: u8, first: &impl Key) -> Self {
        let mut bytes = vec![tag];
        first.encode(&mut bytes);
        Self(bytes)
    }

    pub(crate) fn next(&self) -> Self {
        Self(next_key(&self.0))
    }

    pub(crate) fn tag(&self) -> Option<u8> {
        self.0.first().copied()
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn first_part<K: Key>(&self) -> Option<K> {
        K::decode(&mut self.0.get(1..)?)
    }

    /// The key itself, if it is one of `T`.
    pub(crate) fn within<T: Table>(&self) -> Result<Option<T::Key>, Fault> {
        (self.tag() == Some(T::TAG)).then(|| decode_key::<T>(&self.0)).transpose()
    }

    /// The row's value, encoded.
    pub(crate) fn read(&self, rows: &impl Rows) -> Result<Option<Vec<u8>>, Fault> {
        rows.source().get(&self.0, <[u8]>::to_vec)
    }

    /// The first `limit` keys, starting at this one, that are in the same table.
    pub(crate) fn onward(&self, rows: &impl Rows, limit: usize) -> Result<Vec<Self>, Fault> {
        let range = self.0.clone()..Vec::from_iter(self.tag().map(|tag| tag + 1));
        let rows = rows.source().scan_bytes(&range, Direction::Ascending, limit)?;
        Ok(rows.into_iter().map(|(key, _)| Self(key)).collect())
    }
}

/// Each zero byte is followed by 255, and two zeros end the key. So further parts can follow it, and
/// the order is kept.
impl Key for RowKey {
    fn encode(&self, out: &mut Vec<u8>) {
        for &byte in &self.0 {
            out.push(byte);
            out.extend((byte == 0).then_some(u8::MAX));
        }
        out.extend([0, 0]);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        let mut bytes = Vec::new();
        loop {
            match *input.split_off_first()? {
                0 => match *input.split_off_first()? {
                    0 => return Some(Self(bytes)),
                    u8::MAX => bytes.push(0),
                    _ => return None,
                },
                byte => bytes.push(byte),
            }
        }
    }
}

pub(crate) struct Version {
    pub(crate) key: RowKey,
    pub(crate) number: u64,
    /// Encoded. `None` if there was no such row.
    pub(crate) value: Option<Vec<u8>>,
}

impl Version {
    pub(crate) fn of<T: Table>(key: &T::Key, number: u64, value: &T::Value) -> Self {
        Self { key: RowKey::of::<T>(key), number, value: Some(encode_value::<T>(value)) }
    }

    /// The version that shows a row as of `number`, unless the row itself still does.
    pub(crate) fn find(rows: &impl Rows, key: &RowKey, number: u64) -> Result<Option<Self>, Fault> {
        let range = (key.clone(), number)..=(key.clone(), u64::MAX);
        let found = rows.source().scan::<Versions>(&range, Direction::Ascending, 1)?.pop();
        Ok(found.map(|((key, number), value)| Self { key, number, value }))
    }

    /// The number of the row's last version below `number`.
    pub(crate) fn before(
        rows: &impl Rows,
        key: &RowKey,
        number: u64,
    ) -> Result<Option<u64>, Fault> {
        let range = (key.clone(), 0)..(key.clone(), number);
        let found = rows.source().scan::<Versions>(&range, Direction::Descending, 1)?.pop();
        Ok(found.map(|((_, number), _)| number))
    }

    /// The row, if there was one and it is of `T`.
    pub(crate) fn row<T: Table>(&self) -> Result<Option<Entry<T>>, Fault> {
        let row = self.key.within::<T>()?.zip(self.value.as_deref());
        row.map(|(key, value)| Ok((key, decode_value::<T>(value)?))).transpose()
    }

    pub(crate) fn put(self, rows: &mut Transaction<'_>) {
        rows.put::<Changed>(&(self.number, self.key.clone()), &());
        rows.put::<Versions>(&(self.key, self.number), &self.value);
    }

    pub(crate) fn delete(self, rows: &mut Transaction<'_>) {
        rows.delete::<Changed>(&(self.number, self.key.clone()));
        rows.delete::<Versions>(&(self.key, self.number));
    }
}

impl Transaction<'_> {
    /// The keys that the transaction has changed in the tables with these tags.
    pub(crate) fn changed_keys(&self, tags: &[u8]) -> Vec<RowKey> {
        let keys = self.changes.iter().map(|(key, _)| key).filter(|key| tags.contains(&key[0]));
        keys.map(|key| RowKey(key.to_vec())).collect()
    }

    /// Puts an encoded value, or deletes the row.
    pub(crate) fn set(&mut self, key: RowKey, value: Option<Vec<u8>>) {
        self.changes.set(key.0, value);
    }
}

/// The rows as of a snapshot number, or the live rows if there is no number. Unless `rows` blocks
/// transactions, the result may mix two states.
pub(crate) struct AsOf<R> {
    pub(crate) rows: R,
    pub(crate) number: Option<u64>,
}

impl<R: Deref<Target: Rows>> AsOf<R> {
    /// The first `limit` rows of `range`. Once it has read `budget_rows` it stops, and also returns
    /// the part of the range that is left.
    fn merge(
        &self,
        number: u64,
        mut range: KeyRange,
        direction: Direction,
        limit: usize,
        mut budget_rows: usize,
    ) -> Result<(Vec<Row>, Option<KeyRange>), Fault> {
        // Some live rows may be newer than the snapshot, so later rounds read a few spare ones.
        let (mut found, mut spare) = (Vec::new(), 0);
        while found.len() < limit && !range.is_empty() {
            if budget_rows == 0 {
                return Ok((found, Some(range)));
            }
            let (mut near, wanted) = (range.clone(), limit - found.len());
            let live = self.source().scan_bytes(&near, direction, wanted + spare)?;
            live.get(wanted + spare - 1).inspect(|(last, _)| end_at(&mut near, last, direction));
            spare = if live.len() < wanted + spare { spare } else { VERSIONS_AT_ONCE / 2 };
            let mut rows: BTreeMap<_, _> = live.into_iter().map(|(k, v)| (k, Some(v))).collect();

            let keys = (RowKey(near.start.clone()), 0)..(RowKey(near.end.clone()), 0);
            let mut versions =
                self.source().scan::<Versions>(&keys, direction, VERSIONS_AT_ONCE)?;
            budget_rows = budget_rows.saturating_sub(rows.len() + versions.len());
            if let Some(((last, _), _)) = versions.get(VERSIONS_AT_ONCE - 1).cloned() {
                // The last row may have more versions than this scan has returned.
                end_at(&mut near, &last.0, direction);
                versions.retain(|((key, _), _)| *key != last);
                rows.extend(Version::find(self, &last, number)?.map(|it| (it.key.0, it.value)));
            }
            versions.retain(|((_, later), _)| *later >= number);
            versions.sort_by_key(|((_, later), _)| std::cmp::Reverse(*later));
            versions.into_iter().for_each(|((key, _), value)| _ = rows.insert(key.0, value));

            let rows = rows.into_iter().filter(|(key, _)| near.contains(key));
            let mut rows = rows.filter_map(|(key, value)| Some((key, value?)));
            found.extend(std::iter::from_fn(|| direction.next(&mut rows)).take(wanted));
            match direction {
                Direction::Ascending => range.start = near.end,
                Direction::Descending => range.end = near.start,
            }
        }
        Ok((found, None))
    }

    fn walk<T: Table>(
        &self,
        range: &impl RangeBounds<T::Key>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry<T>>, Fault> {
        let Some(number) = self.number else {
            return self.source().scan::<T>(range, direction, limit);
        };
        let (rows, _) =
            self.merge(number, encode_range::<T>(range), direction, limit, usize::MAX)?;
        rows.into_iter().map(decode_row::<T>).collect()
    }
}

/// Shortens `range` so that a scan in `direction` stops after `last`.
fn end_at(range: &mut KeyRange, last: &[u8], direction: Direction) {
    match direction {
        Direction::Ascending => range.end = next_key(last),
        Direction::Descending => range.start = last.to_vec(),
    }
}

impl<R: Deref<Target: Rows>> Rows for AsOf<R> {
    fn source(&self) -> Source<'_> {
        self.rows.source()
    }

    fn get<T: Table>(&self, key: &T::Key) -> Result<Option<T::Value>, Fault> {
        let find = |number| Version::find(self, &RowKey::of::<T>(key), number);
        match self.number.map(find).transpose()?.flatten() {
            Some(version) => version.value.as_deref().map(decode_value::<T>).transpose(),
            None => self.rows.get::<T>(key),
        }
    }

    fn scan<T: Table>(
        &self,
        range: impl RangeBounds<T::Key>,
        limit: usize,
    ) -> Result<Vec<Entry<T>>, Fault> {
        self.walk::<T>(&range, Direction::Ascending, limit)
    }

    fn scan_bounded<T: Table>(
        &self,
        range: impl RangeBounds<T::Key>,
        limit: usize,
    ) -> Result<PartialScan<T>, Fault> {
        let Some(number) = self.number else {
            return self.rows.scan_bounded::<T>(range, limit);
        };
        let (range, budget_rows) = (encode_range::<T>(&range), 4 * self.limits().batch_rows);
        let (rows, rest) = self.merge(number, range, Direction::Ascending, limit, budget_rows)?;
        // The rest starts at the `next_key` of the last key covered.
        let last = rest.as_ref().and_then(|rest| rest.start.strip_suffix(&[0]));
        Ok(PartialScan {
            rows: rows.into_iter().map(decode_row::<T>).collect::<Result<_, _>>()?,
            stopped_after: last.map(decode_key::<T>).transpose()?,
        })
    }

    fn last<T: Table>(&self, range: impl RangeBounds<T::Key>) -> Result<Option<Entry<T>>, Fault> {
        Ok(self.walk::<T>(&range, Direction::Descending, 1)?.pop())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn encoded(key: &(Vec<u8>, u64)) -> Vec<u8> {
        let mut out = Vec::new();
        (RowKey(key.0.clone()), key.1).encode(&mut out);
        out
    }

    fn key() -> impl Strategy<Value = (Vec<u8>, u64)> {
        (vec(prop_oneof![Just(0), Just(1), Just(u8::MAX)], 0..5), any::<u64>())
    }

    proptest! {
        #[test]
        fn versions_sort_by_row_and_then_by_number(first in key(), second in key()) {
            prop_assert_eq!(encoded(&first).cmp(&encoded(&second)), first.cmp(&second));
            let decoded = Key::decode(&mut &encoded(&first)[..]);
            prop_assert_eq!(decoded, Some((RowKey(first.0), first.1)));
        }
    }
}
