//! The metadata tables, their intent log and their replicated storage.
//!
//! A change passes through layers in memory on its way to disk, and a read looks through them in
//! the same order:
//!
//! ```text
//! transaction --apply--> active --cut--> staged --log--> logged --freeze--> frozen --> redb
//! ```
//!
//! - `active` always holds whole transactions, so a cut yields a state that existed.
//! - Nothing leaves `staged` until the store has made the data that it points to durable.
//! - `logged` and `frozen` are in the intent log until a checkpoint has put them in redb and the
//!   labels point at the result.
//!
//! `tables` reads and changes rows, under the `gate`. `commit` makes them durable, through the `log` or a `checkpoint`.
//! The `database` is redb, and the `mirror` stores its pages on the `replicas`. `space` allocates the
//! disk space for all that beforehand.
//!
//! Lock order: the commit's journal, the resyncs, the tables' gate, the resizing of the reserve files,
//! the layers, and then the locks of the database and of the mirror.

mod anchor;
mod changes;
mod checkpoint;
mod commit;
#[cfg(test)]
mod corrupt;
#[cfg(test)]
mod cost_counter;
mod database;
mod facade;
mod files;
mod format_1;
mod gate;
pub(crate) mod log;
mod mirror;
mod replicas;
mod salvage;
mod space;
mod tables;

pub(crate) use anchor::read_log;
pub(crate) use commit::Commit;
#[cfg(test)]
pub(crate) use cost_counter::Work;
pub(crate) use facade::{Catalog, FEW_ROW_BYTES};
pub(crate) use gate::{Attempt, LockStats};
pub(crate) use salvage::Salvage;
pub(crate) use tables::declare_tables as tables;
pub(crate) use tables::{AsOf, Changed, RowKey, Version, Versions};
pub(crate) use tables::{Key, MAX_COUNT, Rows, Source, Table, Transaction, View, count};
