//! Telling a member that keeps delaying writes from a member that had to spin up.

use std::time::Duration;

use crate::backend::{Backoff, RetryTimer};

/// A write is late if it takes this many times as long as is typical, plus the margin.
const LATE_FACTOR: u32 = 4;
const LATE_MARGIN: Duration = Duration::from_millis(100);
/// One write adds at most this to the delay, so a single late write never makes a member slow.
const MAX_DELAY_PER_WRITE: Duration = Duration::from_secs(1);
const TOLERATED_DELAY: Duration = Duration::from_millis(1500);
const DELAY_RESET_AFTER: Duration = Duration::from_secs(60);
/// How long a member counts as slow. That doubles if it soon is slow again.
const SLOW_FOR: Backoff = Backoff::exponential(Duration::from_mins(10), Duration::from_hours(24));
/// How long reads bypass a member after one of them had to wait.
const BYPASSED_FOR: Backoff = Backoff::fixed(Duration::from_secs(10));

#[derive(Default)]
pub(super) struct Latency {
    /// How long the member has recently delayed the others. Each write on time takes a quarter off.
    delay: Duration,
    last_late_write_at: Duration,
    slow_until: RetryTimer,
    bypassed_until: RetryTimer,
}

impl Latency {
    pub fn is_slow(&self, now: Duration) -> bool {
        !self.slow_until.is_due(now)
    }

    pub fn is_late(&self, now: Duration) -> bool {
        self.is_slow(now) || !self.bypassed_until.is_due(now)
    }

    pub fn record_late_read(&mut self, now: Duration) {
        self.bypassed_until.back_off(now, BYPASSED_FOR);
    }

    /// Returns whether this write makes the member slow. `typical` is what its peers took.
    pub fn record_write(&mut self, took: Duration, typical: Duration, now: Duration) -> bool {
        if took <= typical * LATE_FACTOR + LATE_MARGIN {
            self.delay = self.delay * 3 / 4;
            return false;
        }
        if now.saturating_sub(took) > self.last_late_write_at + DELAY_RESET_AFTER {
            self.delay = Duration::ZERO;
        }
        self.delay += (took - typical).min(MAX_DELAY_PER_WRITE);
        self.last_late_write_at = now;
        let becomes_slow = self.delay > TOLERATED_DELAY && !self.is_slow(now);
        if becomes_slow {
            self.slow_until.back_off(now, SLOW_FOR);
        }
        becomes_slow
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a member is slow after writes of `writes_ms`, where 10 ms is typical.
    fn is_slow(writes_ms: &[u64], pause: Duration) -> bool {
        let (mut latency, mut now) = (Latency::default(), Duration::ZERO);
        for took in writes_ms.iter().copied().map(Duration::from_millis) {
            now += pause + took;
            latency.record_write(took, Duration::from_millis(10), now);
        }
        latency.is_slow(now)
    }

    #[test]
    fn steady_slowness_counts_and_spinning_up_does_not() {
        assert!(is_slow(&[200; 10], Duration::ZERO) && is_slow(&[8000, 10, 8000], Duration::ZERO));
        assert!(!is_slow(&[100; 100], Duration::ZERO) && !is_slow(&[8000, 10, 10], Duration::ZERO));
        assert!(!is_slow(&[8000; 100], Duration::from_mins(20)));
    }
}
