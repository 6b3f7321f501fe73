//! Typed tables: how rows are encoded, read, and changed in transactions.

#[cfg(test)]
pub(super) mod cost_counter;
pub(super) mod encoding;
mod key;
mod layers;
mod rows;
mod versions;

#[cfg(test)]
pub(crate) use cost_counter::Work;
pub(crate) use encoding::{MAX_COUNT, Table, count, declare_tables};
pub(crate) use key::Key;
pub(crate) use rows::{Rows, Source, Tables, Transaction, View};
pub(crate) use versions::{AsOf, Changed, RowKey, Version, Versions};
