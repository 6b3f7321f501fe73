//! One backend of a pool: its state, and taking it up, setting it aside and letting it go.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::{Host, Meter, Pending, PhysicalDisk};
use crate::pool::discovery::attach::Attachment;
use crate::pool::label::slots::Label;
use crate::pool::member::backoff::Backoff;
use crate::pool::member::handle::Handle;
use crate::pool::member::health::{Absence, Doubt, Event, Failure, Health};
use crate::pool::member::latency::Lag;
use crate::pool::member::queues::Queues;
use crate::pool::placement::reading::Gauge;
use crate::pool::{MemberId, Role};

/// How long reads go round a member that kept one waiting.
const LATE_SPELL: Duration = Duration::from_secs(10);
const ERROR_REPORT_INTERVAL: Duration = Duration::from_secs(60);

/// What a member has done. The bytes are those of columns, since the pool was opened. The errors are
/// counted from when they were last cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) checksum_errors: u64,
    pub(crate) io_errors: u64,
    /// How many errors of either kind have occurred since a scrub last covered the member.
    pub(crate) errors_since_scrub: u64,
}

pub(crate) struct Member {
    id: MemberId,
    host: Arc<dyn Host>,
    pub(in crate::pool) io_timeout: Duration,
    queues: Mutex<Arc<Queues>>,
    used_bytes: AtomicU64,
    meter: Meter,
    pub(in crate::pool) state: Mutex<MemberState>,
}

pub(in crate::pool) struct MemberState {
    pub(in crate::pool) path: PathBuf,
    pub(in crate::pool) role: Role,
    pub(in crate::pool) health: Health,
    /// `None` while it cannot even be read.
    pub(in crate::pool) backend: Option<Handle>,
    /// What told its directory from any other when it was last found.
    identity: u64,
    /// The disks that it was last found on.
    disks: Arc<[PhysicalDisk]>,
    /// Rises each time the member is set aside, which cancels the writes queued before.
    pub(in crate::pool) term: u64,
    /// The member cannot rejoin before these end, or one might land on top of a later write.
    pub(in crate::pool) writes_running: usize,
    /// What its directory is known to hold. `None` until a new member's first label is written.
    pub(in crate::pool) label: Option<Label>,
    /// The count of writes of that label, if its slot has since been found damaged.
    pub(in crate::pool) lost_label: Option<u64>,
    pub(in crate::pool) gauge: Gauge,
    /// Whether a write of the catalog has found its disk full.
    pub(in crate::pool) has_run_out: bool,
    pub(in crate::pool) is_read_only: bool,
    /// Whether it has been an older copy of itself, and has not been scrubbed since.
    pub(in crate::pool) is_restored: bool,
    /// Whether a later writer, on another host, has claimed it.
    pub(in crate::pool) is_taken: bool,
    doubt: Option<Doubt>,
    counters: Counters,
    events: Vec<Event>,
    errors_reported_at: Option<Duration>,
    late_until: Duration,
    pub(in crate::pool) lag: Lag,
    pub(in crate::pool) backoff: Backoff,
    /// How many queues have been left to their hung calls since the member last arrived.
    queues_abandoned: u32,
}

