//! The caller's end of the control socket.

use std::fs;
use std::io::{self, BufReader, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::geteuid;
use serde::de::DeserializeOwned;

use super::protocol::{self, ANSWER_LIMIT_BYTES, Answer, Call, Greeting, Phase, Remount};
use super::socket::{SocketName, peer_pid};
use crate::backend::RawPath;
use crate::daemon::mount::busy as users;
use crate::daemon::{Error, Mount, MountTable};
use crate::engine::{ReadBack, SnapshotAnswer, SnapshotCall, SpaceReport};
use crate::jobs::{Accepted, HistoryEntry, JobControl, Maintenance, Rejection, Request, Status};
use crate::pool::Refusal;

/// For answers that come from the daemon's memory.
pub(crate) const PROMPT_ANSWER: Duration = Duration::from_secs(20);
const PROMPTLY: Option<Duration> = Some(PROMPT_ANSWER);

/// For answers that wait on backends, which have deadlines of their own.
const EVENTUALLY: Option<Duration> = None;

/// How long a daemon may take to notice an unmount, or a killed one to let go of its locks.
const RELEASE_PATIENCE: Duration = Duration::from_secs(5);

/// A connection to a daemon that is known to be the owner's or root's.
pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    name: SocketName,
    /// The daemon's id in this PID namespace, if it has one here.
    pid: Option<u32>,
    greeting: Greeting,
}

impl Client {
    /// Connects to the daemon that serves `mount`.
    pub fn connect(mount: &Mount) -> Result<Self, Error> {
        let path = || RawPath(mount.path.clone());
        if !geteuid().is_root() && geteuid().as_raw() != mount.owner_uid {
            return Err(Error::NotOwner(path(), mount.owner_uid));
        }
        let find = || {
            // One that is closing has had this device number before.
            let is_serving = |greeting: &Greeting| greeting.phase == Phase::Serving;
            Self::find(mount.owner_uid, |name| name.device == mount.device, is_serving)
                .map_err(|error| Error::NoAnswer(path(), error))
        };
        match find()? {
            Some(client) => Ok(client),
            // A daemon that is just starting binds its socket before it answers the kernel.
            None if mount.answers() => find()?.ok_or_else(|| Error::OutOfReach(path())),
            None => Err(Error::Dead(path())),
        }
    }

    /// Connects to a daemon that mounted at `path` and has outlived its mount.
    pub fn left_behind_at(path: &Path) -> Result<Option<Self>, Error> {
        let place = SocketName::place_of(path);
        Self::find(geteuid().as_raw(), |name| name.place == place, |_| true)
            .map_err(|error| Error::NoAnswer(RawPath(path.into()), error))
    }

