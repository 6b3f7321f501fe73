//! I/O to a member: through its own queue, under a deadline, with every failure accounted for.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use crate::backend::{
    Backend, FileName, Metered, Pending, is_device_error, is_out_of_space, shown,
};
use crate::pool::discovery::attach::{check_plugged, no_answer};
use crate::pool::member::health::{Failure, READ_ONLY};
use crate::pool::member::lifecycle::MemberState;
use crate::pool::member::liveness::check_alive;
use crate::pool::{Fault, Member};

/// How long a read waits before it tries the other backends.
pub(crate) const FAST_RESPONSE: Duration = Duration::from_millis(500);

/// A member during one unbroken spell of service.
///
/// Once the member has been set aside, writes through this link fail for good, even if the member
/// comes back. So a successful sync vouches for all earlier writes through the same link.
#[derive(Clone)]
pub(crate) struct Link {
    member: Arc<Member>,
    term: u64,
}

/// What a failure means for the member.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// Nothing, unless the disk is dead: one with a bad sector is still needed for all the others.
    Read,
    /// It is set aside, unless it is merely full.
    WriteData,
    /// The same, but its being full is noted, since it then lacks part of the catalog.
    WriteCatalog,
    /// It is set aside, as it is no longer current.
    WriteLabel,
}

impl Member {
    /// A way to do I/O, if the member can at least be read.
    pub(crate) fn link(self: &Arc<Self>) -> Option<Link> {
        let state = self.state.lock();
        state.backend.is_some().then(|| Link { member: Arc::clone(self), term: state.term })
    }
}

impl Link {
    pub(crate) fn member(&self) -> &Arc<Member> {
        &self.member
    }

    /// Whether every write through this link has succeeded, and more may follow.
    pub(crate) fn is_healthy(&self) -> bool {
        self.is_of(&self.member.state.lock())
    }

    pub(in crate::pool) fn is_of(&self, state: &MemberState) -> bool {
        state.term == self.term && state.is_present()
    }

