//! I/O to a member: through its own queue, with a timeout, and with every failure counted.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::connection::Connection;
use super::health::{Failure, Health, READ_ONLY};
use super::lifecycle::Member;
use super::liveness::{check_alive, check_plugged};
use crate::backend::{Backend, FileName, Pending, is_device_error, is_out_of_space, shown};
use crate::pool::Fault;
use crate::pool::discovery::no_answer;

/// How long a read waits before it tries the other backends.
pub(crate) const FAST_RESPONSE: Duration = Duration::from_millis(500);

/// Access to a member for as long as it stays online without interruption.
///
/// Once the member has been taken offline, writes through this link always fail, even if the member
/// comes back. So a successful sync covers all earlier writes through the same link.
#[derive(Clone)]
pub(crate) struct Link {
    member: Arc<Member>,
    generation: u64,
}

/// What a failure means for the member.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// Nothing, unless the disk is dead: a disk with a bad sector is needed for its other sectors.
    Read,
    /// It is taken offline, unless it is only full.
    WriteData,
    /// The same, but a full disk is recorded, since it then lacks part of the catalog.
    WriteCatalog,
    /// It is taken offline even if it is only full, as it cannot be current.
    WriteEssential,
}

impl Member {
    /// A way to do I/O, if the member can at least be read.
    pub(crate) fn link(self: &Arc<Self>) -> Option<Link> {
        let Connection { handle, generation, .. } = &*self.connection.lock();
        handle.is_some().then(|| Link { member: Arc::clone(self), generation: *generation })
    }
}

impl Link {
    pub(crate) fn member(&self) -> &Arc<Member> {
        &self.member
    }

    /// Whether every write through this link has succeeded, and more may follow.
    pub(crate) fn is_healthy(&self) -> bool {
        self.is_healthy_in(&self.member.connection.lock())
    }

    fn is_healthy_in(&self, connection: &Connection) -> bool {
        connection.generation == self.generation && connection.is_present()
    }

    /// Makes a joining member current. It raises the pool's `revision` in the same step, so that whoever
    /// sees the member online also sees that a placement made without it is out of date.
    pub(in crate::pool) fn bring_online(&self, revision: &AtomicU64) {
        let mut connection = self.member.connection.lock();
        if self.is_healthy_in(&connection) && connection.health == Health::Joining {
            connection.health = Health::Online;
            revision.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn read<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let link = self.clone();
        let read = move || link.run(Purpose::Read, task);
        Request { link: self.clone(), pending: self.member.queues().parallel.submit_and_poll(read) }
    }

    /// Like [`Self::read`], but after all earlier bulk reads.
    pub(crate) fn read_in_bulk<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let link = self.clone();
        let pending = self.member.queues().sequential.submit(move || link.run(Purpose::Read, task));
        Request { link: self.clone(), pending }
    }

