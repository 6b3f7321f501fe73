//! The metadata tables, their intent log and their mirrored storage.
//!
//! A change passes through layers in memory on its way to disk, and a read looks through them in
//! the same order:
//!
//! ```text
//! transaction --apply--> active --cut--> staged --log--> logged --freeze--> frozen --> redb
//! ```
//!
//! - `active` always holds whole transactions, so a cut is a state that existed.
//! - Nothing leaves `staged` until the store has made the data it points to durable.
//! - `logged` and `frozen` are in the intent log until a checkpoint has put them in redb and the
//!   labels point at the result. If the disks are too full for that, it puts them in an overflow
//!   file, and they stay `frozen`.

mod add_replica;
mod anchor;
mod changes;
mod checkpoint;
mod commit;
#[cfg(test)]
mod corrupt;
mod database;
mod history;
mod journal;
mod key;
mod layers;
pub(crate) mod log;
mod maintenance;
mod mirror;
mod overflow;
mod reclaim_timer;
mod replicas;
mod rows;
mod salvage;
mod space;
mod verify;
mod weight;
#[cfg(test)]
mod work;

pub(crate) use anchor::read_log;
pub(crate) use commit::Commit;
pub(crate) use history::{AsOf, Changed, RowKey, Version, Versions};
pub(crate) use key::Key;
pub(crate) use layers::Catalog;
pub(crate) use rows::{MAX_COUNT, Rows, Source, Table, Transaction, View, count};
pub(crate) use salvage::Salvage;
pub(crate) use space::Demand;
#[cfg(test)]
pub(crate) use work::Work;
