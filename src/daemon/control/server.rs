//! The server side of the control socket.
//!
//! Each client has a thread, so a request that waits on a backend does not hold up `status`.

use std::io::{self, BufReader};
use std::ops::ControlFlow;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use log::{debug, info, warn};
use parking_lot::{Condvar, Mutex};
use serde::Serialize;

use super::protocol::{self, Answer, CALL_LIMIT_BYTES, Call, Greeting, Phase};
use super::public_status;
use super::socket::{Listener, is_owner_or_root};
use crate::backend::RawPath;
use crate::daemon::mount::mounted_pool::MountedPool;
use crate::daemon::mount::nesting;
use crate::daemon::process::resources::forbid_core_dumps;
use crate::daemon::{Error, Service};
use crate::engine::{SnapshotAnswer, SpaceModel, read_back};
use crate::fs::InodeId;
use crate::jobs::{Rejection, Status};
use crate::pool::Fault;

/// How long after an unmount the kernel may take to end the connection.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long clients have to fetch the outcome once the pool is closed.
const CLIENT_GRACE_PERIOD: Duration = Duration::from_secs(10);

pub(crate) struct ControlServer {
    listener: Listener,
    pool: Arc<MountedPool>,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    phase: Phase,
    clients: usize,
}

impl ControlServer {
    pub fn start(listener: Listener, pool: Arc<MountedPool>) -> io::Result<Arc<Self>> {
        let state = Mutex::new(State { phase: Phase::Serving, clients: 0 });
        let server = Arc::new(Self { listener, pool, state, changed: Condvar::new() });
        let reporter = Arc::downgrade(&server);
        server.pool.connection.offer_report(move || {
            public_status::encode(reporter.upgrade().ok_or(io::ErrorKind::NotConnected)?.status())
        });
        let acceptor = Arc::clone(&server);
        thread::Builder::new().name("control".into()).spawn(move || acceptor.accept_clients())?;
        Ok(server)
    }

    fn phase(&self) -> Phase {
        self.state.lock().phase.clone()
    }

    pub fn enter(&self, phase: Phase) {
        self.state.lock().phase = phase;
        self.changed.notify_all();
    }

    /// Rejects new clients, and lets those that are connected finish.
    pub fn stop(&self) -> io::Result<()> {
        self.listener.close()?;
        self.changed.wait_while_for(
            &mut self.state.lock(),
            |state| state.clients > 0,
            CLIENT_GRACE_PERIOD,
        );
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

    /// Another user's connection is closed unread, and costs no thread and no memory.
    fn admit(self: &Arc<Self>, stream: UnixStream) -> io::Result<()> {
        if !is_owner_or_root(&stream, rustix::process::getuid().as_raw())? {
            return Ok(());
        }
        // Counted here, or `stop` could miss a client whose thread has not started.
        self.state.lock().clients += 1;
        let server = Arc::clone(self);
        let serve_client = move || {
            if let Err(error) = server.serve_client(&stream) {
                debug!("a client of the control socket is gone: {error}");
            }
            server.note_client_gone();
        };
        let spawned = thread::Builder::new().name("client".into()).spawn(serve_client);
        spawned.map(drop).inspect_err(|_| self.note_client_gone())
    }

    fn note_client_gone(&self) {
        self.state.lock().clients -= 1;
        self.changed.notify_all();
    }

    fn serve_client(&self, stream: &UnixStream) -> io::Result<()> {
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
            Call::AwaitClose => protocol::send(stream, &self.await_close()),
            Call::Status => protocol::send(stream, &self.status()),
            Call::Request { request, dry_run, force } => self.reply(stream, |service| {
                nesting::refuse_backends_within(&self.pool.connection, &request)?;
                if request.has_secrets() && !dry_run {
                    forbid_core_dumps()?;
                }
                let accepted = service.command(|engine| engine.submit(&request, dry_run, force))?;
                if !dry_run && (force || accepted.risks.is_empty()) {
                    info!("{}: {}", self.pool.path(), accepted.summary.join(" "));
                }
                Ok(accepted)
            }),
            Call::Control(control) => {
                self.reply(stream, |service| Ok(service.command(|engine| engine.control(control))?))
            }
            Call::Maintain(command) => self
                .reply(stream, |service| Ok(service.command(|engine| engine.maintain(&command))?)),
            Call::History => self.reply(stream, |service| Ok(service.engine().history()?)),
            Call::Keyring => self.reply(stream, |service| {
                let pool = service.engine().pool();
                Ok(pool.encryption().map(|(encryption, _)| (pool.id().0, encryption.keyring)))
            }),
            Call::Space => {
                self.reply(stream, |service| Ok(SpaceModel::measure(service.engine().store())?))
            }
            Call::NoteImport { directory, is_unfinished } => self.reply(stream, |service| {
                let noted = service.engine().note_import(InodeId(directory), is_unfinished);
                noted.map_err(|error| Error::Refused(error.to_string()))
            }),
            Call::Remount { mount_point, options, sloppy } => {
                let remounted = self.pool.remount(&mount_point, &options, sloppy);
                protocol::send(stream, &remounted.map_err(|error| error.to_string()))
            }
            Call::Snapshot(call) => self.reply_with_many(stream, |service, send| {
                Ok(service.engine().answer(&call, |answer| {
                    if let SnapshotAnswer::Created(name) = &answer {
                        info!("{}: took the snapshot {name}", self.pool.path());
                    }
                    send(answer)
                })?)
            }),
            Call::DamagedFiles => self.reply_with_many(stream, |service, send| {
                Ok(service.engine().damaged_files(|page| match send(page) {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                })?)
            }),
            Call::ReadBack { inodes, seed } => self.reply_with_many(stream, |service, send| {
                Ok(read_back(service.engine().filesystem(), &inodes, seed, send)?)
            }),
        }
    }

