//! A set of changed rows, and reading through a stack of them.

use std::collections::BTreeMap;
use std::mem::{replace, take};
use std::ops::Range;

use serde_bytes::Bytes;

/// About what a row costs in memory beyond its own bytes.
const ROW_OVERHEAD_BYTES: usize = 128;
/// What redb adds to each row in a page.
const STORED_OVERHEAD_BYTES: usize = 8;

pub(super) type Row = (Vec<u8>, Vec<u8>);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    pub(super) fn next<T>(self, items: &mut impl DoubleEndedIterator<Item = T>) -> Option<T> {
        match self {
            Self::Ascending => items.next(),
            Self::Descending => items.next_back(),
        }
    }

    /// Takes the keys up to and including `last_key` off `range`, or all of them, and returns those.
    pub(super) fn split_off(
        self,
        range: &mut Range<Vec<u8>>,
        last_key: Option<&[u8]>,
    ) -> Range<Vec<u8>> {
        match (self, last_key) {
            (_, None) => take(range),
            (Self::Ascending, Some(key)) => replace(&mut range.start, next_key(key))..next_key(key),
            (Self::Descending, Some(key)) => key.to_vec()..replace(&mut range.end, key.to_vec()),
        }
    }

    fn precedes(self, first: &[u8], second: &[u8]) -> bool {
        match self {
            Self::Ascending => first < second,
            Self::Descending => first > second,
        }
    }
}

/// Encoded rows by encoded key. `None` marks one that was deleted.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Changes {
    rows: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// The memory that the rows take.
    weight_bytes: usize,
    /// The space that the inserted and replaced rows take in pages.
    put_bytes: usize,
    deletions: usize,
}

impl Changes {
    pub(super) fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        let key_weight = ROW_OVERHEAD_BYTES + key.len();
        let weight = |value: &Option<Vec<u8>>| key_weight + value.as_ref().map_or(0, Vec::len);
        self.weight_bytes += weight(&value);
        let key_bytes = key.len();
        let put = |value: &Option<Vec<u8>>| {
            value.as_ref().map_or(0, |value| stored_bytes(key_bytes, value.len()))
        };
        self.put_bytes += put(&value);
        self.deletions += usize::from(value.is_none());
        if let Some(replaced) = self.rows.insert(key, value) {
            self.weight_bytes -= weight(&replaced);
            self.put_bytes -= put(&replaced);
            self.deletions -= usize::from(replaced.is_none());
        }
    }

    /// `Some(None)` if the row was deleted, and `None` if it was not touched.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.rows.get(key).map(Option::as_deref)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.rows.iter().map(|(key, value)| (&key[..], value.as_deref()))
    }

    /// Applies `newer` on top of these changes, in time that grows with the smaller of the two.
    pub(super) fn absorb(&mut self, newer: Self) {
        if self.len() >= newer.len() {
            return newer.rows.into_iter().for_each(|(key, value)| self.set(key, value));
        }
        for (key, value) in replace(self, newer).rows {
            if !self.rows.contains_key(&key) {
                self.set(key, value);
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(super) fn len(&self) -> u64 {
        self.rows.len() as u64
    }

    pub(super) fn weight_bytes(&self) -> u64 {
        self.weight_bytes as u64
    }

    pub(super) fn put_bytes(&self) -> u64 {
        self.put_bytes as u64
    }

    pub(super) fn deletions(&self) -> u64 {
        self.deletions as u64
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let rows: Vec<_> =
            self.iter().map(|(key, value)| (Bytes::new(key), value.map(Bytes::new))).collect();
        postcard::to_stdvec(&rows).expect("rows are plain data")
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let rows: Vec<(&[u8], Option<&[u8]>)> = postcard::from_bytes(bytes).ok()?;
        let mut changes = Self::default();
        for (key, value) in rows {
            changes.set(key.to_vec(), value.map(<[u8]>::to_vec));
        }
        Some(changes)
    }
}

/// The space in a page that a row takes, given the lengths of its key and its value.
pub(super) fn stored_bytes(key_bytes: usize, value_bytes: usize) -> usize {
    key_bytes + value_bytes + STORED_OVERHEAD_BYTES
}

/// Appending a zero gives the very next key, so every range becomes a half-open one.
pub(super) fn next_key(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The rows of `range` as seen through `layers`, newest first, over the `stored` rows of that range,
/// which are in the same direction.
pub(super) fn merge<'a>(
    layers: impl IntoIterator<Item = &'a Changes>,
    range: &Range<Vec<u8>>,
    direction: Direction,
    stored: Vec<Row>,
) -> impl Iterator<Item = Row> {
    let with_head = |layer: &'a Changes| {
        let mut cursor = layer.rows.range::<Vec<u8>, _>(&range.start..&range.end);
        Some((direction.next(&mut cursor)?, cursor))
    };
    let mut cursors: Vec<_> = layers.into_iter().filter_map(with_head).collect();
    let mut stored = stored.into_iter().peekable();
    std::iter::from_fn(move || {
        loop {
            #[cfg(test)]
            super::cost_counter::count_read();
            let heads = cursors.iter().map(|(head, _)| *head);
            let first = heads
                .reduce(|best, head| if direction.precedes(head.0, best.0) { head } else { best });
            let Some((key, value)) = first else { return stored.next() };
            if let Some(row) = stored.next_if(|(other, _)| direction.precedes(other, key)) {
                return Some(row);
            }
            stored.next_if(|(other, _)| other == key);
            cursors.retain_mut(|(head, cursor)| {
                head.0 != key || direction.next(cursor).map(|next| *head = next).is_some()
            });
            if let Some(value) = value {
                return Some((key.clone(), value.clone()));
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_map, vec};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn merging_equals_applying_each_layer_in_turn(
            base in btree_map(0..16_u8, any::<u8>(), 0..12),
            edits in vec(btree_map(0..16_u8, any::<Option<u8>>(), 0..8), 0..4),
            limit in 0..20_usize,
            descending: bool,
        ) {
            let direction = if descending { Direction::Descending } else { Direction::Ascending };
            let mut model = base.clone();
            let mut layers = Vec::new();
            for edit in edits {
                let mut layer = Changes::default();
                for (key, value) in edit {
                    layer.set(vec![key], value.map(|value| vec![value]));
                    match value {
                        Some(value) => model.insert(key, value),
                        None => model.remove(&key),
                    };
                }
                prop_assert_eq!(layer.encode(), postcard::to_stdvec(&layer.rows).unwrap());
                prop_assert_eq!(Changes::decode(&layer.encode()), Some(layer.clone()));
                layers.insert(0, layer);
            }
            let row = |(key, value): (u8, u8)| (vec![key], vec![value]);
            let mut model = model.into_iter().map(row);
            let mut base = base.into_iter().map(row);
            let stored = std::iter::from_fn(|| direction.next(&mut base)).collect();
            let everything = &(Vec::new()..vec![u8::MAX]);
            let merged: Vec<_> = merge(&layers, everything, direction, stored).take(limit).collect();
            let expected: Vec<_> = std::iter::from_fn(|| direction.next(&mut model)).take(limit).collect();
            prop_assert_eq!(merged, expected);
        }
    }
}
