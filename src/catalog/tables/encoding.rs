//! How the keys and values of a table's rows are turned into bytes.

use std::ops::{Bound, Range, RangeBounds};

use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize};

use super::Key;
use crate::catalog::changes::{Row, next_key};
use crate::pool::Fault;

/// A kind of row. It is stored under its tag and key, with its value in postcard.
pub(crate) trait Table {
    const TAG: u8;
    /// The version of `Value`'s encoding. Postcard's fields have no names, so a table whose value
    /// gains a field needs a new version, and a way to decode the earlier ones.
    const VERSION: u8 = 1;
    type Key: Key;
    type Value: Serialize + DeserializeOwned;

    /// Decodes a value that has no version header.
    fn decode_version_1(bytes: &[u8]) -> postcard::Result<Self::Value> {
        postcard::from_bytes(bytes)
    }
}

/// Declares each `Name = tag: key => value` as a [`Table`]. If the value has gained fields since version
/// 1, `from` names the earlier type, which converts into it.
macro_rules! declare_tables {
    ($(
        $(#[$doc:meta])*
        $name:ident = $tag:literal $(, version $version:literal $(from $earlier:path)?)?: $key:ty => $value:ty;
    )*) => {$(
        $(#[$doc])*
        pub(crate) struct $name;

        impl $crate::catalog::Table for $name {
            const TAG: u8 = $tag;
            $(const VERSION: u8 = $version;)?
            type Key = $key;
            type Value = $value;

            $($(fn decode_version_1(bytes: &[u8]) -> postcard::Result<Self::Value> {
                postcard::from_bytes::<$earlier>(bytes).map(Into::into)
            })?)?
        }
    )*};
}
pub(crate) use declare_tables;

/// No count of bytes or rows comes near this, and many counts of this size can be added without overflow.
pub(crate) const MAX_COUNT: u64 = 1 << 56;

/// Decodes a field that counts something. A row with an absurd count is malformed.
pub(crate) fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let count = u64::deserialize(deserializer)?;
    if count <= MAX_COUNT { Ok(count) } else { Err(de::Error::custom("an absurd count")) }
}

pub(crate) type Entry<T> = (<T as Table>::Key, <T as Table>::Value);

pub(crate) fn encode_key<T: Table>(key: &T::Key) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(24);
    bytes.push(T::TAG);
    key.encode(&mut bytes);
    bytes
}

pub(crate) fn encode_range<T: Table>(range: &impl RangeBounds<T::Key>) -> Range<Vec<u8>> {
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

pub(crate) fn decode_key<T: Table>(key: &[u8]) -> Result<T::Key, Fault> {
    // A scan could never get past a key that does not encode back to the same bytes.
    let mut rest = key.get(1..).unwrap_or_default();
    Key::decode(&mut rest).filter(|_| rest.is_empty()).ok_or_else(malformed::<T>)
}

pub(crate) fn encode_value<T: Table>(value: &T::Value) -> Vec<u8> {
    let header = if T::VERSION > 1 { version_header(T::VERSION).to_vec() } else { Vec::new() };
    postcard::to_extend(value, header).expect("rows are plain data")
}

/// The first bytes of a value from version 2 on. They are a varint with a redundant last byte, which
/// postcard never writes, so no value of version 1 that begins with a varint can be taken for one.
pub(crate) const fn version_header(version: u8) -> [u8; 2] {
    [0x80 | version, 0]
}

pub(crate) fn decode_value<T: Table>(bytes: &[u8]) -> Result<T::Value, Fault> {
    let value = match bytes {
        [0x80..=0xff, 0, ..] if T::VERSION > 1 => {
            let fields = bytes.strip_prefix(&version_header(T::VERSION));
            postcard::from_bytes(fields.ok_or_else(malformed::<T>)?)
        }
        _ => T::decode_version_1(bytes),
    };
    value.map_err(|_| malformed::<T>())
}

pub(crate) fn decode_row<T: Table>((key, value): Row) -> Result<Entry<T>, Fault> {
    Ok((decode_key::<T>(&key)?, decode_value::<T>(&value)?))
}

fn malformed<T: Table>() -> Fault {
    Fault::damaged(format!("a row of the catalog's table {}", T::TAG))
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Numbers<const VERSION: u8>;

    impl<const VERSION: u8> Table for Numbers<VERSION> {
        const TAG: u8 = 200;
        const VERSION: u8 = VERSION;
        type Key = ();
        type Value = (u64, u64);
    }

    #[test]
    fn a_value_is_read_from_its_own_version_or_the_first_but_not_from_a_later_one() {
        for value in [(0, 0), (2, 0), (128, 0), (130, 0), (u64::MAX, 1)] {
            let decode = |bytes: Vec<u8>| decode_value::<Numbers<2>>(&bytes).ok();
            assert_eq!(decode(encode_value::<Numbers<1>>(&value)), Some(value));
            assert_eq!(decode(encode_value::<Numbers<2>>(&value)), Some(value));
            assert_eq!(decode(encode_value::<Numbers<3>>(&value)), None);
        }
    }
}
