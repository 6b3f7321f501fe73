//! Time as deadlines count it: only while this process runs.
//!
//! A process that was stopped, frozen or swapped out finds on waking that every deadline has passed,
//! though its disks were never asked. So a long step of the system's clock counts as a short one.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A thread that waits for a deadline reads the clock at least this often.
pub(super) const TICK: Duration = Duration::from_millis(100);
const LONGEST_STEP: Duration = TICK.saturating_mul(2);

/// How long the process has been seen to run. This falls behind while no thread reads it.
pub(super) fn running_time() -> Duration {
    static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
    static CLOCK: Clock = Clock::new();
    CLOCK.read(STARTED.elapsed())
}

struct Clock {
    read_at_ns: AtomicU64,
    counted_ns: AtomicU64,
}

impl Clock {
    const fn new() -> Self {
        Self { read_at_ns: AtomicU64::new(0), counted_ns: AtomicU64::new(0) }
    }

    fn read(&self, now: Duration) -> Duration {
        let now_ns = now.as_nanos() as u64;
        let step_ns = now_ns.saturating_sub(self.read_at_ns.fetch_max(now_ns, Relaxed));
        let step_ns = step_ns.min(LONGEST_STEP.as_nanos() as u64);
        Duration::from_nanos(self.counted_ns.fetch_add(step_ns, Relaxed) + step_ns)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_count_in_full_and_a_pause_hardly_at_all() {
        let clock = Clock::new();
        let ticked = (1..=30).map(|tick| clock.read(tick * TICK)).last();
        assert_eq!(ticked, Some(30 * TICK));
        assert_eq!(clock.read(Duration::from_secs(3600)), 30 * TICK + LONGEST_STEP);
    }
}
