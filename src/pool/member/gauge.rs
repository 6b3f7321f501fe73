//! A member's free space as last measured, and what is about to be added to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::backend::Space;

#[derive(Clone, Default)]
pub(crate) struct Gauge {
    pub space: Space,
    /// Rises with each measurement, so that the latest one of a shared device can be found.
    pub number: u64,
    /// The size of the files that wait to be removed.
    pub freeing_bytes: u64,
    /// The greatest size that any measurement has shown.
    pub(super) largest_bytes: u64,
    /// Held from before a measurement until it is noted, so that they are noted in order and none
    /// sees half of a removal. Each attachment has its own, since a call may hang under it.
    pub(super) turn: Arc<Mutex<()>>,
}

impl Gauge {
    pub(super) fn reset(&mut self, space: Space) {
        self.turn = Arc::default();
        self.note(space);
    }

    pub(super) fn note(&mut self, space: Space) {
        static MEASUREMENTS: AtomicU64 = AtomicU64::new(0);
        (self.space, self.number) = (space, MEASUREMENTS.fetch_add(1, Relaxed));
        self.largest_bytes = self.largest_bytes.max(space.total_bytes);
    }
}