    /// Calls the daemons whose names fit, the newest first, until one gives a greeting that fits.
    fn find(
        owner_uid: u32,
        name_fits: impl Fn(&SocketName) -> bool,
        greeting_fits: impl Fn(&Greeting) -> bool,
    ) -> io::Result<Option<Self>> {
        for name in SocketName::newest_first().into_iter().filter(name_fits) {
            let Ok(stream) = name.connect(owner_uid) else {
                continue;
            };
            let pid = peer_pid(&stream)?;
            let mut stream = BufReader::new(stream);
            match exchange(&mut stream, &Call::Hello, PROMPTLY) {
                Ok(Ok(greeting)) if greeting_fits(&greeting) => {
                    return Ok(Some(Self { stream, name, pid, greeting }));
                }
                Ok(Err(message)) => return Err(io::Error::other(message)),
                Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error),
                // It is another, or it ended while we were calling.
                Ok(Ok(_)) | Err(_) => {}
            }
        }
        Ok(None)
    }

    pub fn status(&mut self) -> Result<Status, Error> {
        let status: Status = self.call(&Call::Status, PROMPTLY)?;
        Ok(Status { pid: self.pid.or(status.pid), ..status })
    }

    pub fn request(&mut self, request: Request, dry_run: bool) -> Result<Accepted, Error> {
        self.call(&Call::Request { request, dry_run }, EVENTUALLY)
    }

    pub fn control(&mut self, control: JobControl) -> Result<(), Error> {
        self.call(&Call::Control(control), EVENTUALLY)
    }

    pub fn remount(&mut self, remount: Remount) -> Result<(), Error> {
        self.call(&Call::Remount(remount), EVENTUALLY)
    }

    /// Whether the pool has a backend at any of these resolved paths.
    pub fn has_any_backend(&self, paths: &[PathBuf]) -> bool {
        self.greeting.backends.iter().any(|backend| paths.contains(&backend.0))
    }

    pub fn maintain(&mut self, command: Maintenance) -> Result<(), Error> {
        self.call(&Call::Maintain(command), EVENTUALLY)
    }

    pub fn history(&mut self) -> Result<Vec<HistoryEntry>, Error> {
        self.call(&Call::History, EVENTUALLY)
    }

    pub fn ask(&mut self, call: SnapshotCall) -> Result<Vec<SnapshotAnswer>, Error> {
        let mut answers = Vec::new();
        self.call_for_many(&Call::Snapshot(call), |answer| answers.push(answer))?;
        Ok(answers)
    }

    pub fn damaged_files(&mut self, hear: impl FnMut(Vec<RawPath>)) -> Result<(), Error> {
        self.call_for_many(&Call::DamagedFiles, hear)
    }

    pub fn space(&mut self) -> Result<SpaceReport, Error> {
        self.call(&Call::Space, EVENTUALLY)
    }

    /// Has files made durable and read from the backends.
    pub fn read_back(
        &mut self,
        inodes: Vec<u64>,
        seed: u64,
        hear: impl FnMut(ReadBack),
    ) -> Result<(), Error> {
        self.call_for_many(&Call::ReadBack { inodes, seed }, hear)
    }

    pub fn note_import(&mut self, directory: u64, is_unfinished: bool) -> Result<(), Error> {
        self.call(&Call::NoteImport { directory, is_unfinished }, EVENTUALLY)
    }

    /// Waits until the daemon of a mount that was taken down has flushed and released the pool.
    pub fn await_close(mut self) -> Result<(), Error> {
        match self.call(&Call::AwaitClose, EVENTUALLY)? {
            Phase::Closed(outcome) => outcome.map_err(Error::Flush),
            Phase::Serving | Phase::Closing => Err(match self.mount()? {
                Some(mount) => Error::AlsoMounted(RawPath(mount.path)),
                None => self.still_served(),
            }),
        }
    }

    /// Whether the daemon has yet to hear that its mount has ended.
    pub fn is_serving(&mut self) -> Result<bool, Error> {
        Ok(self.call::<Greeting>(&Call::Hello, PROMPTLY)?.phase == Phase::Serving)
    }

    /// A place where this daemon's pool is mounted, which may be a bind mount.
    fn mount(&self) -> io::Result<Option<Mount>> {
        let table = MountTable::read()?;
        // Device numbers are reused, so another pool's mount may have the one this daemon had.
        let is_ours = |mount: &&Mount| Self::connect(mount).is_ok_and(|it| it.name == self.name);
        Ok(table.of_device(&self.name.device).next().filter(is_ours).cloned())
    }

    fn still_served(self) -> Error {
        let path = self.greeting.mount_point;
        match (self.pid, &users::in_other_namespaces(&self.name.device)[..]) {
            (Some(pid), []) => Error::StillServed(path, pid),
            (Some(pid), holders) => Error::HeldByNamespaces(path, users::list(holders), pid),
            (None, _) => Error::StillServedOutOfSight(path),
        }
    }

    fn call<T: DeserializeOwned>(
        &mut self,
        call: &Call,
        limit: Option<Duration>,
    ) -> Result<T, Error> {
        let received = exchange(&mut self.stream, call, limit);
        self.accept(received)
    }

    fn call_for_many<T: DeserializeOwned>(
        &mut self,
        call: &Call,
        mut hear: impl FnMut(T),
    ) -> Result<(), Error> {
        let mut next = self.call(call, EVENTUALLY)?;
        while let Some(answer) = next {
            hear(answer);
            let received = receive(&mut self.stream, Ok(()));
            next = self.accept(received)?;
        }
        Ok(())
    }

    fn accept<T>(&self, received: io::Result<Answer<T>>) -> Result<T, Error> {
        received
            .map_err(|error| Error::NoAnswer(self.greeting.mount_point.clone(), error))?
            .map_err(Error::Refused)
    }
}

