//! The directory that an import fills, and the daemon of its pool.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{CWD, StatVfsMountFlags, statvfs};

use crate::backend::shown;
use crate::daemon::{Client, MountTable};
use crate::engine::{Digest, WORKSPACE};
use crate::fs::InodeId;
use crate::import::error::Error;
use crate::import::inode::Stat;
use crate::jobs::{BackendStatus, PoolState, Status};

/// How long a pool that has all its backends may take to finish rejoining them.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(20);
pub(super) const POLL_PERIOD: Duration = Duration::from_millis(100);
/// How many inode numbers fit in one request to the daemon.
const INODES_PER_CALL: usize = 1 << 15;

/// What the backends hold, by inode number. An error says why a file cannot be read.
pub(crate) type Digests = HashMap<u64, Result<Digest, String>>;

pub(crate) struct Destination {
    /// Absolute, and free of links. It may not exist yet, but its parent does.
    pub path: PathBuf,
    pub mount_point: PathBuf,
    pub device: u64,
    pub digest_seed: u64,
    client: Mutex<Client>,
}

impl Destination {
    pub fn find(typed: &Path) -> Result<Self, Error> {
        let unusable = |error| Error::BadDestination(shown(typed), error);
        let table = MountTable::read()?;
        let (path, nearest) = match resolve(typed) {
            Ok(resolved) => resolved,
            Err(error) => {
                // If the daemon is the cause, this says so.
                table
                    .around(&table.resolve(typed).map_err(unusable)?)
                    .map(Client::connect)
                    .transpose()?;
                return Err(unusable(error));
            }
        };
        let mount = table.around(&nearest).ok_or_else(|| Error::NotInPool(shown(typed)))?;
        let client = Mutex::new(Client::connect(mount)?);
        let stat = Stat::at(CWD, &nearest).map_err(unusable)?;
        if stat.device != Stat::at(CWD, &mount.path).map_err(unusable)?.device {
            return Err(Error::NotInPool(shown(typed)));
        }
        if !stat.is_directory() {
            return Err(unusable(rustix::io::Errno::NOTDIR.into()));
        }
        if InodeId(stat.inode).is_in_snapshot() || path.iter().any(|name| name == WORKSPACE) {
            return Err(Error::NotLive(shown(typed)));
        }
        if statvfs(&nearest).map_err(io::Error::from)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
            return Err(Error::ReadOnlyPool(shown(&mount.path)));
        }
        let (mount_point, digest_seed) = (mount.path.clone(), fastrand::u64(..));
        Ok(Self { path, mount_point, device: stat.device, digest_seed, client })
    }

    pub fn daemon(&self) -> MutexGuard<'_, Client> {
        self.client.lock()
    }

    /// Whether an entry below the destination is in the pool's live tree, and is no mount point.
    pub fn holds(&self, stat: &Stat) -> bool {
        !stat.is_mount_point(self.device) && !InodeId(stat.inode).is_in_snapshot()
    }

    /// Fails unless the pool takes writes, and says whether it has all its backends and parity.
    pub fn is_healthy(&self) -> Result<bool, Error> {
        let deadline = Instant::now() + REJOIN_TIMEOUT;
        loop {
            let status = self.daemon().status()?;
            let members = || status.backends.iter().filter(|backend| !backend.spare);
            let is_one_missing = members().any(BackendStatus::is_offline);
            if !status.writable {
                return Err(Error::ReadOnlyPool(shown(&self.mount_point)));
            }
            if !is_one_missing
                && has_its_parity(&status)
                && members().all(|backend| !backend.incomplete)
            {
                return Ok(true);
            }
            if is_one_missing || Instant::now() > deadline {
                return Ok(false);
            }
            thread::sleep(POLL_PERIOD);
        }
    }

    /// Fails unless the pool is healthy enough to hold the only copy of a file.
    pub fn require_healthy(&self) -> Result<(), Error> {
        self.is_healthy()?.then_some(()).ok_or_else(|| Error::Degraded(shown(&self.mount_point)))
    }

    /// Makes everything durable, and reads files from the backends. `on_read` gets each read's length.
    pub fn read_back(
        &self,
        mut inodes: Vec<u64>,
        mut on_read: impl FnMut(u64),
    ) -> Result<Digests, Error> {
        // Inode order is the order in which the files were written.
        inodes.sort_unstable();
        inodes.dedup();
        let mut digests = Digests::new();
        for batch in inodes.chunks(INODES_PER_CALL) {
            self.daemon().read_back(batch.to_vec(), self.digest_seed, |progress| {
                on_read(progress.read_bytes);
                digests.extend(progress.files);
            })?;
        }
        Ok(digests)
    }
}

/// Either test suffices: a pool that is being promoted is healthy with less than its target parity,
/// and a pool with damaged files is not healthy even with all of it.
fn has_its_parity(status: &Status) -> bool {
    status.state == PoolState::Healthy || status.survives >= status.parity
}

/// The canonical path, and the nearest directory that exists: that path or else its parent.
fn resolve(typed: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let path = std::path::absolute(typed)?;
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Err(error), Some(parent), Some(name)) if error.kind() == ErrorKind::NotFound => {
            parent.canonicalize().map(|parent| (parent.join(name), parent))
        }
        (resolved, ..) => resolved.map(|path| (path.clone(), path)),
    }
}
