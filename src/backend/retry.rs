//! The timer that says when something that has failed is tried again.

use std::time::Duration;

/// A failure counts as a repetition for this long after the timer is due, since an attempt takes time
/// too. That is never less than the last delay, nor more than the longest.
const MEMORY: Duration = Duration::from_mins(10);

/// The delays between attempts. They double from the shortest to the longest.
#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    shortest: Duration,
    longest: Duration,
}

impl Backoff {
    pub(crate) const fn exponential(shortest: Duration, longest: Duration) -> Self {
        Self { shortest, longest }
    }

    pub(crate) const fn fixed(delay: Duration) -> Self {
        Self::exponential(delay, delay)
    }
}

/// Times are uptimes, as [`Host::uptime`](super::Host::uptime) gives them. A new timer is due.
#[derive(Clone, Copy, Default)]
pub(crate) struct RetryTimer {
    delay: Duration,
    due_at: Duration,
}

impl RetryTimer {
    /// Delays the next attempt after a failure at `now`. The delay doubles, unless the timer has
    /// been due for so long that this failure is unrelated to the last.
    pub(crate) fn back_off(&mut self, now: Duration, backoff: Backoff) {
        let has_failed_again = now < self.due_at + self.delay.max(backoff.longest.min(MEMORY));
        let delay = if has_failed_again { 2 * self.delay } else { Duration::ZERO };
        self.delay = delay.clamp(backoff.shortest, backoff.longest);
        self.due_at = now + self.delay;
    }

    pub(crate) fn is_due(self, now: Duration) -> bool {
        now >= self.due_at
    }

    /// How long it is from `now` until the next attempt.
    pub(crate) fn remaining(self, now: Duration) -> Duration {
        self.due_at.saturating_sub(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_while_failures_follow_each_other() {
        let seconds = Duration::from_secs;
        let (mut timer, backoff) =
            (RetryTimer::default(), Backoff::exponential(seconds(2), seconds(8)));
        assert!(timer.is_due(Duration::ZERO));
        let delays = [0, 7, 11, 19, 35].map(|failed_at| {
            timer.back_off(seconds(failed_at), backoff);
            timer.delay.as_secs()
        });
        assert_eq!(delays, [2, 4, 8, 8, 2]);
        assert!(!timer.is_due(seconds(36)) && timer.is_due(seconds(37)));
    }
}
