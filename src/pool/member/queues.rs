//! The threads that do one member's I/O.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::{Host, Workers};

const THREADS: usize = 8;

pub(in crate::pool) struct Queues {
    pub(in crate::pool) at_once: Workers,
    /// For bulk reads, one after another. Side by side they would send a disk's head to and fro.
    pub(in crate::pool) in_turn: Workers,
    /// Held from before a sync of the catalog's pages until its outcome has been recorded.
    pub(in crate::pool) page_sync: Arc<Mutex<()>>,
}

impl Queues {
    pub(in crate::pool) fn new(host: &dyn Host) -> Arc<Self> {
        Arc::new(Self {
            at_once: Workers::new(host, "backend", THREADS),
            in_turn: Workers::new(host, "backend-bulk", 1),
            page_sync: Arc::default(),
        })
    }

    pub(in crate::pool) fn watch_oldest_task(&self) -> Duration {
        self.at_once.watch_oldest_task().max(self.in_turn.watch_oldest_task())
    }
}
