//! An open pool, the calls that imports and snapshot commands make on it, and the offline tools
//! that open a pool themselves: `check`, `extract` and `repair`.
//!
//! Of those tools, only `repair` writes to the pool.

mod check;
mod damaged;
mod extract;
mod import;
mod open_pool;
mod repair;
mod snapshots;
mod spool;

pub(crate) use check::{CheckReport, check};
pub(crate) use extract::extract;
pub(crate) use import::{Digest, Digester, ReadBack, SpaceModel, WORKSPACE, read_back};
pub(crate) use open_pool::{Engine, Options};
pub(crate) use repair::Repair;
pub(crate) use snapshots::{ChangeKind, ListedSnapshot, PathChange, SnapshotAnswer, SnapshotCall};
pub(crate) use spool::Spool;
