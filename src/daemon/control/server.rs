//! The daemon's end of the control socket.
//!
//! Each client has a thread, so a request that waits on a backend does not hold up `status`.

use std::io::{self, BufReader};
use std::ops::ControlFlow;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use log::{debug, info, warn};
use parking_lot::{Condvar, Mutex, RwLock};

use super::protocol::{self, Answer, CALL_LIMIT_BYTES, Call, Greeting, Phase, Remount};
use super::public_status;
use super::socket::{Listener, is_owner_or_root};
use crate::backend::RawPath;
use crate::daemon::Service;
use crate::daemon::mount::nesting;
use crate::engine::{ReadBack, SnapshotAnswer, SnapshotCall, SpaceReport, read_back};
use crate::fs::InodeId;
use crate::fuse::Connection;
use crate::jobs::{Accepted, HistoryEntry, JobControl, Maintenance, Rejection, Request, Status};
use crate::pool::Fault;

/// How long after an unmount the kernel may take to end the connection.
const KERNEL_PATIENCE: Duration = Duration::from_secs(5);

/// How long clients have to fetch the outcome once the pool is closed.
const LINGER: Duration = Duration::from_secs(10);

/// What the server needs of the mount, beside its pool.
pub(crate) struct MountContext {
    pub path: RawPath,
    pub connection: Arc<Connection>,
    /// What was found wrong when it was made.
    pub warnings: Vec<String>,
    /// Returns `None` once the mount has ended.
    pub remount: Box<dyn Fn(Remount) -> Option<Answer<()>> + Send + Sync>,
}

pub(crate) struct Server {
    listener: Listener,
    /// Exclusive while the pool is opened again.
    service: RwLock<Arc<Service>>,
    mount: MountContext,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    phase: Phase,
    clients: usize,
}

impl Server {
    pub fn start(
        listener: Listener,
        service: Arc<Service>,
        mount: MountContext,
    ) -> io::Result<Arc<Self>> {
        let state = Mutex::new(State { phase: Phase::Serving, clients: 0 });
        let (service, changed) = (RwLock::new(service), Condvar::new());
        let server = Arc::new(Self { listener, service, mount, state, changed });
        let reporter = Arc::downgrade(&server);
        server.mount.connection.offer_report(move || {
            public_status::encode(reporter.upgrade().ok_or(io::ErrorKind::NotConnected)?.status())
        });
        let acceptor = Arc::clone(&server);
        thread::Builder::new().name("control".into()).spawn(move || acceptor.accept_clients())?;
        Ok(server)
    }

    pub fn service(&self) -> Arc<Service> {
        Arc::clone(&self.service.read())
    }

    /// Holds calls off while `succeed` runs, and answers for what it returns from then on.
    pub fn replace_service<E>(
        &self,
        succeed: impl FnOnce(&Service) -> Result<Arc<Service>, E>,
    ) -> Result<Arc<Service>, E> {
        let mut service = self.service.write();
        *service = succeed(&service)?;
        Ok(Arc::clone(&service))
    }

    fn phase(&self) -> Phase {
        self.state.lock().phase.clone()
    }

    pub fn enter(&self, phase: Phase) {
        self.state.lock().phase = phase;
        self.changed.notify_all();
    }

    /// Turns new clients away, and lets those who are connected finish.
    pub fn stop(&self) -> io::Result<()> {
        self.listener.close()?;
        self.changed.wait_while_for(&mut self.state.lock(), |state| state.clients > 0, LINGER);
        Ok(())
    }

    fn accept_clients(self: Arc<Self>) {
        for stream in self.listener.socket.incoming() {
            match stream.and_then(|stream| self.admit(stream)) {
                Ok(()) => {}
                Err(_) if matches!(self.phase(), Phase::Closed(_)) => return,
                Err(error) => {
                    warn!("cannot take a call on the control socket: {error}");
                    thread::sleep(Duration::from_secs(1));
                }
            }
        }
    }

    /// A stranger costs no thread and no memory, and is not read from.
    fn admit(self: &Arc<Self>, stream: UnixStream) -> io::Result<()> {
        if !is_owner_or_root(&stream, rustix::process::getuid().as_raw())? {
            return Ok(());
        }
        // Counted here, or `stop` could miss a client whose thread has yet to run.
        self.state.lock().clients += 1;
        let server = Arc::clone(self);
        let converse = move || {
            if let Err(error) = server.converse(&stream) {
                debug!("a client of the control socket is gone: {error}");
            }
            server.note_client_gone();
        };
        let spawned = thread::Builder::new().name("client".into()).spawn(converse);
        spawned.map(drop).inspect_err(|_| self.note_client_gone())
    }

    fn note_client_gone(&self) {
        self.state.lock().clients -= 1;
        self.changed.notify_all();
    }

    fn converse(&self, stream: &UnixStream) -> io::Result<()> {
        let mut input = BufReader::new(stream);
        loop {
            match protocol::receive(&mut input, CALL_LIMIT_BYTES) {
                Ok(None) => return Ok(()),
                Ok(Some(call)) => self.answer(call, stream)?,
                Err(error) => {
                    let message = format!("the daemon cannot read the call: {error}");
                    return protocol::send(stream, &Answer::<()>::Err(message));
                }
            }
        }
    }

