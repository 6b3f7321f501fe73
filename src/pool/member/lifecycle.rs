//! A member of an open pool: attaching its directory, taking it offline, and releasing it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::connection::{Connection, Handle};
use super::gauge::Gauge;
use super::health::{Absence, Counters, Event, Failure, Health, READ_ONLY, RecheckReason};
use super::latency::Latency;
use super::queues::Queues;
use crate::backend::{Backoff, Meter, Pending, PhysicalDisk, RetryTimer};
use crate::pool::base::{Context, MemberId, Role};
use crate::pool::discovery::Attachment;
use crate::pool::label::Label;

const ERROR_REPORT_INTERVAL: Backoff = Backoff::fixed(Duration::from_secs(60));

pub(crate) struct Member {
    id: MemberId,
    pub(super) context: Context,
    role: Mutex<Role>,
    pub(super) connection: Mutex<Connection>,
    /// What the directory is known to hold. `None` until a new member's first label is written.
    pub(super) label: Mutex<Option<Label>>,
    /// The count of writes of a label whose slot has been found damaged. It says nothing about the label
    /// that a later attachment has read.
    pub(super) damaged_label: Mutex<Option<u64>>,
    is_restored: AtomicBool,
    queues: Mutex<Arc<Queues>>,
    pub(in crate::pool) gauge: Mutex<Gauge>,
    pub(super) has_run_out: AtomicBool,
    used_bytes: AtomicU64,
    counters: Mutex<Counters>,
    latency: Mutex<Latency>,
    meter: Arc<Meter>,
}

impl Member {
    /// A member that is missing from `path` for `reason`, until it is attached.
    pub(in crate::pool) fn new(
        context: &Context,
        id: MemberId,
        role: Role,
        (path, reason): (PathBuf, String),
    ) -> Arc<Self> {
        let host = Arc::clone(&context.host);
        let health = Health::Missing(Absence::new(&*host, reason));
        Arc::new(Self {
            id,
            context: context.clone(),
            role: role.into(),
            connection: Connection { path, health, ..Connection::default() }.into(),
            label: Mutex::default(),
            damaged_label: Mutex::default(),
            is_restored: false.into(),
            queues: Queues::new(&*context.host).into(),
            gauge: Mutex::default(),
            has_run_out: false.into(),
            used_bytes: 0.into(),
            counters: Mutex::default(),
            latency: Mutex::default(),
            meter: Meter::new(host.now(), move || host.uptime()).into(),
        })
    }

    pub(crate) fn id(&self) -> MemberId {
        self.id
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.connection.lock().path.clone()
    }

    pub(in crate::pool) fn set_path(&self, path: PathBuf) {
        self.connection.lock().path = path;
    }

    pub(crate) fn role(&self) -> Role {
        *self.role.lock()
    }

    pub(in crate::pool) fn set_role(&self, role: Role) {
        *self.role.lock() = role;
    }

    pub(crate) fn health(&self) -> Health {
        self.connection.lock().health.clone()
    }

    pub(crate) fn is_online(&self) -> bool {
        self.connection.lock().health == Health::Online
    }

    pub(in crate::pool) fn is_present(&self) -> bool {
        self.connection.lock().is_present()
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.connection.lock().handle.is_some()
    }

    /// The disks that it was last found on. There are none if it has been missing all along.
    pub(crate) fn disks(&self) -> Arc<[PhysicalDisk]> {
        Arc::clone(&self.connection.lock().disks)
    }

    /// Whether it can be read, but its filesystem takes no writes.
    pub(crate) fn is_read_only(&self) -> bool {
        let connection = self.connection.lock();
        connection.is_read_only && connection.handle.is_some()
    }

    /// Whether it was restored from an older copy and not scrubbed since, so its bytes may be stale.
    pub(crate) fn is_restored(&self) -> bool {
        self.is_restored.load(Relaxed)
    }

    /// The next commit records this in the labels.
    pub(crate) fn set_restored(&self, is_restored: bool) {
        self.is_restored.store(is_restored, Relaxed);
    }

