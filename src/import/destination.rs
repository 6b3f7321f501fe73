//! The directory that an import fills, and the daemon of its pool.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{CWD, StatVfsMountFlags, statvfs};

use super::error::Error;
use super::stat::Stat;
use crate::backend::{RawPath, shown};
use crate::daemon::{self, Client, MountTable};
use crate::engine::{Digest, SpaceReport, WORKSPACE};
use crate::fs::InodeId;
use crate::jobs::{BackendStatus, Ending, JobId, JobKind, PoolState, Request, Status};

/// How long a pool that has all its backends may take to count on them again.
const REJOINING_PATIENCE: Duration = Duration::from_secs(20);
const POLL_PERIOD: Duration = Duration::from_millis(100);
/// So many inode numbers fit in one call.
const INODES_PER_CALL: usize = 1 << 15;

/// What the backends hold, by inode number. An error says why a file cannot be read.
pub(super) type Digests = HashMap<u64, Result<Digest, String>>;

pub(super) struct Destination {
    /// Absolute, and free of links. It may not exist yet, but its parent does.
    pub path: PathBuf,
    pub mount_point: PathBuf,
    pub device: u64,
    /// For all digests of this run.
    pub seed: u64,
    client: Client,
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
        let client = Client::connect(mount)?;
        let stat = Stat::at(CWD, nearest.as_os_str()).map_err(unusable)?;
        if stat.device != Stat::at(CWD, mount.path.as_os_str()).map_err(unusable)?.device {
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
        let (mount_point, seed) = (mount.path.clone(), fastrand::u64(..));
        Ok(Self { path, mount_point, device: stat.device, seed, client })
    }

    /// Whether an entry below it is of the pool's live tree, and not mounted there.
    pub fn holds(&self, stat: &Stat) -> bool {
        !stat.is_mount_point(self.device) && !InodeId(stat.inode).is_in_snapshot()
    }

    /// Fails unless the pool takes writes, and says whether it has all its backends and parity.
    pub fn is_healthy(&mut self) -> Result<bool, Error> {
        let deadline = Instant::now() + REJOINING_PATIENCE;
        loop {
            let status = self.client.status()?;
            let members = || status.backends.iter().filter(|backend| !backend.spare);
            let lacks_one = members().any(BackendStatus::is_away);
            if !status.writable {
                return Err(Error::ReadOnlyPool(shown(&self.mount_point)));
            }
            if !lacks_one && has_its_parity(&status) && members().all(|it| !it.incomplete) {
                return Ok(true);
            }
            if lacks_one || Instant::now() > deadline {
                return Ok(false);
            }
            thread::sleep(POLL_PERIOD);
        }
    }

    /// Fails unless the pool is fit to hold the only copy of a file.
    pub fn require_sound(&mut self) -> Result<(), Error> {
        self.is_healthy()?.then_some(()).ok_or_else(|| Error::Degraded(shown(&self.mount_point)))
    }

    pub fn space(&mut self) -> Result<SpaceReport, Error> {
        Ok(self.client.space()?)
    }

    /// Makes everything durable, and reads files from the backends. `on_read` is told of the bytes.
    pub fn read_back(
        &mut self,
        mut inodes: Vec<u64>,
        mut on_read: impl FnMut(u64),
    ) -> Result<Digests, Error> {
        // That is the order in which they were written.
        inodes.sort_unstable();
        inodes.dedup();
        let mut digests = Digests::new();
        for some in inodes.chunks(INODES_PER_CALL) {
            self.client.read_back(some.to_vec(), self.seed, |news| {
                on_read(news.read_bytes);
                digests.extend(news.files);
            })?;
        }
        Ok(digests)
    }

    pub fn note(&mut self, directory: u64, is_unfinished: bool) -> Result<(), daemon::Error> {
        self.client.note_import(directory, is_unfinished)
    }

    /// Whether the last conversion to end since the pool was mounted was cancelled.
    pub fn has_cancelled_conversion(&mut self) -> Result<bool, daemon::Error> {
        let finished = self.client.status()?.finished_jobs;
        let last = finished.iter().rfind(|job| job.kind == JobKind::Convert);
        Ok(last.is_some_and(|job| job.ending == Ending::Cancelled))
    }

    /// Starts a job that gives all data the pool's layout, if any lacks it.
    pub fn restripe(&mut self) -> Result<Option<JobId>, daemon::Error> {
        let request = Request::Convert { code: None, parity: None, width: None };
        Ok(self.client.request(request, false)?.job)
    }

    /// Waits for a job, for as long as the jobs go on by themselves.
    pub fn wait_for(&mut self, job: JobId) -> Result<(), daemon::Error> {
        while let Status { paused: false, jobs, .. } = self.client.status()?
            && jobs.iter().any(|it| it.id == job && it.blocked.is_none())
        {
            thread::sleep(POLL_PERIOD);
        }
        Ok(())
    }
}

/// The error for a failure to change `path` in the pool.
pub(super) fn unwritable(path: PathBuf, error: impl Into<io::Error>) -> Error {
    match error.into() {
        error if error.kind() == ErrorKind::StorageFull => Error::Full,
        error => Error::Unwritable(RawPath(path), error),
    }
}

/// A pool that is being promoted is healthy with less, and one with damaged files is not with all.
fn has_its_parity(status: &Status) -> bool {
    status.state == PoolState::Healthy || status.survives >= status.parity
}

/// The path free of links, and the same again or, if it does not exist, its parent.
fn resolve(typed: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let path = std::path::absolute(typed)?;
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Err(error), Some(parent), Some(name)) if error.kind() == ErrorKind::NotFound => {
            parent.canonicalize().map(|parent| (parent.join(name), parent))
        }
        (resolved, ..) => resolved.map(|path| (path.clone(), path)),
    }
}