    fn answer(&self, call: Call, stream: &UnixStream) -> io::Result<()> {
        match call {
            Call::Hello => protocol::send(stream, &self.greeting()),
            Call::Status => protocol::send(stream, &self.status()),
            Call::Request { request, dry_run } => {
                protocol::send(stream, &self.request(&request, dry_run))
            }
            Call::Control(control) => protocol::send(stream, &self.control(control)),
            Call::Maintain(command) => protocol::send(stream, &self.maintain(&command)),
            Call::History => protocol::send(stream, &self.history()),
            Call::AwaitClose => protocol::send(stream, &self.await_close()),
            Call::Snapshot(call) => self.answer_on_snapshots(&call, stream),
            Call::DamagedFiles => self.damaged_files(stream),
            Call::Space => protocol::send(stream, &self.space()),
            Call::ReadBack { inodes, seed } => self.read_back(&inodes, seed, stream),
            Call::NoteImport { directory, is_unfinished } => {
                protocol::send(stream, &self.note_import(InodeId(directory), is_unfinished))
            }
            Call::Remount(remount) => protocol::send(stream, &self.remount(remount)),
        }
    }

    fn damaged_files(&self, stream: &UnixStream) -> io::Result<()> {
        let mut sent = Ok(());
        let send = |page| {
            sent = protocol::send(stream, &Answer::Ok(Some(page)));
            match sent.is_ok() && self.phase() == Phase::Serving {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        };
        let outcome = self.serving().and_then(|service| {
            service.engine().damaged_files(send).map_err(|fault| explain(fault.into()))
        });
        // An unmount cuts the answers short, which must not pass for their end.
        let outcome = outcome.and_then(|()| self.serving()).map(|_| None::<Vec<RawPath>>);
        sent.and_then(|()| protocol::send(stream, &outcome))
    }

    fn space(&self) -> Answer<SpaceReport> {
        SpaceReport::measure(self.serving()?.engine().store()).map_err(|it| explain(it.into()))
    }

    fn read_back(&self, inodes: &[u64], seed: u64, stream: &UnixStream) -> io::Result<()> {
        let mut sent = Ok(());
        let send = |answer| {
            sent = protocol::send(stream, &Answer::Ok(Some(answer)));
            sent.is_ok() && self.phase() == Phase::Serving
        };
        let outcome = self.serving().and_then(|service| {
            let fs = service.engine().filesystem();
            read_back(fs, inodes, seed, send).map_err(|fault| explain(fault.into()))
        });
        // An unmount cuts the answers short, which must not pass for their end.
        let outcome = outcome.and_then(|()| self.serving()).map(|_| None::<ReadBack>);
        sent.and_then(|()| protocol::send(stream, &outcome))
    }

    fn note_import(&self, directory: InodeId, is_unfinished: bool) -> Answer<()> {
        let noted = self.serving()?.engine().note_import(directory, is_unfinished);
        noted.map_err(|error| error.to_string())
    }

    fn answer_on_snapshots(&self, call: &SnapshotCall, stream: &UnixStream) -> io::Result<()> {
        let mut sent = Ok(());
        let send = |answer| {
            if let SnapshotAnswer::Created(name) = &answer {
                info!("{}: took the snapshot {name}", self.mount.path);
            }
            sent = protocol::send(stream, &Answer::Ok(Some(answer)));
            sent.is_ok()
        };
        let outcome = self.serving().and_then(|it| it.engine().answer(call, send).map_err(explain));
        sent.and_then(|()| protocol::send(stream, &outcome.map(|()| None::<SnapshotAnswer>)))
    }

    fn greeting(&self) -> Answer<Greeting> {
        let mount_point = self.mount.path.clone();
        let members = self.service().engine().pool().members();
        let backends = members.iter().map(|member| RawPath(member.path())).collect();
        Ok(Greeting { pid: std::process::id(), mount_point, backends, phase: self.phase() })
    }

    fn serving(&self) -> Answer<Arc<Service>> {
        match self.phase() {
            Phase::Serving => Ok(self.service()),
            _ => Err(self.unmounted()),
        }
    }

    fn unmounted(&self) -> String {
        crate::daemon::Error::Unmounted(self.mount.path.clone()).to_string()
    }

    fn remount(&self, remount: Remount) -> Answer<()> {
        self.serving()?;
        (self.mount.remount)(remount).ok_or_else(|| self.unmounted())?
    }

    fn status(&self) -> Answer<Status> {
        let mut status = self.serving()?.engine().status();
        status.warnings.extend_from_slice(&self.mount.warnings);
        let mount_warnings = self.mount.warnings.clone();
        Ok(Status { pid: Some(std::process::id()), mount_warnings, ..status })
    }

    fn request(&self, request: &Request, dry_run: bool) -> Answer<Accepted> {
        nesting::refuse_backends_within(&self.mount.connection, request)
            .map_err(|it| it.to_string())?;
        let accepted = self.serving()?.request(request, dry_run).map_err(explain)?;
        if !dry_run {
            info!("{}: {}", self.mount.path, accepted.summary.join(" "));
        }
        Ok(accepted)
    }

    fn control(&self, control: JobControl) -> Answer<()> {
        self.serving()?.control(control).map_err(explain)
    }

    fn maintain(&self, command: &Maintenance) -> Answer<()> {
        self.serving()?.maintain(command).map_err(explain)
    }

    fn history(&self) -> Answer<Vec<HistoryEntry>> {
        self.serving()?.engine().history().map_err(|fault| explain(fault.into()))
    }

    fn await_close(&self) -> Answer<Phase> {
        let mut state = self.state.lock();
        let is_serving = |state: &mut State| state.phase == Phase::Serving;
        self.changed.wait_while_for(&mut state, is_serving, KERNEL_PATIENCE);
        self.changed.wait_while(&mut state, |state| state.phase == Phase::Closing);
        Ok(state.phase.clone())
    }
}

fn explain(rejection: Rejection) -> String {
    match rejection {
        Rejection::Fault(Fault::ReadOnly) => format!(
            "{rejection}; it writes if it is mounted without `ro`, and has more than half of its \
             backends or `-o degraded`"
        ),
        _ => rejection.to_string(),
    }
}
