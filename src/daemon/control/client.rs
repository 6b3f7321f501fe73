//! The client side of the control socket.

use std::io::{self, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::process::geteuid;
use serde::de::DeserializeOwned;

use super::protocol::{self, ANSWER_LIMIT_BYTES, Answer, Call, Greeting, Phase};
use super::socket::{SocketName, peer_pid};
use crate::backend::RawPath;
use crate::daemon::mount::busy;
use crate::daemon::{Error, Mount, MountTable};
use crate::engine::{ReadBack, SpaceModel};
use crate::jobs::{Accepted, Request, Status};

/// For calls that the daemon answers from memory. Other calls have no timeout, because they wait
/// for backends, which have their own.
pub(super) const QUICK_CALL_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection to a daemon that is verified to run as the mount's owner or as root.
pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    name: SocketName,
    /// The daemon's id in this PID namespace, if it has one here.
    pid: Option<u32>,
    pub greeting: Greeting,
}

impl Client {
    /// Connects to the daemon that serves `mount`.
    pub fn connect(mount: &Mount) -> Result<Self, Error> {
        let path = || RawPath(mount.path.clone());
        if !geteuid().is_root() && geteuid().as_raw() != mount.owner_uid {
            return Err(Error::NotOwner(path(), mount.owner_uid));
        }
        let find = || {
            // A daemon that is closing may have had the same device number.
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
        let hash = SocketName::hash_of(path);
        Self::find(geteuid().as_raw(), |name| name.mount_point_hash == hash, |_| true)
            .map_err(|error| Error::NoAnswer(RawPath(path.into()), error))
    }

    /// Calls the daemons whose socket names match, newest first, until one gives a matching
    /// greeting.
    pub(super) fn find(
        owner_uid: u32,
        name_fits: impl Fn(&SocketName) -> bool,
        greeting_fits: impl Fn(&Greeting) -> bool,
    ) -> io::Result<Option<Self>> {
        for name in SocketName::newest_first().into_iter().filter(name_fits) {
            let Ok(stream) = name.connect(owner_uid) else {
                continue;
            };
            let pid = peer_pid(&stream)?;
            // A daemon that is reopening its pool cannot answer itself.
            if pid == Some(std::process::id()) {
                continue;
            }
            let mut stream = BufReader::new(stream);
            match exchange(&mut stream, &Call::Hello) {
                Ok(Ok(greeting)) if greeting_fits(&greeting) => {
                    return Ok(Some(Self { stream, name, pid, greeting }));
                }
                Ok(Err(message)) => return Err(io::Error::other(message)),
                Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error),
                // It is a different daemon, or it exited during the call.
                Ok(Ok(_)) | Err(_) => {}
            }
        }
        Ok(None)
    }

    pub fn status(&mut self) -> Result<Status, Error> {
        let status: Status = self.call(&Call::Status)?;
        Ok(Status { pid: self.pid.or(status.pid), ..status })
    }

    pub fn request(&mut self, request: Request, dry_run: bool) -> Result<Accepted, Error> {
        self.call(&Call::Request { request, dry_run, force: true })
    }

    pub fn space(&mut self) -> Result<SpaceModel, Error> {
        self.call(&Call::Space)
    }

    /// Has the daemon commit, and then read these files back from the backends.
    pub fn read_back(
        &mut self,
        inodes: Vec<u64>,
        seed: u64,
        receive_each: impl FnMut(ReadBack),
    ) -> Result<(), Error> {
        self.call_for_many(&Call::ReadBack { inodes, seed }, receive_each)
    }

    pub fn note_import(&mut self, directory: u64, is_unfinished: bool) -> Result<(), Error> {
        self.call(&Call::NoteImport { directory, is_unfinished })
    }

    /// Waits until the daemon of an unmounted pool has flushed it and released its backends.
    pub fn await_close(mut self) -> Result<(), Error> {
        match self.call(&Call::AwaitClose)? {
            Phase::Closed(outcome) => outcome.map_err(Error::Flush),
            Phase::Serving | Phase::Closing => Err(match self.mount()? {
                Some(mount) => Error::AlsoMounted(RawPath(mount.path)),
                None => self.still_served(),
            }),
        }
    }

    /// A place where this daemon's pool is mounted, which may be a bind mount.
    pub(super) fn mount(&self) -> io::Result<Option<Mount>> {
        let table = MountTable::read()?;
        // Device numbers are reused, so another pool's mount may have the one this daemon had.
        let is_ours =
            |mount: &&Mount| Self::connect(mount).is_ok_and(|client| client.name == self.name);
        Ok(table.of_device(self.name.device).next().filter(is_ours).cloned())
    }

    pub(super) fn still_served(self) -> Error {
        let path = self.greeting.mount_point;
        match (self.pid, &busy::in_other_namespaces(self.name.device)[..]) {
            (Some(pid), []) => Error::StillServed(path, pid),
            (Some(pid), others) => Error::HeldByNamespaces(path, busy::list(others), pid),
            (None, _) => Error::StillServedOutOfSight(path),
        }
    }

    /// Each variant of [`Call`] names the type of its answer.
    pub fn call<T: DeserializeOwned>(&mut self, call: &Call) -> Result<T, Error> {
        let works_across_versions = matches!(call, Call::Hello | Call::AwaitClose);
        if self.greeting.version != Some(protocol::VERSION) && !works_across_versions {
            return Err(Error::OtherVersion(self.greeting.mount_point.clone()));
        }
        let received = exchange(&mut self.stream, call);
        self.accept(received)
    }

    pub fn call_for_many<T: DeserializeOwned>(
        &mut self,
        call: &Call,
        mut receive_each: impl FnMut(T),
    ) -> Result<(), Error> {
        let mut next = self.call(call)?;
        while let Some(answer) = next {
            receive_each(answer);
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
) -> io::Result<Answer<T>> {
    let timeout = matches!(call, Call::Hello | Call::Status).then_some(QUICK_CALL_TIMEOUT);
    stream.get_ref().set_read_timeout(timeout)?;
    stream.get_ref().set_write_timeout(timeout)?;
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