    /// Creates, writes or removes columns. The request fails with [`Fault::NoSpace`] if the disk
    /// is full.
    pub(crate) fn write_data<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let member = Arc::clone(&self.member);
        self.write(Purpose::WriteData, move |backend| {
            let result = task(backend);
            member.measure_space(backend)?;
            result
        })
    }

    /// Writes the catalog or its log. The request fails with [`Fault::NoSpace`] if the disk is
    /// full, and the member must then not be relied on for what was to be written.
    pub(crate) fn write_catalog<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.write(Purpose::WriteCatalog, task)
    }

    /// Syncs the catalog's pages, which a checkpoint and a repair may write at the same time. The
    /// kernel reports a lost write to only one sync, so each waits until the member has been taken
    /// offline or recorded as full for any failure of the previous sync.
    pub(crate) fn sync_catalog_pages(&self, file: FileName) -> Request<()> {
        let (link, queues) = (self.clone(), self.member.queues());
        let page_sync = Arc::clone(&queues.page_sync);
        let pending = queues.parallel.submit(move || {
            let _only_sync = page_sync.lock();
            link.run(Purpose::WriteCatalog, |backend| backend.sync(&file))
        });
        Request { link: self.clone(), pending }
    }

    /// Writes what a member cannot be current without, such as its label.
    pub(super) fn write_essential<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.write(Purpose::WriteEssential, task)
    }

    pub(crate) fn measure_space(&self) -> Request<()> {
        let member = Arc::clone(&self.member);
        self.read(move |backend| member.measure_space(backend))
    }

    /// Takes the member offline because it could not be given what it lacks.
    pub(crate) fn reject(&self, reason: String) {
        self.take_offline(Failure::WriteFailed, reason);
    }

    pub(in crate::pool) fn take_offline(&self, failure: Failure, reason: String) {
        self.member.take_offline(self.generation, failure, reason);
    }

    /// Takes the member offline, for reading too, after a check of it gave `error`.
    pub(super) fn take_offline_unreachable(&self, error: &io::Error) {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::NotConnected => {
                self.take_offline(Failure::Unplugged, error.to_string());
            }
            _ if is_device_error(error) => {
                self.take_offline(Failure::Unusable, format!("its disk has failed: {error}"));
            }
            _ => self.take_offline(Failure::Unusable, error.to_string()),
        }
    }

    fn write<T: Send + 'static>(
        &self,
        purpose: Purpose,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let link = self.clone();
        let pending = self.member.queues().parallel.submit(move || link.run(purpose, task));
        Request { link: self.clone(), pending }
    }

    fn run<T>(
        &self,
        purpose: Purpose,
        task: impl FnOnce(&dyn Backend) -> io::Result<T>,
    ) -> Result<T, Fault> {
        let is_write = purpose != Purpose::Read;
        let mut connection = self.member.connection.lock();
        let may_run = !is_write || self.is_healthy_in(&connection);
        let Some(handle) = connection.handle.clone().filter(|_| may_run) else {
            drop(connection);
            return Err(self.fault(io::Error::new(ErrorKind::NotConnected, "it is offline")));
        };
        connection.writes_running += usize::from(is_write);
        drop(connection);

        // Descriptors outlive an unplugging. The check before a write keeps it out of a directory
        // whose label is gone. The check after it keeps a lost write from being acknowledged.
        let has_label = is_write && self.member.label.lock().is_some();
        let plugged = |backend: &dyn Backend| {
            if is_write { check_plugged(backend, has_label) } else { Ok(()) }
        };
        let meter = self.member.meter();
        let result = meter.while_running(|| {
            let backend = &*handle.open(&*self.member.context.host).map_err(|error| {
                self.take_offline_unreachable(&error);
                self.fault(error)
            })?;
            backend.count_in(meter);
            plugged(backend)
                .and_then(|()| task(backend))
                .and_then(|value| plugged(backend).map(|()| value))
                .map_err(|error| self.handle_error(error, purpose, backend))
        });
        if is_write {
            self.member.connection.lock().writes_running -= 1;
        }
        result
    }

    fn handle_error(&self, error: io::Error, purpose: Purpose, backend: &dyn Backend) -> Fault {
        let has_label = self.member.label.lock().is_some();
        // A filesystem may answer the death of its disk by turning read-only.
        let may_be_dead = is_device_error(&error) || error.kind() == ErrorKind::ReadOnlyFilesystem;
        if let Err(reason) = check_plugged(backend, has_label) {
            self.take_offline(Failure::Unplugged, reason.to_string());
        } else if may_be_dead && let Err(reason) = check_alive(backend) {
            self.member.count_io_error();
            self.take_offline_unreachable(&reason);
        } else if matches!(purpose, Purpose::WriteData | Purpose::WriteCatalog)
            && is_out_of_space(&error)
        {
            self.member.has_run_out.fetch_or(purpose == Purpose::WriteCatalog, Relaxed);
            return Fault::NoSpace;
        } else if purpose != Purpose::Read && error.kind() == ErrorKind::ReadOnlyFilesystem {
            self.member.connection.lock().is_read_only = true;
            self.member.count_io_error();
            self.take_offline(Failure::WriteFailed, READ_ONLY.into());
        } else {
            log::warn!("backend {}: {error}", shown(self.member.path()));
            self.member.count_io_error();
            if purpose != Purpose::Read {
                self.take_offline(Failure::WriteFailed, format!("a write failed: {error}"));
            }
        }
        self.fault(error)
    }

    pub(super) fn time_out(&self) -> Fault {
        let error = no_answer(self.timeout());
        self.member.count_io_error();
        self.take_offline(Failure::Unusable, error.to_string());
        self.fault(error)
    }

    fn timeout(&self) -> Duration {
        self.member.context.access.io_timeout
    }

    fn fault(&self, cause: io::Error) -> Fault {
        Fault::Io { path: self.member.path(), cause: Arc::new(cause) }
    }
}

/// I/O that is under way. A failure is logged and counted against the member whether or not
/// anyone waits for it.
pub(crate) struct Request<T> {
    link: Link,
    pending: Pending<Result<T, Fault>>,
}

impl<T> Request<T> {
    /// Waits a little, and says whether the answer is there. If not, the member counts as late.
    pub(crate) fn is_fast(&self) -> bool {
        let is_fast = self.answers_within(FAST_RESPONSE);
        if !is_fast {
            self.link.member.mark_late();
        }
        is_fast
    }

    /// Waits for up to `timeout`, or half of the member's timeout, and does not mark it late.
    pub(crate) fn answers_within(&self, timeout: Duration) -> bool {
        self.pending.finishes_within(timeout.min(FAST_RESPONSE.max(self.link.timeout() / 2)))
    }

    /// How long it took, or has taken so far.
    pub(crate) fn took(&self) -> Duration {
        self.pending.took()
    }

    /// Like [`Self::wait`], and also returns the member and how long it took.
    pub(in crate::pool) fn wait_timed(self) -> (Arc<Member>, Duration, Result<T, Fault>) {
        self.pending.finishes_within(self.link.timeout());
        (Arc::clone(&self.link.member), self.took(), self.wait())
    }

    /// Waits for the member's timeout, and takes it offline if that passes.
    pub(crate) fn wait(self) -> Result<T, Fault> {
        self.pending.wait(self.link.timeout()).unwrap_or_else(|| Err(self.link.time_out()))
    }
}

/// Starts all requests before it waits for any, and returns their failures.
fn failures(requests: impl IntoIterator<Item = Request<()>>) -> Vec<Fault> {
    let started: Vec<_> = requests.into_iter().collect();
    started.into_iter().filter_map(|request| request.wait().err()).collect()
}

/// Waits for every request, and returns the first failure.
pub(crate) fn wait_for_all(requests: impl IntoIterator<Item = Request<()>>) -> Result<(), Fault> {
    failures(requests).into_iter().next().map_or(Ok(()), Err)
}

/// Waits for every request, where it is enough that a member that fails is taken offline and
/// [`Link::is_healthy`] says so.
pub(crate) fn settle(requests: impl IntoIterator<Item = Request<()>>) {
    _ = settle_unless_full(requests);
}

/// Like [`settle`], but fails if a member was full, since that does not take it offline.
pub(crate) fn settle_unless_full(
    requests: impl IntoIterator<Item = Request<()>>,
) -> Result<(), Fault> {
    let faults = failures(requests);
    faults.iter().for_each(|fault| log::debug!("going on without one backend: {fault}"));
    faults.into_iter().find(|fault| matches!(fault, Fault::NoSpace)).map_or(Ok(()), Err)
}
