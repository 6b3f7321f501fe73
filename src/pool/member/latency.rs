//! Telling a member that keeps holding up writes from one that had to spin up. Pure.

use std::time::Duration;

use crate::backend::{Backoff, RetryTimer};

/// A write is late if it takes this many times as long as the others', and this much more.
const LATE: (u32, Duration) = (4, Duration::from_millis(100));
/// One write counts for no more than this, however late it is, and so is never enough.
const MOST_PER_WRITE: Duration = Duration::from_secs(1);
const TOLERATED: Duration = Duration::from_millis(1500);
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);
/// How long a member counts as slow. That doubles if it soon is again.
const SLOW_FOR: Backoff = Backoff::exponential(Duration::from_mins(10), Duration::from_hours(24));

#[derive(Default)]
pub(in crate::pool) struct Lag {
    /// How long it has lately kept the others waiting. Each write on time takes a quarter off.
    score: Duration,
    last_late_at: Duration,
    retry: RetryTimer,
}

impl Lag {
    pub(in crate::pool) fn is_slow(&self, now: Duration) -> bool {
        !self.retry.is_due(now)
    }

    /// Notes a write that `took` so long beside the `usual`, and says whether that begins a spell.
    pub(in crate::pool) fn note(&mut self, took: Duration, usual: Duration, now: Duration) -> bool {
        if took <= usual * LATE.0 + LATE.1 {
            self.score = self.score * 3 / 4;
            return false;
        }
        if now.saturating_sub(took) > self.last_late_at + FORGIVEN_AFTER {
            self.score = Duration::ZERO;
        }
        (self.score, self.last_late_at) = (self.score + (took - usual).min(MOST_PER_WRITE), now);
        let begins = self.score > TOLERATED && !self.is_slow(now);
        if begins {
            self.retry.back_off(now, SLOW_FOR);
        }
        begins
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it lags after writes that take so many milliseconds, beside 10, and are `apart`.
    fn lags(writes: &[u64], apart: Duration) -> bool {
        let (mut lag, mut now) = (Lag::default(), Duration::ZERO);
        for took in writes.iter().copied().map(Duration::from_millis) {
            now += apart + took;
            lag.note(took, Duration::from_millis(10), now);
        }
        lag.is_slow(now)
    }

    #[test]
    fn steady_slowness_counts_and_spinning_up_does_not() {
        assert!(lags(&[200; 10], Duration::ZERO) && lags(&[8000, 10, 8000], Duration::ZERO));
        assert!(!lags(&[100; 100], Duration::ZERO) && !lags(&[8000, 10, 10], Duration::ZERO));
        assert!(!lags(&[8000; 100], Duration::from_mins(20)));
    }
}
