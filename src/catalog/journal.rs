//! What one commit leaves for the next.

use super::log::Log;
use crate::backend::Pending;
use crate::pool::Fault;

pub(super) struct Journal {
    pub log: Log,
    /// Whether replaying from the labels would reach the end of `log` with all that is logged.
    pub is_anchored: bool,
    /// Whether something was logged in memory that no commit or checkpoint has made durable.
    pub is_behind: bool,
    /// A checkpoint that runs while commits go on.
    pub background: Option<Pending<Result<(), Fault>>>,
    /// The weight of the rows that a checkpoint has taken, until the labels are known to have moved.
    pub frozen_bytes: u64,
}

impl Journal {
    pub(super) fn new(nonce: u64) -> Self {
        Self {
            log: Log::new(nonce),
            is_anchored: false,
            is_behind: false,
            background: None,
            frozen_bytes: 0,
        }
    }
}
