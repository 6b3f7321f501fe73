//! The retention policy: which scheduled snapshots are kept. Nothing here does I/O.
//!
//! For each kind of period, the newest snapshot of each of the latest periods is kept. No snapshot
//! is taken of an unchanged tree, so a snapshot also covers the periods until its successor was
//! due, and ages only from then. If someone deletes all the files of a pool that was idle for a
//! year, its only snapshot is therefore still kept for the full time.

use std::collections::HashSet;
use std::time::SystemTime;

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::fs::Snapshot;

/// Hours, days, weeks, months and years. A *kind* is an index in that order.
const KINDS: usize = 5;

/// How many snapshots the pool takes and keeps automatically. With `daily` at 30, it keeps the
/// newest snapshot from each of the last 30 days. Periods are in UTC. The default keeps none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Schedule {
    /// How many hourly snapshots to keep.
    pub hourly: u32,
    /// How many daily snapshots to keep.
    pub daily: u32,
    /// How many weekly snapshots to keep. Weeks begin on Monday.
    pub weekly: u32,
    /// How many monthly snapshots to keep.
    pub monthly: u32,
    /// How many yearly snapshots to keep.
    pub yearly: u32,
}

/// Why a snapshot is no longer kept.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Expiry {
    /// Newer snapshots have taken its place in every kind.
    Displaced,
    /// Its periods have passed. This is the longest kind that it would otherwise be kept for.
    Aged { kind: usize },
}

impl Schedule {
    pub(crate) fn of_counts([hourly, daily, weekly, monthly, yearly]: [u32; KINDS]) -> Self {
        Self { hourly, daily, weekly, monthly, yearly }
    }

    pub(crate) fn counts(self) -> [u32; KINDS] {
        [self.hourly, self.daily, self.weekly, self.monthly, self.yearly]
    }

    /// The schedule in one sentence.
    pub(crate) fn describe(self) -> String {
        let Self { hourly, daily, weekly, monthly, yearly } = self;
        if self == Self::default() {
            return "No snapshots are scheduled.".into();
        }
        format!(
            "Keep {hourly} hourly, {daily} daily, {weekly} weekly, {monthly} monthly and {yearly} \
             yearly snapshots."
        )
    }

    /// Whether `now` is in another period than `last`, of any kind that is kept.
    pub(super) fn has_new_period(self, last: SystemTime, now: SystemTime) -> bool {
        let (last, now) = (periods(last), periods(now));
        (0..KINDS).any(|kind| self.counts()[kind] > 0 && last[kind] != now[kind])
    }

    /// The scheduled snapshots among `snapshots` that are no longer kept. Both lists are oldest
    /// first. Nothing expires while the schedule is switched off.
    ///
    /// The newest snapshot does not age unless its successor is overdue.
    pub(super) fn expired(
        self,
        mut snapshots: Vec<Snapshot>,
        overdue_since: Option<SystemTime>,
        now: SystemTime,
    ) -> Vec<(Snapshot, Expiry)> {
        snapshots.retain(|snapshot| snapshot.is_scheduled && self != Self::default());
        let (counts, now) = (self.counts(), periods(now));
        let mut filled_periods = [(); KINDS].map(|()| HashSet::new());
        let (mut successor, mut expired) = (overdue_since.map(periods), Vec::new());
        for snapshot in snapshots.into_iter().rev() {
            let own = periods(snapshot.created);
            let fills_a_period = |kind: &usize| {
                let filled = &mut filled_periods[*kind];
                filled.len() < counts[*kind] as usize && filled.insert(own[*kind])
            };
            let kinds: Vec<_> = (0..KINDS).filter(fills_a_period).collect();
            let has_aged = |&kind: &usize| {
                let last_period = successor.map(|next| own[kind].max(next[kind] - 1));
                last_period.is_some_and(|last| now[kind] - last >= i64::from(counts[kind]))
            };
            match kinds.last() {
                None => expired.push((snapshot, Expiry::Displaced)),
                Some(&kind) if kinds.iter().all(has_aged) => {
                    expired.push((snapshot, Expiry::Aged { kind }))
                }
                Some(_) => {}
            }
            successor = Some(own);
        }
        expired.reverse();
        expired
    }
}

