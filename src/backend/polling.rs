//! Polling for an event, where that is quicker than sleeping and being woken.

use std::cell::Cell;
use std::thread;
use std::time::{Duration, Instant};

/// Waking a thread takes about as long as an SSD needs for a read. So a caller that needs low latency,
/// and expects an event within this time, polls for it that long before it sleeps.
pub(crate) const BRIEF: Duration = Duration::from_micros(150);
/// A thread that loses its processor for this long has had to share it with a busy program. It would have
/// preempted that program if it had slept instead, so it does not poll for the `PAUSE`.
const DISPLACED: Duration = Duration::from_millis(1);
const PAUSE: Duration = Duration::from_millis(100);

thread_local! {
    static PAUSED_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Returns once `has_happened` or after `limit`. Other threads go first meanwhile.
pub(crate) fn poll(limit: Duration, mut has_happened: impl FnMut() -> bool) {
    let began = Instant::now();
    if PAUSED_UNTIL.get().is_some_and(|end| began < end) {
        return;
    }
    let mut waited = Duration::ZERO;
    while waited < limit && !has_happened() {
        thread::yield_now();
        waited = began.elapsed();
    }
    if waited > DISPLACED {
        PAUSED_UNTIL.set(Some(began + waited + PAUSE));
    }
}
