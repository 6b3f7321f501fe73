//! Waiting for the daemon of an earlier mount to release a pool's locks.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::client::Client;
use super::protocol::{Greeting, Phase};
use super::socket::SocketName;
use crate::backend::RawPath;
use crate::daemon::Error;
use crate::jobs::Rejection;
use crate::pool::Refusal;

/// How long a daemon may take to notice an unmount, or a killed daemon to release its locks.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_PERIOD: Duration = Duration::from_millis(50);

/// Tries to `open` a pool until its locks are free. A pool that is mounted is refused at once, and a
/// daemon that is flushing is waited for however long that takes.
pub(crate) fn when_released<T, E: Into<Rejection>>(
    open: impl FnMut() -> Result<T, E>,
) -> Result<T, Error> {
    when_released_within(RELEASE_TIMEOUT, open)
}

pub(crate) fn when_released_within<T, E: Into<Rejection>>(
    timeout: Duration,
    mut open: impl FnMut() -> Result<T, E>,
) -> Result<T, Error> {
    let mut deadline = Instant::now() + timeout;
    loop {
        let rejection = match open() {
            Ok(opened) => return Ok(opened),
            Err(rejection) => rejection.into(),
        };
        let Rejection::Pool(Refusal::InUse { path, pool }) = &rejection else {
            return Err(rejection.into());
        };
        let is_overdue = Instant::now() >= deadline;
        match find_daemon(pool.as_deref(), path).ok().flatten() {
            Some(daemon) if daemon.greeting.phase == Phase::Closing => {
                deadline = Instant::now() + timeout;
            }
            Some(daemon) if daemon.greeting.phase == Phase::Serving => match daemon.mount()? {
                Some(mount) => return Err(Error::AlreadyMounted(RawPath(mount.path))),
                None if is_overdue => return Err(daemon.still_served()),
                None => {}
            },
            // The locks belong to a dying daemon, an offline command, or another machine.
            _ if is_overdue => return Err(rejection.into()),
            _ => {}
        }
        thread::sleep(POLL_PERIOD);
    }
}

fn find_daemon(pool_id: Option<&str>, backend: &Path) -> io::Result<Option<Client>> {
    let has_id = |name: &SocketName| Some(name.pool_id.as_str()) == pool_id;
    // A copy of a whole pool has the same id.
    let has_backend = |greeting: &Greeting| greeting.backends.iter().any(|path| **path == *backend);
    Client::find(backend.metadata()?.uid(), has_id, has_backend)
}