    fn reply<T: Serialize>(
        &self,
        stream: &UnixStream,
        serve: impl FnOnce(&Service) -> Result<T, Error>,
    ) -> io::Result<()> {
        protocol::send(stream, &self.service().and_then(|service| serve(&service)).map_err(explain))
    }

    /// `serve` is given a function that sends one answer, and returns whether to continue.
    fn reply_with_many<T: Serialize>(
        &self,
        stream: &UnixStream,
        serve: impl FnOnce(&Service, &mut dyn FnMut(T) -> bool) -> Result<(), Error>,
    ) -> io::Result<()> {
        let (mut sent, mut is_cut_short) = (Ok(()), false);
        let mut send = |answer| {
            sent = protocol::send(stream, &Answer::Ok(Some(answer)));
            is_cut_short = self.phase() != Phase::Serving;
            sent.is_ok() && !is_cut_short
        };
        let outcome = self.service().and_then(|service| serve(&service, &mut send));
        // An unmount cuts the answers short, which the client must not mistake for their end.
        let outcome = if is_cut_short { Err(Error::Unmounted(self.pool.path())) } else { outcome };
        sent.and_then(|()| protocol::send(stream, &outcome.map(|()| None::<T>).map_err(explain)))
    }

    /// Fails once the pool has been unmounted.
    fn service(&self) -> Result<Arc<Service>, Error> {
        match self.phase() {
            Phase::Serving => Ok(self.pool.service()),
            _ => Err(Error::Unmounted(self.pool.path())),
        }
    }

    fn greeting(&self) -> Answer<Greeting> {
        let backends = self.pool.backend_paths().into_iter().map(RawPath).collect();
        let (version, mount_point) = (Some(protocol::VERSION), self.pool.path());
        Ok(Greeting { version, mount_point, backends, phase: self.phase() })
    }

    fn status(&self) -> Answer<Status> {
        let mut status = self.service().map_err(explain)?.engine().status();
        status.warnings.extend_from_slice(&self.pool.warnings);
        let mount_warnings = self.pool.warnings.clone();
        Ok(Status { pid: Some(std::process::id()), mount_warnings, ..status })
    }

    fn await_close(&self) -> Answer<Phase> {
        let mut state = self.state.lock();
        let is_serving = |state: &mut State| state.phase == Phase::Serving;
        self.changed.wait_while_for(&mut state, is_serving, DISCONNECT_TIMEOUT);
        self.changed.wait_while(&mut state, |state| state.phase == Phase::Closing);
        Ok(state.phase.clone())
    }
}

fn explain(error: Error) -> String {
    match error {
        Error::Rejected(Rejection::Fault(Fault::ReadOnly)) => format!(
            "{error}; it is writable if it is mounted without `ro`, and has more than half of its \
             backends or `-o degraded`"
        ),
        _ => error.to_string(),
    }
}
