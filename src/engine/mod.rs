//! An open pool, what imports and the commands on snapshots ask of it, and the tools that open
//! one for themselves: `check`, `extract` and `repair`.
//!
//! Only `repair` writes to the pool.

mod check;
mod damaged;
mod extract;
mod import;
mod open_pool;
mod repair;
mod snapshots;
mod spool;

pub(crate) use check::{Audit, check};
pub(crate) use extract::extract;
pub(crate) use import::{Digest, Digester, ReadBack, SpaceReport, WORKSPACE, read_back};
pub(crate) use open_pool::{Engine, Options};
pub(crate) use repair::Repair;
pub(crate) use snapshots::{ChangeKind, ListedSnapshot, PathChange, SnapshotAnswer, SnapshotCall};
pub(crate) use spool::Spool;
