//! A time for which something is avoided, and that doubles if it soon has to be again. Pure.

use std::time::Duration;

#[derive(Clone, Copy, Default)]
pub(crate) struct Spell {
    length: Duration,
    until: Duration,
}

impl Spell {
    /// Begins at the uptime `now`, with a length within these bounds.
    pub(crate) fn begin(&mut self, now: Duration, (shortest, longest): (Duration, Duration)) {
        let is_relapse = now < self.until + self.length;
        self.length = (self.length * 2 * is_relapse.into()).clamp(shortest, longest);
        self.until = now + self.length;
    }

    pub(crate) fn lasts_at(self, now: Duration) -> bool {
        now < self.until
    }
}