    /// The most serious reason to recheck its files that has come up since the last call.
    pub(crate) fn take_recheck_reason(&self) -> Option<RecheckReason> {
        self.connection.lock().recheck.take()
    }

    pub(in crate::pool) fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut self.connection.lock().events)
    }

    /// The catalog that its own label says it holds, which may be out of date.
    pub(crate) fn anchor(&self) -> Option<Vec<u8>> {
        let label = self.label.lock();
        Some(label.as_ref().filter(|label| label.state.has_replica(self.id))?.state.anchor.clone())
    }

    /// The size of its columns, as the store last reported it.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed)
    }

    pub(crate) fn set_used_bytes(&self, bytes: u64) {
        self.used_bytes.store(bytes, Relaxed);
    }

    pub(crate) fn counters(&self) -> Counters {
        *self.counters.lock()
    }

    /// The meter counts all requests, and not only those for columns.
    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    pub(crate) fn count_read(&self, bytes: u64) {
        self.counters.lock().read_bytes += bytes;
    }

    pub(crate) fn count_written(&self, bytes: u64) {
        self.counters.lock().written_bytes += bytes;
    }

    pub(crate) fn count_checksum_errors(&self, blocks: u64) {
        self.count_errors(blocks, 0);
    }

    pub(super) fn count_io_error(&self) {
        self.count_errors(0, 1);
    }

    fn count_errors(&self, checksum: u64, io: u64) {
        self.add_earlier_errors(checksum, io, checksum + io);
        let (now, connection) = (self.uptime(), &mut *self.connection.lock());
        if connection.next_error_report.is_due(now) {
            connection.next_error_report.back_off(now, ERROR_REPORT_INTERVAL);
            let path = connection.path.clone();
            connection.events.push(Event::Errors { member: self.id, path });
        }
    }

    /// Adds errors without reporting them, such as those from before the pool was opened.
    pub(crate) fn add_earlier_errors(&self, checksum: u64, io: u64, since_scrub: u64) {
        let mut counters = self.counters.lock();
        counters.checksum_errors += checksum;
        counters.io_errors += io;
        counters.errors_since_scrub += since_scrub;
    }

    pub(crate) fn note_scrubbed(&self) {
        self.counters.lock().errors_since_scrub = 0;
    }

    /// Resets the error counts. The next error is reported at once.
    pub(crate) fn clear_errors(&self) {
        self.connection.lock().next_error_report = RetryTimer::default();
        let mut counters = self.counters.lock();
        (counters.checksum_errors, counters.io_errors, counters.errors_since_scrub) = (0, 0, 0);
    }

    /// Whether it has recently kept a caller waiting, so that reads should bypass it.
    pub(crate) fn is_late(&self) -> bool {
        self.latency.lock().is_late(self.uptime())
    }

    /// Whether it has been so much slower than the others that new data should avoid it.
    pub(crate) fn is_slow(&self) -> bool {
        self.latency.lock().is_slow(self.uptime())
    }

    pub(crate) fn mark_late(&self) {
        self.latency.lock().record_late_read(self.uptime());
    }

    /// Returns whether this write makes the member slow. `typical` is what its peers took.
    pub(in crate::pool) fn record_write(&self, took: Duration, typical: Duration) -> bool {
        self.latency.lock().record_write(took, typical, self.uptime())
    }

    /// Starts using a directory that has been identified as this member.
    pub(in crate::pool) fn attach(&self, found: Attachment, is_current: bool, is_restored: bool) {
        self.meter.forget_running();
        let mut connection = self.connection.lock();
        connection.health = match (self.context.access.read_only, found.is_read_only) {
            // A read-only pool has no commit that could bring the member online.
            (true, _) if is_current => Health::Online,
            (false, true) => Health::Failing(Absence::new(&*self.context.host, READ_ONLY.into())),
            _ => Health::Joining,
        };
        connection.path = found.path;
        connection.handle = Some(Handle::Locked(found.backend));
        connection.identity = found.identity;
        connection.disks = found.disks.into();
        connection.is_read_only = found.is_read_only;
        connection.is_taken = false;
        connection.queues_abandoned = 0;
        *self.label.lock() = found.evidence.map(|evidence| evidence.label);
        *self.damaged_label.lock() = None;
        self.gauge.lock().reset(found.space);
        if is_restored {
            self.set_restored(true);
            connection.request_recheck(RecheckReason::Restored);
        }
        let locked = if connection.is_present() { None } else { self.unlock(&mut connection) };
        drop(connection);
        _ = locked.map(|handle| self.close(handle));
    }

    /// Has the member opened by its path from now on, and returns the handle that it had. A member
    /// without a label stays locked, because nothing else would show that the directory is its own.
    fn unlock(&self, connection: &mut Connection) -> Option<Handle> {
        self.label.lock().as_ref()?;
        let (path, identity) = (connection.path.clone(), connection.identity);
        connection.handle.replace(Handle::ByPath { path, identity })
    }

    pub(in crate::pool) fn announce_return(&self) {
        let mut connection = self.connection.lock();
        let path = connection.path.clone();
        let reason =
            if self.is_restored() { RecheckReason::Restored } else { RecheckReason::Returned };
        connection.request_recheck(reason);
        connection.events.push(Event::Back { member: self.id, path });
    }

    /// Stops writing to the member and closes its directory, unless it has already been taken
    /// offline since `generation`.
    pub(super) fn take_offline(&self, generation: u64, failure: Failure, reason: String) {
        let mut connection = self.connection.lock();
        if connection.generation != generation || connection.handle.is_none() {
            return;
        }
        let absence = match &connection.health {
            Health::Missing(earlier) | Health::Failing(earlier) => Absence { reason, ..*earlier },
            Health::Online | Health::Joining => {
                let (member, path) = (self.id, connection.path.clone());
                connection.events.push(Event::Lost { member, path, reason: reason.clone() });
                Absence::new(&*self.context.host, reason)
            }
        };
        connection.generation += 1;
        if failure == Failure::Unplugged {
            (connection.health, connection.retry) = (Health::Missing(absence), None);
        } else {
            connection.health = Health::Failing(absence);
            self.back_off(&mut connection);
        }
        let handle = match failure {
            Failure::WriteFailed => self.unlock(&mut connection),
            Failure::Unplugged | Failure::Unusable => connection.handle.take(),
        };
        drop(connection);
        _ = handle.map(|handle| self.close(handle));
    }

    /// Delays the next attempt to bring the member back, except after its first failure.
    pub(super) fn back_off(&self, connection: &mut Connection) {
        let period = self.context.host.limits().watch_period;
        let backoff = Backoff::exponential(2 * period, 32 * period);
        match &mut connection.retry {
            Some(timer) => timer.back_off(self.uptime(), backoff),
            None => connection.retry = Some(RetryTimer::default()),
        }
    }

    pub(super) fn queues(&self) -> Arc<Queues> {
        Arc::clone(&self.queues.lock())
    }

    /// Starts new queues if a call has hung, so that a fresh mount at the member's path can still be
    /// found, and returns whether it did. Each time loses threads, so the timeout doubles.
    pub(super) fn abandon_hung_calls(&self) -> bool {
        let abandoned = &mut self.connection.lock().queues_abandoned;
        let timeout = self.context.access.io_timeout.saturating_mul(1 << (*abandoned).min(20));
        let is_hung = self.queues().watch_oldest_task() > timeout;
        if is_hung {
            *abandoned += 1;
            *self.queues.lock() = Queues::new(&*self.context.host);
        }
        is_hung
    }

    /// Closes the directory, which releases its lock.
    pub(in crate::pool) fn release(&self) -> Option<Pending<()>> {
        let handle = self.connection.lock().handle.take()?;
        Some(self.close(handle))
    }

    /// Runs on one of the member's own threads, because even closing may hang.
    fn close(&self, handle: Handle) -> Pending<()> {
        self.queues().parallel.submit(move || drop(handle))
    }

    pub(super) fn uptime(&self) -> Duration {
        self.context.host.uptime()
    }
}
