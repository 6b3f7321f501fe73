//! Typed tables: how rows are encoded, read, and changed in transactions.

pub(super) mod encoding;
mod key;
mod layers;
mod rows;
mod versions;

pub(crate) use encoding::{MAX_COUNT, Table, count, declare_tables};
pub(crate) use key::Key;
pub(crate) use rows::{Rows, Source, Tables, Transaction, View};
pub(crate) use versions::{AsOf, Changed, RowKey, Version, Versions};
