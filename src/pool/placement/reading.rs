//! A member's free space as last measured, and what is about to be added to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::backend::Space;

#[derive(Clone, Copy, Default)]
pub(in crate::pool) struct Reading {
    pub(in crate::pool) space: Space,
    /// Rises with each measurement, so that the latest one of a shared device can be found.
    pub(in crate::pool) number: u64,
    /// The size of the files that wait to be removed.
    pub(in crate::pool) freeing_bytes: u64,
}

/// The member's lock guards it.
#[derive(Default)]
pub(in crate::pool) struct Gauge {
    pub(in crate::pool) reading: Reading,
    /// The greatest size that any reading has had.
    pub(in crate::pool) largest_bytes: u64,
    /// Held from before a measurement until it is noted, so that they are noted in order and none
    /// sees half of a removal. Each attachment has its own, since a call may hang under it.
    pub(in crate::pool) turn: Arc<Mutex<()>>,
}

impl Gauge {
    pub(in crate::pool) fn reset(&mut self, space: Space) {
        self.turn = Arc::default();
        self.note(space);
    }

    pub(in crate::pool) fn note(&mut self, space: Space) {
        static READINGS: AtomicU64 = AtomicU64::new(0);
        (self.reading.space, self.reading.number) = (space, READINGS.fetch_add(1, Relaxed));
        self.largest_bytes = self.largest_bytes.max(space.total_bytes);
    }
}
