//! The threads that do one member's I/O.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::{Host, Workers};

const THREADS: usize = 8;

pub(super) struct Queues {
    pub parallel: Workers,
    /// For bulk reads, one after another. In parallel they would make a disk seek.
    pub sequential: Workers,
    /// Held from before a sync of the catalog's pages until its outcome has been recorded.
    pub page_sync: Arc<Mutex<()>>,
}

impl Queues {
    pub fn new(host: &dyn Host) -> Arc<Self> {
        Arc::new(Self {
            parallel: Workers::new(host, "backend", THREADS),
            sequential: Workers::new(host, "backend-bulk", 1),
            page_sync: Arc::default(),
        })
    }

    pub fn watch_oldest_task(&self) -> Duration {
        self.parallel.watch_oldest_task().max(self.sequential.watch_oldest_task())
    }
}
