//! What stays the same for as long as a pool is open.

use std::sync::Arc;

use super::{Access, PoolId, WriterId};
use crate::backend::{Backend, Host};

#[derive(Clone)]
pub(crate) struct Context {
    pub pool: PoolId,
    pub host: Arc<dyn Host>,
    pub access: Access,
    pub read_log: ReadLog,
}

/// Reads a backend's intent log from an anchor on, which only the catalog knows how to do.
pub(crate) type ReadLog = fn(&dyn Backend, &[u8]) -> LogRange;

/// The sequence numbers of the records that one backend's log holds from an anchor on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LogRange {
    pub writer: WriterId,
    pub start: u64,
    pub end: u64,
}