impl Member {
    /// A member that has not been found yet.
    pub(in crate::pool) fn new(
        host: &Arc<dyn Host>,
        io_timeout: Duration,
        id: MemberId,
        role: Role,
        path: PathBuf,
        reason: String,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            host: Arc::clone(host),
            io_timeout,
            queues: Mutex::new(Queues::new(&**host)),
            used_bytes: AtomicU64::new(0),
            meter: Meter::new(host),
            state: Mutex::new(MemberState {
                path,
                role,
                health: Health::Missing(Absence::new(&**host, reason)),
                backend: None,
                identity: 0,
                disks: Arc::default(),
                term: 0,
                writes_running: 0,
                label: None,
                lost_label: None,
                gauge: Gauge::default(),
                has_run_out: false,
                is_read_only: false,
                is_restored: false,
                is_taken: false,
                doubt: None,
                counters: Counters::default(),
                events: Vec::new(),
                errors_reported_at: None,
                late_until: Duration::ZERO,
                lag: Lag::default(),
                backoff: Backoff::default(),
                queues_abandoned: 0,
            }),
        })
    }

    pub(crate) fn id(&self) -> MemberId {
        self.id
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.state.lock().path.clone()
    }

    pub(crate) fn role(&self) -> Role {
        self.state.lock().role
    }

    pub(crate) fn health(&self) -> Health {
        self.state.lock().health.clone()
    }

    pub(crate) fn is_online(&self) -> bool {
        self.state.lock().health == Health::Online
    }

    pub(in crate::pool) fn is_present(&self) -> bool {
        self.state.lock().is_present()
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.state.lock().backend.is_some()
    }

    /// The disks that it was last found on, which are none if it has been away since the pool opened.
    pub(crate) fn disks(&self) -> Arc<[PhysicalDisk]> {
        Arc::clone(&self.state.lock().disks)
    }

    /// Whether it can be read, but its filesystem takes no writes.
    pub(crate) fn is_read_only(&self) -> bool {
        let state = self.state.lock();
        state.is_read_only && state.backend.is_some()
    }

    /// Whether any of its bytes may be stale, so that it is not to be counted on.
    pub(crate) fn is_restored(&self) -> bool {
        self.state.lock().is_restored
    }

    /// The labels follow at the next commit.
    pub(crate) fn set_restored(&self, is_restored: bool) {
        self.state.lock().is_restored = is_restored;
    }

    /// The gravest reason to look through it that has come up since the last call.
    pub(crate) fn take_doubt(&self) -> Option<Doubt> {
        self.state.lock().doubt.take()
    }

    /// The catalog that its own label says it holds, which may be out of date.
    pub(crate) fn anchor(&self) -> Option<Vec<u8>> {
        let state = self.state.lock();
        let label = state.label.as_ref().filter(|label| label.state.has_replica(self.id))?;
        Some(label.state.anchor.clone())
    }

    /// Whether a write of the catalog has found its disk full since that was last forgotten.
    pub(crate) fn has_run_out(&self) -> bool {
        self.state.lock().has_run_out
    }

    pub(crate) fn forget_running_out(&self) {
        self.state.lock().has_run_out = false;
    }

    /// The size of its columns, as the store last reported it.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed)
    }

    pub(crate) fn set_used_bytes(&self, bytes: u64) {
        self.used_bytes.store(bytes, Relaxed);
    }

    pub(crate) fn counters(&self) -> Counters {
        self.state.lock().counters
    }

    /// It counts all requests, and not only those for columns.
    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    pub(crate) fn count_read(&self, bytes: u64) {
        self.state.lock().counters.read_bytes += bytes;
    }

    pub(crate) fn count_written(&self, bytes: u64) {
        self.state.lock().counters.written_bytes += bytes;
    }

    pub(crate) fn count_checksum_errors(&self, blocks: u64) {
        let mut state = self.state.lock();
        state.counters.checksum_errors += blocks;
        state.counters.errors_since_scrub += blocks;
        self.report_errors(&mut state);
    }

    pub(in crate::pool) fn count_io_error(&self) {
        let mut state = self.state.lock();
        state.counters.io_errors += 1;
        state.counters.errors_since_scrub += 1;
        self.report_errors(&mut state);
    }

    /// Adds the errors that were counted before the pool was opened.
    pub(crate) fn add_earlier_errors(&self, checksum: u64, io: u64, since_scrub: u64) {
        let counters = &mut self.state.lock().counters;
        counters.checksum_errors += checksum;
        counters.io_errors += io;
        counters.errors_since_scrub += since_scrub;
    }

    pub(crate) fn note_scrubbed(&self) {
        self.state.lock().counters.errors_since_scrub = 0;
    }

    /// Resets the error counts. The next error is reported at once.
    pub(crate) fn clear_errors(&self) {
        let mut state = self.state.lock();
        let Counters { read_bytes, written_bytes, .. } = state.counters;
        state.counters = Counters { read_bytes, written_bytes, ..Counters::default() };
        state.errors_reported_at = None;
    }

    fn report_errors(&self, state: &mut MemberState) {
        let now = self.host.uptime();
        if state.errors_reported_at.is_none_or(|then| now >= then + ERROR_REPORT_INTERVAL) {
            state.errors_reported_at = Some(now);
            state.events.push(Event::Errors { member: self.id, path: state.path.clone() });
        }
    }

    pub(in crate::pool) fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut self.state.lock().events)
    }

    /// Whether it has lately kept a caller waiting.
    pub(crate) fn is_late(&self) -> bool {
        self.is_slow() || self.host.uptime() < self.state.lock().late_until
    }

    /// Whether it has been so much slower than the others that new data is to avoid it.
    pub(crate) fn is_slow(&self) -> bool {
        self.state.lock().lag.is_slow(self.host.uptime())
    }

    pub(crate) fn mark_late(&self) {
        self.state.lock().late_until = self.host.uptime() + LATE_SPELL;
    }

    /// Takes up a directory that has been found to be this member.
    pub(in crate::pool) fn attach(
        &self,
        attachment: Attachment,
        health: Health,
        is_restored: bool,
    ) {
        self.meter.forget_running();
        let mut state = self.state.lock();
        state.path = attachment.path;
        state.backend = Some(Handle::Held(attachment.backend));
        state.identity = attachment.identity;
        state.disks = attachment.disks.into();
        state.label = attachment.evidence.map(|evidence| evidence.label);
        state.is_read_only = attachment.is_read_only;
        state.is_restored |= is_restored;
        state.is_taken = false;
        if is_restored {
            state.raise_doubt(Doubt::Restored);
        }
        state.gauge.reset(attachment.space);
        state.health = health;
        state.queues_abandoned = 0;
        let held = if state.is_present() { None } else { self.keep_only_path(&mut state) };
        drop(state);
        if let Some(held) = held {
            self.close(held);
        }
    }

    /// Has the member opened by its path from now on, and returns the handle that it had. One that
    /// has no label yet stays held, because nothing else would show that the directory is its own.
    fn keep_only_path(&self, state: &mut MemberState) -> Option<Handle> {
        state.label.as_ref()?;
        let (host, path) = (Arc::clone(&self.host), state.path.clone());
        state.backend.replace(Handle::ByPath { host, path, identity: state.identity })
    }

    pub(in crate::pool) fn announce_return(&self) {
        let mut state = self.state.lock();
        let path = state.path.clone();
        let doubt = if state.is_restored { Doubt::Restored } else { Doubt::Returned };
        state.raise_doubt(doubt);
        state.events.push(Event::Back { member: self.id, path });
    }

    /// Stops writing to the member and closes its directory, unless it has been set aside since
    /// `term` already.
    pub(in crate::pool) fn take_offline(&self, term: u64, failure: Failure, reason: String) {
        let mut state = self.state.lock();
        if state.term != term || state.backend.is_none() {
            return;
        }
        let absence = match &state.health {
            Health::Missing(earlier) | Health::Failing(earlier) => Absence { reason, ..*earlier },
            Health::Online | Health::Joining => {
                let lost = Event::Lost {
                    member: self.id,
                    path: state.path.clone(),
                    reason: reason.clone(),
                };
                state.events.push(lost);
                Absence::new(&*self.host, reason)
            }
        };
        state.term += 1;
        if let Failure::Unplugged = failure {
            state.health = Health::Missing(absence);
            state.backoff = Backoff::default();
        } else {
            state.health = Health::Failing(absence);
            state.backoff.note_failure();
        }
        let backend = match failure {
            Failure::WriteFailed => self.keep_only_path(&mut state),
            Failure::Unplugged | Failure::Unresponsive | Failure::Dead => state.backend.take(),
        };
        drop(state);
        if let Some(backend) = backend {
            self.close(backend);
        }
    }

    pub(in crate::pool) fn queues(&self) -> Arc<Queues> {
        Arc::clone(&self.queues.lock())
    }

    /// Starts a new queue if a call has hung, so that a fresh mount at the member's path can still
    /// be found, and says whether it did. Each new one gets twice as long, as threads are lost.
    pub(in crate::pool) fn abandon_hung_calls(&self) -> bool {
        let mut state = self.state.lock();
        let patience = self.io_timeout.saturating_mul(1 << state.queues_abandoned.min(20));
        let is_hung = self.queues().watch_oldest_task() > patience;
        if is_hung {
            state.queues_abandoned += 1;
            *self.queues.lock() = Queues::new(&*self.host);
        }
        is_hung
    }

    /// Lets go of the directory, and with it the lock.
    pub(in crate::pool) fn release(&self) -> Option<Pending<()>> {
        let backend = self.state.lock().backend.take()?;
        Some(self.close(backend))
    }

    /// On one of the member's own threads, as even closing may hang.
    fn close(&self, backend: Handle) -> Pending<()> {
        self.queues().at_once.submit(move || drop(backend))
    }
}

impl MemberState {
    pub(in crate::pool) fn is_present(&self) -> bool {
        self.backend.is_some() && matches!(self.health, Health::Online | Health::Joining)
    }

    /// Notes `doubt`, unless there is a graver one.
    pub(in crate::pool) fn raise_doubt(&mut self, doubt: Doubt) {
        self.doubt = self.doubt.max(Some(doubt));
    }

    /// Counts one probe, and says whether an absent member is worth trying at it.
    pub(in crate::pool) fn is_due_a_retry(&mut self) -> bool {
        self.backoff.count_probe() && self.writes_running == 0
    }
}