fn exchange<T: DeserializeOwned>(
    stream: &mut BufReader<UnixStream>,
    call: &Call,
    limit: Option<Duration>,
) -> io::Result<Answer<T>> {
    stream.get_ref().set_read_timeout(limit)?;
    stream.get_ref().set_write_timeout(limit)?;
    let sent = protocol::send(stream.get_ref(), call);
    receive(stream, sent)
}

/// The next answer, if the call was `sent`.
fn receive<T: DeserializeOwned>(
    stream: &mut BufReader<UnixStream>,
    sent: io::Result<()>,
) -> io::Result<Answer<T>> {
    match sent.and_then(|()| protocol::receive(stream, ANSWER_LIMIT_BYTES)) {
        Ok(Some(answer)) => Ok(answer),
        Err(error) if error.kind() == ErrorKind::InvalidData => Err(error),
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            Err(io::Error::new(ErrorKind::TimedOut, "it seems to be stopped"))
        }
        Ok(None) | Err(_) => Err(io::Error::other("it has ended")),
    }
}

/// Tries to `open` a pool until the daemon of an earlier mount has released it.
///
/// A pool that is really mounted is refused at once.
pub(crate) fn when_released<T, E: Into<Rejection>>(
    mut open: impl FnMut() -> Result<T, E>,
) -> Result<T, Error> {
    let mut deadline = Instant::now() + RELEASE_PATIENCE;
    loop {
        let rejection = match open() {
            Ok(opened) => return Ok(opened),
            Err(rejection) => rejection.into(),
        };
        let Rejection::Pool(Refusal::InUse { path, pool }) = &rejection else {
            return Err(rejection.into());
        };
        match lock_owner(pool.as_deref(), path)? {
            LockOwner::Mounted(mount) => return Err(Error::AlreadyMounted(RawPath(mount.path))),
            LockOwner::Flushing => deadline = Instant::now() + RELEASE_PATIENCE,
            _ if Instant::now() < deadline => {}
            LockOwner::Detached(client) => return Err(client.still_served()),
            LockOwner::Unknown => return Err(rejection.into()),
        }
        thread::sleep(Duration::from_millis(50));
    }
}

/// Who has a pool's locks.
enum LockOwner {
    Mounted(Mount),
    Flushing,
    /// A daemon whose mount cannot be seen from here.
    Detached(Box<Client>),
    /// A dying daemon, a command that works on the directories, or another machine.
    Unknown,
}

fn lock_owner(pool_id: Option<&str>, backend: &Path) -> io::Result<LockOwner> {
    let has_id = |name: &SocketName| Some(name.pool_id.as_str()) == pool_id;
    // A copy of a whole pool has the same id.
    let has_backend = |greeting: &Greeting| greeting.backends.iter().any(|path| **path == *backend);
    let found = fs::metadata(backend).and_then(|it| Client::find(it.uid(), has_id, has_backend));
    let Ok(Some(client)) = found else {
        return Ok(LockOwner::Unknown);
    };
    Ok(match client.greeting.phase {
        Phase::Serving => match client.mount()? {
            Some(mount) => LockOwner::Mounted(mount),
            None => LockOwner::Detached(Box::new(client)),
        },
        Phase::Closing => LockOwner::Flushing,
        Phase::Closed(_) => LockOwner::Unknown,
    })
}
