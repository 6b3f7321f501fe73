//! Which events are mailed, and when. It does no I/O, and times are given since any fixed origin.
//!
//! A *topic* is one kind of event on one backend, or on the pool. Each topic causes at most one mail
//! a day, and keeps only its latest event and a count, which bounds both the mail and the memory.

use std::collections::HashMap;
use std::time::Duration;

use crate::backend::{Backoff, RetryTimer};
use crate::jobs::{Event, JobEnding, JobOutcome};

/// Failures that come together, as when a dock is unplugged, share one mail.
const GATHERING_PERIOD: Duration = Duration::from_secs(2);
const REPEAT_PERIOD: Duration = Duration::from_hours(24);
/// The delays after a mail that could not be sent. At boot the network may come up late.
const BACKOFF: Backoff = Backoff::exponential(Duration::from_secs(15), Duration::from_hours(1));

/// The name of an event, and the id of its backend.
type Topic = (&'static str, Option<String>);

/// The events of one topic that have not been mailed.
pub(super) struct Report {
    pub latest: Event,
    pub count: u64,
    first_at: Duration,
}

#[derive(Default)]
pub(super) struct Outbox {
    /// What a mail would say now, in the order of the latest events.
    pub reports: Vec<Report>,
    mailed_at: HashMap<Topic, Duration>,
    retry: RetryTimer,
}

impl Report {
    /// A backend's return causes no mail. It goes along with the next one.
    pub fn is_failure(&self) -> bool {
        !matches!(self.latest, Event::BackendBack { .. })
    }
}

impl Outbox {
    pub fn add(&mut self, event: &Event, now: Duration) {
        if let Event::JobEnded(JobOutcome {
            ending: JobEnding::Done | JobEnding::Cancelled, ..
        }) = event
        {
            return;
        }
        let position = self.reports.iter().position(|report| topic(&report.latest) == topic(event));
        let earlier = position.map(|index| self.reports.remove(index));
        let (count, first_at) = earlier.map_or((0, now), |report| (report.count, report.first_at));
        self.reports.push(Report { latest: event.clone(), count: count + 1, first_at });
    }

    /// `None` if no failure is waiting to be mailed.
    pub fn delay_until_next_mail(&self, now: Duration) -> Option<Duration> {
        let due =
            |report: &Report| self.quiet_until(report).max(report.first_at + GATHERING_PERIOD);
        let first = self.reports.iter().filter(|report| report.is_failure()).map(due).min()?;
        Some(first.saturating_sub(now).max(self.retry.remaining(now)))
    }

    /// Whether a failure is waiting whose topic has not been mailed recently.
    pub fn has_new_failure(&self, now: Duration) -> bool {
        self.reports.iter().any(|report| report.is_failure() && self.quiet_until(report) <= now)
    }

    pub fn note_sent(&mut self, now: Duration) {
        self.mailed_at.extend(self.reports.drain(..).map(|report| (topic(&report.latest), now)));
        self.retry = RetryTimer::default();
    }

    pub fn note_failure(&mut self, now: Duration) {
        self.retry.back_off(now, BACKOFF);
    }

    fn quiet_until(&self, report: &Report) -> Duration {
        let mailed_at = self.mailed_at.get(&topic(&report.latest));
        mailed_at.map_or(Duration::ZERO, |time| *time + REPEAT_PERIOD)
    }
}

fn topic(event: &Event) -> Topic {
    (event.name(), event.backend().map(|(id, _)| id.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::shown;

    fn lost(id: &str) -> Event {
        Event::BackendLost { id: id.into(), path: shown(id), reason: String::new() }
    }

    fn back(id: &str) -> Event {
        Event::BackendBack { id: id.into(), path: shown(id) }
    }

    /// Sends a mail if one is due, and returns the count of each of its reports.
    fn send_if_due(outbox: &mut Outbox, now: Duration) -> Option<Vec<u64>> {
        outbox.delay_until_next_mail(now).filter(Duration::is_zero)?;
        let counts = outbox.reports.iter().map(|report| report.count).collect();
        outbox.note_sent(now);
        Some(counts)
    }

    #[test]
    fn a_backend_that_flaps_for_a_week_causes_a_mail_a_day_and_delays_no_other_failure() {
        let (mut outbox, mut now, mut mails) = (Outbox::default(), Duration::ZERO, Vec::new());
        for _ in 0..7 * 24 * 60 {
            outbox.add(&lost("a"), now);
            outbox.add(&back("a"), now);
            now += Duration::from_secs(60);
            mails.extend(send_if_due(&mut outbox, now));
        }
        assert_eq!(
            (mails.len(), &mails[0][..], &mails[6][..]),
            (7, &[1, 1][..], &[1440, 1440][..])
        );
        outbox.add(&lost("b"), now);
        assert_eq!(send_if_due(&mut outbox, now + GATHERING_PERIOD), Some(vec![1439, 1439, 1]));
    }

    #[test]
    fn a_mail_that_fails_is_tried_again_ever_less_often() {
        let (mut outbox, mut now, mut waits) = (Outbox::default(), Duration::ZERO, Vec::new());
        outbox.add(&back("a"), now);
        assert_eq!(outbox.delay_until_next_mail(now), None);
        outbox.add(&lost("a"), now);
        for _ in 0..10 {
            now += outbox.delay_until_next_mail(now).unwrap();
            outbox.note_failure(now);
            waits.push(outbox.delay_until_next_mail(now).unwrap().as_secs());
        }
        assert_eq!(waits, [15, 30, 60, 120, 240, 480, 960, 1920, 3600, 3600]);
    }

    #[test]
    fn an_event_that_repeats_just_after_its_mail_is_kept_for_the_next_day() {
        let (mut outbox, now) = (Outbox::default(), Duration::ZERO);
        outbox.add(&lost("a"), now);
        outbox.note_sent(now);
        outbox.add(&lost("a"), now);
        assert!(!outbox.has_new_failure(now));
        assert_eq!(send_if_due(&mut outbox, now + REPEAT_PERIOD), Some(vec![1]));
    }
}
