//! When to make a checkpoint that only gives space back, or try one again that was costly. Pure.

use std::ops::Range;
use std::time::Duration;

/// How long a deletion is given to go on before its space is gone after.
const DELAY: Duration = Duration::from_secs(3);
/// Copying all rows is followed by a rest of this many times as long.
const REST: u32 = 4;
/// What could not be read is tried again this long after the rest, since a cable may be to blame.
const DAMAGE_LAPSES_AFTER: Duration = Duration::from_mins(10);

#[derive(Default)]
pub(super) struct ReclaimTimer {
    /// The uptime before which none is made.
    due_at: Option<Duration>,
    /// What was free at the last attempt, if no row has changed since.
    tried_with_bytes: Option<u64>,
}

impl ReclaimTimer {
    pub(super) fn note_change(&mut self) {
        self.tried_with_bytes = None;
    }

    pub(super) fn rest_after(&mut self, compaction: Range<Duration>) {
        self.due_at = self.due_at.max(Some(end_of_rest(compaction)));
    }

    /// Whether to try now. An attempt that did not help is repeated only with other rows or more
    /// room, so an idle pool stays idle.
    pub(super) fn begins(&mut self, is_wanted: bool, now: Duration, free_bytes: u64) -> bool {
        if !is_wanted || self.tried_with_bytes.is_some_and(|tried| free_bytes <= tried) {
            self.due_at.take_if(|at| *at <= now);
            return false;
        }
        let is_due = now >= *self.due_at.get_or_insert(now + DELAY);
        if is_due {
            *self = Self { due_at: Some(now + 3 * DELAY), tried_with_bytes: Some(free_bytes) };
        }
        is_due
    }
}

/// What decides whether the rows fit when they are written afresh.
#[derive(Clone, Copy)]
pub(super) struct Means {
    pub deletions: u64,
    pub free_bytes: u64,
}

/// A failure to write afresh.
#[derive(Clone, Copy)]
pub(super) struct Setback {
    means: Means,
    rests_until: Duration,
    met_damage: bool,
}

impl Setback {
    pub(super) fn new(means: Means, attempt: Range<Duration>, met_damage: bool) -> Self {
        Self { means, rests_until: end_of_rest(attempt), met_damage }
    }

    /// Whether to try again. For want of room, an idle pool never does.
    pub(super) fn is_past(self, means: Means, now: Duration) -> bool {
        let are_better =
            means.deletions != self.means.deletions || means.free_bytes > self.means.free_bytes;
        (are_better && now >= self.rests_until)
            || (self.met_damage && now >= self.rests_until + DAMAGE_LAPSES_AFTER)
    }
}

fn end_of_rest(work: Range<Duration>) -> Duration {
    work.end + (work.end - work.start) * REST
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attempt_is_repeated_only_with_other_rows_or_more_room() {
        let (mut reclaim_timer, mut minutes) =
            (ReclaimTimer::default(), (0..).map(Duration::from_mins));
        let mut attempts = |reclaim_timer: &mut ReclaimTimer, free_bytes| {
            minutes
                .by_ref()
                .take(9)
                .filter(|now| reclaim_timer.begins(true, *now, free_bytes))
                .count()
        };
        assert_eq!([5, 5, 4, 6].map(|bytes| attempts(&mut reclaim_timer, bytes)), [1, 0, 0, 1]);
        reclaim_timer.note_change();
        assert_eq!(attempts(&mut reclaim_timer, 0), 1);
    }

    #[test]
    fn writing_afresh_is_tried_again_only_after_a_rest_and_with_better_means() {
        let (means, at) = (Means { deletions: 5, free_bytes: 100 }, Duration::from_secs);
        let [setback, damage] = [false, true].map(|it| Setback::new(means, at(10)..at(20), it));
        assert!(!damage.is_past(means, at(60)) && damage.is_past(means, at(9999)));
        assert!(!setback.is_past(means, at(9999)));
        for better in [Means { deletions: 6, ..means }, Means { free_bytes: 101, ..means }] {
            assert!(!setback.is_past(better, at(59)) && setback.is_past(better, at(60)));
        }
    }
}