    pub(crate) fn read<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let link = self.clone();
        let read = move || link.run(Purpose::Read, task);
        Request { link: self.clone(), pending: self.member.queues().at_once.submit_hurried(read) }
    }

    /// Like [`Self::read`], but after all other reads in turn that came before.
    pub(crate) fn read_in_bulk<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let link = self.clone();
        let pending = self.member.queues().in_turn.submit(move || link.run(Purpose::Read, task));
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
    /// full, and the member must then not be counted on for what was to be written.
    pub(crate) fn write_catalog<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.write(Purpose::WriteCatalog, task)
    }

    /// Syncs the catalog's pages, which a checkpoint and a repair may write at the same time. The
    /// kernel reports a lost write to only one sync, so each waits until the member has been set
    /// aside or noted as full for any failure of the one before.
    pub(crate) fn sync_catalog_pages(&self, file: FileName) -> Request<()> {
        let (link, queues) = (self.clone(), self.member.queues());
        let page_sync = Arc::clone(&queues.page_sync);
        let pending = queues.at_once.submit(move || {
            let _only_sync = page_sync.lock();
            link.run(Purpose::WriteCatalog, |backend| backend.sync(&file))
        });
        Request { link: self.clone(), pending }
    }

    pub(in crate::pool) fn write_label<T: Send + 'static>(
        &self,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.write(Purpose::WriteLabel, task)
    }

    pub(crate) fn measure_space(&self) -> Request<()> {
        let member = Arc::clone(&self.member);
        self.read(move |backend| member.measure_space(backend))
    }

    /// Sets the member aside because it could not be given what it lacks.
    pub(crate) fn reject(&self, reason: String) {
        self.take_offline(Failure::WriteFailed, reason);
    }

    pub(in crate::pool) fn take_offline(&self, failure: Failure, reason: String) {
        self.member.take_offline(self.term, failure, reason);
    }

    /// Sets the member aside, to be neither written nor read, after a check on it gave `error`.
    pub(in crate::pool) fn take_offline_unreachable(&self, error: &io::Error) {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::NotConnected => {
                self.take_offline(Failure::Unplugged, error.to_string());
            }
            _ if is_device_error(error) => {
                self.take_offline(Failure::Dead, format!("its disk has failed: {error}"));
            }
            _ => self.take_offline(Failure::Unresponsive, error.to_string()),
        }
    }

    fn write<T: Send + 'static>(
        &self,
        purpose: Purpose,
        task: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let link = self.clone();
        let pending = self.member.queues().at_once.submit(move || link.run(purpose, task));
        Request { link: self.clone(), pending }
    }

    fn run<T>(
        &self,
        purpose: Purpose,
        task: impl FnOnce(&dyn Backend) -> io::Result<T>,
    ) -> Result<T, Fault> {
        let is_write = purpose != Purpose::Read;
        let mut state = self.member.state.lock();
        let may_run = !is_write || self.is_of(&state);
        let Some(handle) = state.backend.clone().filter(|_| may_run) else {
            drop(state);
            return Err(
                self.fault(io::Error::new(ErrorKind::NotConnected, "it has been set aside"))
            );
        };
        state.writes_running += usize::from(is_write);
        let has_label = state.label.is_some();
        drop(state);

        // Descriptors outlive an unplugging. Looking before a write keeps us out of a directory
        // whose label is gone; looking after it keeps us from acknowledging what went nowhere.
        let plugged = |backend: &dyn Backend| {
            if is_write { check_plugged(backend, has_label) } else { Ok(()) }
        };
        let meter = self.member.meter();
        let result = meter.while_running(|| {
            let backend = &*handle.open().map_err(|error| {
                self.take_offline_unreachable(&error);
                self.fault(error)
            })?;
            plugged(backend)
                .and_then(|()| task(&Metered { backend, meter }))
                .and_then(|value| plugged(backend).map(|()| value))
                .map_err(|error| self.account_for(error, purpose, backend, has_label))
        });
        self.member.state.lock().writes_running -= usize::from(is_write);
        result
    }

    fn account_for(
        &self,
        error: io::Error,
        purpose: Purpose,
        backend: &dyn Backend,
        has_label: bool,
    ) -> Fault {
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
            self.member.state.lock().has_run_out |= purpose == Purpose::WriteCatalog;
            return Fault::NoSpace;
        } else if purpose != Purpose::Read && error.kind() == ErrorKind::ReadOnlyFilesystem {
            self.member.state.lock().is_read_only = true;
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

    pub(in crate::pool) fn give_up(&self) -> Fault {
        let error = no_answer(self.member.io_timeout);
        self.member.count_io_error();
        self.take_offline(Failure::Unresponsive, error.to_string());
        self.fault(error)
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

    /// Waits for up to `patience`, or half of the member's deadline, and holds it against nobody.
    pub(crate) fn answers_within(&self, patience: Duration) -> bool {
        self.pending
            .finishes_within(patience.min(FAST_RESPONSE.max(self.link.member.io_timeout / 2)))
    }

    /// How long it took, or has taken so far.
    pub(crate) fn took(&self) -> Duration {
        self.pending.took()
    }

    /// Like [`Self::wait`], and also says whose it was and how long it took.
    pub(in crate::pool) fn wait_timed(self) -> (Arc<Member>, Duration, Result<T, Fault>) {
        self.pending.finishes_within(self.link.member.io_timeout);
        (Arc::clone(&self.link.member), self.took(), self.wait())
    }

    /// Waits until the member's deadline, and sets it aside if that passes.
    pub(crate) fn wait(self) -> Result<T, Fault> {
        self.pending.wait(self.link.member.io_timeout).unwrap_or_else(|| Err(self.link.give_up()))
    }
}

/// Waits for every request, and returns the first failure.
pub(crate) fn wait_for_all(requests: impl IntoIterator<Item = Request<()>>) -> Result<(), Fault> {
    let started: Vec<_> = requests.into_iter().collect();
    let results: Vec<_> = started.into_iter().map(Request::wait).collect();
    results.into_iter().collect()
}

/// Waits for every request, where it is enough that a member that fails is set aside and
/// [`Link::is_healthy`] says so.
pub(crate) fn settle(requests: impl IntoIterator<Item = Request<()>>) {
    if let Err(fault) = wait_for_all(requests) {
        log::debug!("going on without one backend: {fault}");
    }
}

/// Like [`settle`], but fails if a member was full, since that does not set it aside.
pub(crate) fn settle_unless_full(
    requests: impl IntoIterator<Item = Request<()>>,
) -> Result<(), Fault> {
    let started: Vec<_> = requests.into_iter().collect();
    let mut outcome = Ok(());
    for fault in started.into_iter().filter_map(|request| request.wait().err()) {
        match fault {
            Fault::NoSpace => outcome = Err(fault),
            _ => log::debug!("going on without one backend: {fault}"),
        }
    }
    outcome
}
