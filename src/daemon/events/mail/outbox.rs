//! Which events are mailed, and when. Pure.
//!
//! A *topic* is one kind of event on one backend, or on the pool. Each topic causes at most one mail
//! a day, and keeps only its latest event and a count, which bounds both the mail and the memory.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::jobs::{Ending, Event, Outcome};

/// Failures that come together, as when a dock is unplugged, share one mail.
const GATHERING_PERIOD: Duration = Duration::from_secs(2);
const REPEAT_PERIOD: Duration = Duration::from_hours(24);
/// The wait after a mail that could not be sent doubles between these. At boot the network may be late.
const FIRST_RETRY: Duration = Duration::from_secs(15);
const LONGEST_RETRY: Duration = Duration::from_hours(1);

/// The name of an event, and the id of its backend.
type Topic = (&'static str, Option<String>);

/// The events of one topic that have not been mailed.
#[derive(Clone)]
pub(super) struct Report {
    pub latest: Event,
    pub count: u64,
    first_at: Instant,
}

#[derive(Default)]
pub(super) struct Outbox {
    /// In the order of their latest events.
    reports: Vec<Report>,
    mailed_at: HashMap<Topic, Instant>,
    /// When to try again after a failure, and how long that wait is.
    retry: Option<(Instant, Duration)>,
}

impl Report {
    /// A backend's return causes no mail. It goes along with the next one.
    pub fn is_failure(&self) -> bool {
        !matches!(self.latest, Event::BackendBack { .. })
    }
}

impl Outbox {
    pub fn add(&mut self, event: &Event, now: Instant) {
        if let Event::JobEnded(Outcome { ending: Ending::Done | Ending::Cancelled, .. }) = event {
            return;
        }
        let earlier = self.position_of(event).map(|index| self.reports.remove(index));
        let (count, first_at) = earlier.map_or((0, now), |it| (it.count, it.first_at));
        self.reports.push(Report { latest: event.clone(), count: count + 1, first_at });
    }

    /// When the next mail is due, if any is.
    pub fn next_mail(&self) -> Option<Instant> {
        let due = |report: &Report| {
            self.quiet_until(report).max(Some(report.first_at + GATHERING_PERIOD))
        };
        let first = self.reports.iter().filter(|it| it.is_failure()).filter_map(due).min()?;
        Some(first).max(self.retry.map(|(at, _)| at))
    }

    /// Whether any failure is waiting whose topic has not been mailed lately.
    pub fn has_news(&self, now: Instant) -> bool {
        self.reports.iter().any(|it| it.is_failure() && self.quiet_until(it) <= Some(now))
    }

    /// What a mail would say now.
    pub fn reports(&self) -> Vec<Report> {
        self.reports.clone()
    }

    /// Forgets the events in `sent`, and keeps those that have come since.
    pub fn note_sent(&mut self, sent: &[Report], now: Instant) {
        for report in sent {
            self.mailed_at.insert(topic(&report.latest), now);
            if let Some(index) = self.position_of(&report.latest) {
                self.reports[index].count -= report.count;
            }
        }
        self.reports.retain(|report| report.count > 0);
        self.retry = None;
    }

    pub fn note_failure(&mut self, now: Instant) {
        let wait = self.retry.map_or(FIRST_RETRY, |(_, wait)| (wait * 2).min(LONGEST_RETRY));
        self.retry = Some((now + wait, wait));
    }

    fn position_of(&self, event: &Event) -> Option<usize> {
        let wanted = topic(event);
        self.reports.iter().position(|report| topic(&report.latest) == wanted)
    }

    fn quiet_until(&self, report: &Report) -> Option<Instant> {
        self.mailed_at.get(&topic(&report.latest)).map(|then| *then + REPEAT_PERIOD)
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
    fn send_if_due(outbox: &mut Outbox, now: Instant) -> Option<Vec<u64>> {
        let reports = outbox.next_mail().filter(|due| *due <= now).map(|_| outbox.reports())?;
        outbox.note_sent(&reports, now);
        Some(reports.iter().map(|report| report.count).collect())
    }

    #[test]
    fn a_backend_that_flaps_for_a_week_causes_a_mail_a_day_and_delays_no_other_failure() {
        let (mut outbox, mut now, mut mails) = (Outbox::default(), Instant::now(), Vec::new());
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
        let (mut outbox, mut waits) = (Outbox::default(), Vec::new());
        outbox.add(&back("a"), Instant::now());
        assert_eq!(outbox.next_mail(), None);
        outbox.add(&lost("a"), Instant::now());
        for _ in 0..10 {
            let due = outbox.next_mail().unwrap();
            outbox.note_failure(due);
            waits.push((outbox.next_mail().unwrap() - due).as_secs());
        }
        assert_eq!(waits, [15, 30, 60, 120, 240, 480, 960, 1920, 3600, 3600]);
    }

    #[test]
    fn an_event_that_comes_while_a_mail_is_being_sent_is_kept() {
        let (mut outbox, now) = (Outbox::default(), Instant::now());
        outbox.add(&lost("a"), now);
        let sending = outbox.reports();
        outbox.add(&lost("a"), now);
        outbox.note_sent(&sending, now);
        assert!(!outbox.has_news(now));
        assert_eq!(send_if_due(&mut outbox, now + REPEAT_PERIOD), Some(vec![1]));
    }
}
