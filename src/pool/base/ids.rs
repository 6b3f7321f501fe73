//! The names of pools, backends and writers, and the stamps that order states.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Names a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PoolId(pub(crate) u64);

/// Names a backend within its pool, wherever it is mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct MemberId(#[serde(with = "postcard::fixint::le")] pub(crate) u64);

/// Names one opening of a pool for writing. Being random, it differs between a pool and its copy
/// where every counter is the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct WriterId(#[serde(with = "postcard::fixint::le")] pub(crate) u64);

/// Orders the states of one history. It says nothing of whether two states are of one history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::pool) struct Stamp {
    pub(in crate::pool) epoch: u64,
    pub(in crate::pool) sequence: u64,
}

impl fmt::Display for PoolId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}