/// Consecutive numbers for the hour, day, week, month and year of a time.
pub(super) fn periods(time: SystemTime) -> [i64; KINDS] {
    let time = Timestamp::try_from(time).unwrap_or_default();
    let (hour, date) = (time.as_second().div_euclid(3600), Offset::UTC.to_datetime(time));
    let (day, year) = (hour.div_euclid(24), i64::from(date.year()));
    // 1970 began on a Thursday.
    [hour, day, (day + 3).div_euclid(7), year * 12 + i64::from(date.month()), year]
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::fs::InodeId;

    const DAY: u64 = 24;
    /// The first hour of Monday, 5 January 2026.
    const START: u64 = 20_458 * DAY;

    fn at(hour: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_hours(hour)
    }

    fn taken_at(hour: u64) -> Snapshot {
        let (name, root) = (hour.to_string().into(), InodeId(hour));
        Snapshot { name, created: at(hour), is_scheduled: true, root }
    }

    /// The hours of the snapshots that are left once the tree has changed in each of `hours`.
    fn kept(counts: [u32; KINDS], hours: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let (schedule, mut snapshots) = (Schedule::of_counts(counts), Vec::<Snapshot>::new());
        for hour in hours {
            if snapshots.last().is_none_or(|last| schedule.has_new_period(last.created, at(hour))) {
                snapshots.push(taken_at(hour));
            }
            let expired = schedule.expired(snapshots.clone(), None, at(hour));
            snapshots.retain(|snapshot| expired.iter().all(|(other, _)| other != snapshot));
        }
        snapshots.iter().map(|snapshot| snapshot.root.0).collect()
    }

    /// The hours of those among the snapshots of `hours` that `--daily 3` no longer keeps.
    fn expired(hours: &[u64], overdue_since: Option<u64>, now: u64) -> Vec<u64> {
        let snapshots = hours.iter().copied().map(taken_at).collect();
        let schedule = Schedule::of_counts([0, 3, 0, 0, 0]);
        let expired = schedule.expired(snapshots, overdue_since.map(at), at(now));
        expired.iter().map(|(snapshot, _)| snapshot.root.0).collect()
    }

    #[test]
    fn the_last_of_each_period_is_kept() {
        let end = START + 37 * DAY + 5;
        let last_hour_of = |day: u64| START + day * DAY + 23;
        let (january, sunday) = (last_hour_of(26), last_hour_of(34));
        let expected = [january, sunday, last_hour_of(35), last_hour_of(36), end - 1, end];
        assert_eq!(kept([2, 3, 2, 2, 0], START..=end), expected);
        assert_eq!(kept([0, 2, 0, 0, 0], START..=end), [START + 36 * DAY, START + 37 * DAY]);
    }

    #[test]
    fn the_last_of_each_year_is_kept() {
        let day = |day: u64| START + day * DAY;
        let (end_of_2027, end_of_2028) = (day(360 + 365), day(360 + 365 + 366));
        let kept = kept([0, 1, 0, 0, 3], (0..=1200).map(day));
        assert_eq!(kept, [end_of_2027, end_of_2028, day(1200)]);
    }

    #[test]
    fn a_snapshot_ages_from_when_its_successor_was_due() {
        let (old, new) = (START, START + 100 * DAY);
        assert_eq!(expired(&[old], None, new), [0_u64; 0]);
        assert_eq!(expired(&[old, new], None, new + DAY), [0_u64; 0]);
        assert_eq!(expired(&[old, new], None, new + 2 * DAY), [old]);
        assert_eq!(expired(&[old, new], None, new + 1000 * DAY), [old]);
        assert_eq!(expired(&[old], Some(new), new + DAY), [0_u64; 0]);
        assert_eq!(expired(&[old], Some(new), new + 2 * DAY), [old]);
    }

    #[test]
    fn a_clock_that_jumps_back_costs_one_period_and_stops_nothing() {
        let days = || (0..5).map(|day| START + day * DAY);
        let mut expected: Vec<_> = days().skip(2).collect();
        expected.extend([0, START + 5 * DAY]);
        assert_eq!(kept([0, 5, 0, 0, 0], days().chain([0, START + 5 * DAY])), expected);
    }

    #[test]
    fn manual_snapshots_never_expire_and_none_does_while_the_schedule_is_off() {
        let snapshots = [(false, 0), (true, 1), (true, 2)]
            .map(|(is_scheduled, hour)| Snapshot { is_scheduled, ..taken_at(START + hour) });
        let expired =
            |schedule: Schedule| schedule.expired(snapshots.to_vec(), None, at(START + 9));
        let hourly = Schedule::of_counts([1, 0, 0, 0, 0]);
        assert_eq!(expired(hourly), [(snapshots[1].clone(), Expiry::Displaced)]);
        assert_eq!(expired(Schedule::default()), []);
    }
}
