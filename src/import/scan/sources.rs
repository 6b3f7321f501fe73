//! Resolving the source arguments, and checking that they may be imported.
//!
//! A mergerfs mount is replaced by its branches. They show which disk each file is on, and the files
//! that mergerfs hides behind others of the same name.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self as system, CWD, FlockOperation, StatVfsMountFlags};
use rustix::io::Errno;

use super::backends::is_backend;
use super::freed_space::Accounting;
use super::mounts::{MERGERFS, Mounts, SourceKind};
use crate::backend::{MountLine, shared_space_id, shown};
use crate::import::destination::Destination;
use crate::import::error::Error;
use crate::import::inode::{DirectoryCache, Stat, open_entry, open_path};
use crate::import::report::Report;

/// How many levels of stacked mounts are followed.
const MAX_LAYERS: usize = 4;

pub(crate) struct Source {
    /// Absolute, and free of links.
    pub path: PathBuf,
    pub root: Arc<OwnedFd>,
    pub stat: Stat,
    /// Equal for sources and backends that share the same free space.
    pub disk: u64,
    pub kind: SourceKind,
    /// How to tell what the removal of a file frees.
    pub(super) accounting: Accounting,
}

impl Source {
    /// The sources in the order given, each once.
    pub fn find_all(
        typed: &[PathBuf],
        destination: &Destination,
        moves: bool,
        report: &Report,
    ) -> Result<Vec<Self>, Error> {
        let table = std::fs::read("/proc/self/mountinfo")?;
        let mounts = Mounts(MountLine::all(&table).collect());
        let mut sources = Vec::<Self>::new();
        for typed in typed {
            let path =
                typed.canonicalize().map_err(|error| Error::BadSource(shown(typed), error))?;
            if mounts.leads_to(&path, destination.device, MAX_LAYERS) {
                return Err(Error::ShowsPool(shown(typed)));
            }
            for path in parts_of(path, &mounts, moves)? {
                let source = Self::open(path, &mounts, moves)?;
                if sources.iter().any(|other| other.stat.identity() == source.stat.identity()) {
                    report.warn(format!("{} is named twice, and counts once", shown(&source.path)));
                } else {
                    sources.push(source);
                }
            }
        }
        Ok(sources)
    }

    fn open(path: PathBuf, mounts: &Mounts, moves: bool) -> Result<Self, Error> {
        let unusable = |error| Error::BadSource(shown(&path), error);
        if !Stat::at(CWD, &path).map_err(unusable)?.is_directory() {
            return Err(unusable(Errno::NOTDIR.into()));
        }
        let root = open_entry(CWD, &path).map_err(unusable)?;
        let stat = Stat::of(&root).map_err(unusable)?;
        for other in mounts.other_paths(&path) {
            if lies_in_backend(&other).map_err(unusable)? {
                return Err(Error::InBackend(shown(&path)));
            }
        }
        let flags = system::fstatvfs(&root).map_err(|errno| unusable(errno.into()))?.f_flag;
        if moves && flags.contains(StatVfsMountFlags::RDONLY) {
            return Err(Error::ReadOnlySource(shown(&path)));
        }
        let mount = mounts.locate(&path).map(|(mount, _)| mount);
        Ok(Self {
            disk: shared_space_id(&root).unwrap_or(stat.device),
            kind: mount.map_or(SourceKind::Network, SourceKind::of),
            accounting: mount.filter(|_| moves).map_or(Accounting::Blocks, Accounting::of),
            root: Arc::new(root),
            stat,
            path,
        })
    }

    /// Keeps other imports from emptying or filling the source, if its filesystem has locks.
    pub fn lock(&self, moves: bool) -> Result<(), Error> {
        let kind = match moves {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        };
        match system::flock(&self.root, kind) {
            Err(Errno::WOULDBLOCK) => Err(Error::Busy(shown(&self.path))),
            Ok(()) | Err(Errno::NOLCK | Errno::BADF | Errno::NOTSUP | Errno::NOSYS) => Ok(()),
            Err(errno) => Err(Error::BadSource(shown(&self.path), errno.into())),
        }
    }

    pub fn directories(&self) -> DirectoryCache {
        DirectoryCache::new(&self.root, self.stat.device)
    }

    /// Makes the removals from the source durable, which also frees their space.
    pub fn sync(&self) -> Result<(), Error> {
        system::syncfs(&self.root)
            .map_err(|errno| Error::SourceSync(shown(&self.path), errno.into()))
    }
}

/// The directory itself or, in a mergerfs mount, its counterparts on the branches.
fn parts_of(path: PathBuf, mounts: &Mounts, moves: bool) -> Result<Vec<PathBuf>, Error> {
    let in_union = |path: &Path| mounts.locate(path).filter(|(mount, _)| mount.kind == MERGERFS);
    let Some((mount, inner)) = in_union(&path) else {
        return Ok(vec![path]);
    };
    let find = || {
        let mut parts = Vec::new();
        for branch in mounts.branches(mount)? {
            let part = branch.path.canonicalize().ok()?.join(&inner);
            match part.canonicalize() {
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
                // On this branch the name is a link or a file, and is not merged into the directory.
                Ok(resolved) if resolved != part || !part.is_dir() => {}
                Ok(resolved) if !(moves && branch.is_read_only) => parts.push(resolved),
                _ => return None,
            }
        }
        (!parts.is_empty() && parts.iter().all(|part| in_union(part).is_none())).then_some(parts)
    };
    match find() {
        Some(parts) => Ok(parts),
        None if moves || !path.is_dir() => Err(Error::Union(shown(&path))),
        None => Ok(vec![path]),
    }
}

fn lies_in_backend(path: &Path) -> io::Result<bool> {
    for above in path.ancestors() {
        match open_path(CWD, above).and_then(is_backend) {
            Ok(true) => return Ok(true),
            // This user may lack permission for a path other than the one that was named.
            Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error),
            _ => {}
        }
    }
    Ok(false)
}
