//! When to compact the catalog, which reads all its rows and so must not be tried often. No I/O.

use std::ops::Range;
use std::time::Duration;

use crate::backend::{Backoff, RetryTimer};

/// How long a deletion is given to go on before a compaction frees its space.
const DELAY: Duration = Duration::from_secs(3);
/// A compaction is followed by a pause of this many times its own length.
const PAUSE_FACTOR: u32 = 4;

#[derive(Default)]
pub(super) struct CompactionSchedule {
    /// Keeps one compaction apart from the next.
    retry: RetryTimer,
    /// Since when a compaction has been worthwhile.
    worthwhile_since: Option<Duration>,
    /// The free space at the last attempt, if no row has changed since.
    tried_with_bytes: Option<u64>,
}

impl CompactionSchedule {
    pub(super) fn note_change(&mut self) {
        self.tried_with_bytes = None;
    }

    /// Notes a compaction that ran between these uptimes, and left `free_bytes`.
    pub(super) fn note_attempt(&mut self, attempt: Range<Duration>, free_bytes: u64) {
        self.retry
            .back_off(attempt.end, Backoff::fixed((attempt.end - attempt.start) * PAUSE_FACTOR));
        self.tried_with_bytes = Some(free_bytes);
    }

    /// An attempt is repeated only with other rows or more free space, so that an idle pool stays idle.
    pub(super) fn allows(&self, now: Duration, free_bytes: u64) -> bool {
        self.retry.is_due(now) && self.tried_with_bytes.is_none_or(|tried| free_bytes > tried)
    }

    /// Whether to start a compaction that would only free space.
    pub(super) fn begins(&mut self, is_worthwhile: bool, now: Duration, free_bytes: u64) -> bool {
        if !is_worthwhile || !self.allows(now, free_bytes) {
            self.worthwhile_since = None;
            return false;
        }
        let is_due = now >= *self.worthwhile_since.get_or_insert(now) + DELAY;
        if is_due {
            (self.worthwhile_since, self.tried_with_bytes) = (None, Some(free_bytes));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attempt_is_repeated_only_with_other_rows_or_more_free_space() {
        let mut minutes = (0..).map(Duration::from_mins);
        let mut attempts = |schedule: &mut CompactionSchedule, free_bytes| {
            minutes.by_ref().take(9).filter(|now| schedule.begins(true, *now, free_bytes)).count()
        };
        let mut schedule = CompactionSchedule::default();
        assert_eq!([5, 5, 4, 6].map(|bytes| attempts(&mut schedule, bytes)), [1, 0, 0, 1]);
        schedule.note_change();
        assert_eq!(attempts(&mut schedule, 0), 1);
    }

    #[test]
    fn a_compaction_is_repeated_only_after_a_pause() {
        let (mut schedule, at) = (CompactionSchedule::default(), Duration::from_secs);
        schedule.note_attempt(at(10)..at(20), 100);
        assert!(!schedule.allows(at(9999), 100));
        assert!(!schedule.allows(at(59), 101) && schedule.allows(at(60), 101));
    }
}
