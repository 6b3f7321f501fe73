//! The state that the runner publishes for `status`, which must not wait for a step to end.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU32;
use std::time::Duration;

use super::event::Event;
use super::status::{JobEnding, JobOutcome, JobStatus};
use crate::backend::{Backoff, PhysicalDisk, RawPath, RetryTimer};
use crate::fs::Sharing;
use crate::jobs::kinds::JobKind;
use crate::jobs::repair::InventorySummary;
use crate::jobs::rows::{Controls, HistoryEntry};
use crate::pool::{self, Member, MemberId, Pool, RecheckReason};
use crate::store::Group;

const KEPT_OUTCOMES: usize = 16;
/// Events may never be collected, so only the latest are kept.
const KEPT_EVENTS: usize = 256;
/// The history mentions a backend's errors at most once a day. The error counts show the rest.
const ERROR_HISTORY_BACKOFF: Backoff = Backoff::fixed(Duration::from_hours(24));

/// Its lock is never held across I/O.
#[derive(Default)]
pub(crate) struct SharedStatus {
    pub controls: Controls,
    pub jobs: Vec<JobStatus>,
    pub finished_jobs: VecDeque<JobOutcome>,
    /// The fewest parities that the pool had before any of its jobs.
    pub former_parity: Option<usize>,
    /// This and `sharing` are the latest values that could be read.
    pub groups: Vec<Group>,
    pub sharing: Sharing,
    pub damaged_files: Vec<RawPath>,
    /// Members that have returned, and that the runner has not seen yet.
    pub returned: BTreeSet<MemberId>,
    /// Members for which the runner has a catch-up job.
    pub catching_up: BTreeSet<MemberId>,
    /// Reasons to scan members, which the runner has not seen yet.
    pub scan_reasons: BTreeSet<(MemberId, RecheckReason)>,
    pub inventory: InventorySummary,
    pub events: VecDeque<Event>,
    pub has_announced_takeover: bool,
    /// The entries of the history that are not yet in the catalog, oldest first.
    pub unstored_history: VecDeque<HistoryEntry>,
    /// When the history may next mention the errors of each backend, by its id.
    pub error_history_timers: BTreeMap<String, RetryTimer>,
    pub former_disks: BTreeMap<MemberId, Vec<PhysicalDisk>>,
    pub scrub_every_days: Option<NonZeroU32>,
    pub next_scrub: Option<u64>,
}

impl SharedStatus {
    /// Collects the events of the members of `pool`.
    pub fn listen(&mut self, pool: &Pool) {
        for member in pool.members() {
            self.scan_reasons
                .extend(member.take_recheck_reason().map(|reason| (member.id(), reason)));
        }
        for event in pool.take_events() {
            let event = match event {
                pool::Event::Lost { member, path, reason } => {
                    Event::BackendLost { id: member.to_string(), path: RawPath(path), reason }
                }
                pool::Event::Back { member, path } => {
                    self.returned.extend((!pool.is_read_only()).then_some(member));
                    Event::BackendBack { id: member.to_string(), path: RawPath(path) }
                }
                pool::Event::Errors { member, path } => {
                    Event::Errors { id: member.to_string(), path: RawPath(path) }
                }
            };
            self.announce(pool, event);
        }
        if pool.is_taken_over() && !std::mem::replace(&mut self.has_announced_takeover, true) {
            self.announce(pool, Event::TakenOver);
        }
    }

    /// Whether `member` may have lost columns that the inventory has not recorded.
    pub fn is_unverified(&self, member: &Member) -> bool {
        let (id, InventorySummary { returned, overflowed, .. }) = (member.id(), &self.inventory);
        member.is_restored()
            || returned.contains(&id)
            || overflowed.contains(&id)
            || self.scan_reasons.contains(&(id, RecheckReason::Returned))
    }

    /// Queues `event` for whoever has the pool open, and for the history.
    pub fn announce(&mut self, pool: &Pool, event: Event) {
        if self.belongs_in_history(&event, pool.host().uptime()) {
            self.record(HistoryEntry::new(pool, event.name(), &event));
        }
        push_bounded(&mut self.events, event, KEPT_EVENTS);
    }

    /// Adds `entry` to the history. The runner stores it at its next step.
    pub fn record(&mut self, entry: HistoryEntry) {
        push_bounded(&mut self.unstored_history, entry, KEPT_EVENTS);
    }

    fn belongs_in_history(&mut self, event: &Event, now: Duration) -> bool {
        match event {
            Event::Errors { id, .. } => {
                let timer = self.error_history_timers.entry(id.clone()).or_default();
                let is_due = timer.is_due(now);
                if is_due {
                    timer.back_off(now, ERROR_HISTORY_BACKOFF);
                }
                is_due
            }
            // The history already has the command that deleted the snapshot.
            Event::JobEnded(JobOutcome { kind: JobKind::DeleteSnapshot, ending, .. }) => {
                *ending != JobEnding::Done
            }
            _ => true,
        }
    }

    /// Adds a job to the finished jobs.
    pub fn job_ended(&mut self, pool: &Pool, outcome: JobOutcome) {
        if outcome.kind == JobKind::CatchUp {
            self.catching_up.clear();
        }
        push_bounded(&mut self.finished_jobs, outcome.clone(), KEPT_OUTCOMES);
        self.announce(pool, Event::JobEnded(outcome));
    }
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T, most: usize) {
    if queue.len() == most {
        queue.pop_front();
    }
    queue.push_back(item);
}
