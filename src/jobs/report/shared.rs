//! What the runner shows to `status`, which must not wait for a step to end.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU32;
use std::time::Duration;

use super::event::Event;
use super::status::{Ending, JobStatus, Outcome};
use crate::backend::{PhysicalDisk, RawPath};
use crate::fs::Sharing;
use crate::jobs::kinds::JobKind;
use crate::jobs::repair::Shortages;
use crate::jobs::rows::{Controls, HistoryEntry};
use crate::pool::{self, Doubt, Member, MemberId, Pool};
use crate::store::Group;

const KEPT_OUTCOMES: usize = 16;
/// Nobody need collect events, so only the latest are kept.
const KEPT_EVENTS: usize = 256;
/// The history mentions a backend's errors once in this time. Its counts show the rest.
const ERROR_HISTORY_PERIOD: Duration = Duration::from_hours(24);

/// Its lock is never held across I/O.
#[derive(Default)]
pub(crate) struct SharedStatus {
    pub controls: Controls,
    pub jobs: Vec<JobStatus>,
    pub finished_jobs: VecDeque<Outcome>,
    /// The fewest parities that the pool had before any of its jobs.
    pub former_parity: Option<usize>,
    /// The latest that could be read, as is the next.
    pub groups: Vec<Group>,
    pub sharing: Sharing,
    pub damaged_files: Vec<RawPath>,
    /// Members that have returned, of which the runner has yet to hear.
    pub returned: BTreeSet<MemberId>,
    /// Members for which the runner has a catch-up job.
    pub catching_up: BTreeSet<MemberId>,
    /// Reasons to look through members, of which the runner has yet to hear.
    pub doubts: BTreeSet<(MemberId, Doubt)>,
    pub shortages: Shortages,
    pub events: VecDeque<Event>,
    pub has_announced_takeover: bool,
    /// The entries of the history that are not yet in the catalog, oldest first.
    pub unstored_history: VecDeque<HistoryEntry>,
    /// The uptime at which the history last mentioned the errors of each backend, by its id.
    pub errors_recorded_at: BTreeMap<String, Duration>,
    pub former_disks: BTreeMap<MemberId, Vec<PhysicalDisk>>,
    pub scrub_every_days: Option<NonZeroU32>,
    pub next_scrub: Option<u64>,
}

impl SharedStatus {
    /// Takes in what has happened to the members of `pool`.
    pub fn listen(&mut self, pool: &Pool) {
        let members = pool.members();
        self.doubts.extend(members.iter().filter_map(|it| Some((it.id(), it.take_doubt()?))));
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

    /// Whether `member` may lack anything, as far as is known yet.
    pub fn is_unverified(&self, member: &Member) -> bool {
        let (id, Shortages { returned, overflowed, .. }) = (member.id(), &self.shortages);
        member.is_restored()
            || returned.contains(&id)
            || overflowed.contains(&id)
            || self.doubts.contains(&(id, Doubt::Returned))
    }

    /// Passes `event` on to whoever has the pool open, and to the history.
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
                let last = self.errors_recorded_at.get(id);
                let is_due = last.is_none_or(|then| now >= *then + ERROR_HISTORY_PERIOD);
                if is_due {
                    self.errors_recorded_at.insert(id.clone(), now);
                }
                is_due
            }
            // The command that deleted the snapshot is there already.
            Event::JobEnded(Outcome { kind: JobKind::DeleteSnapshot, ending, .. }) => {
                *ending != Ending::Done
            }
            _ => true,
        }
    }

    /// Moves a job from the running to the finished.
    pub fn job_ended(&mut self, pool: &Pool, outcome: Outcome) {
        self.jobs.retain(|job| job.id != outcome.id);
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
