//! The pool that a command is about: a mount, or directories that this process opens.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Failure;
use super::output::{quoted, quoted_all};
use crate::backend::{LocalHost, RawPath};
use crate::daemon::{self, Client, Error, Mount, MountTable, is_backend};
use crate::engine::{Engine, Options};

/// What the words of `POOL` turn out to name.
pub(super) enum Target<'a> {
    Mounted(Mount),
    Directories(&'a [PathBuf]),
}

impl<'a> Target<'a> {
    pub fn find(words: &'a [PathBuf]) -> Result<Self, Failure> {
        let table = MountTable::read()?;
        if let [word] = words {
            let path = table.resolve(word)?;
            return match table.at(&path) {
                Some(mount) => Ok(Self::Mounted(mount.clone())),
                None if is_backend(&path) => Ok(Self::Directories(words)),
                None => Err(not_a_mount_point(&RawPath(path))),
            };
        }
        // These are not resolved, since that would wait on a backend that hangs.
        let is_mounted =
            |word: &&PathBuf| std::path::absolute(word).is_ok_and(|path| table.at(&path).is_some());
        match words.iter().find(is_mounted) {
            Some(word) => Err(Failure::Usage(format!(
                "{} is a mount point, so nothing else is needed to name the pool; see --help",
                RawPath::from(word)
            ))),
            None => Ok(Self::Directories(words)),
        }
    }

    /// The words that name the pool in a suggested command.
    pub fn spelling(&self) -> String {
        match self {
            Self::Mounted(mount) => quoted(&mount.path),
            Self::Directories(paths) => quoted_all(*paths),
        }
    }
}

/// Refuses a mount point, and says what to do instead.
pub(super) fn unmounted<'a>(words: &'a [PathBuf], remedy: &str) -> Result<Target<'a>, Failure> {
    match Target::find(words)? {
        Target::Mounted(mount) => {
            Err(Failure::Refused(format!("{} is a mounted pool; {remedy}", RawPath(mount.path))))
        }
        directories => Ok(directories),
    }
}

/// Connects to the daemon of the pool that is mounted at `typed`.
pub(super) fn connect(typed: &Path) -> Result<Client, Failure> {
    let table = MountTable::read()?;
    let path = RawPath(table.resolve(typed)?);
    Ok(Client::connect(table.at(&path).ok_or_else(|| not_a_mount_point(&path))?)?)
}

/// Opens a pool that is not mounted.
pub(super) fn open(directories: &[PathBuf], read_only: bool) -> Result<Engine, Failure> {
    let mut options = Options::default();
    options.access.read_only = read_only;
    Ok(daemon::when_released(|| Engine::open(Arc::new(LocalHost), directories, &options))?)
}

/// Says what `path` is instead.
pub(super) fn not_a_mount_point(path: &RawPath) -> Failure {
    let around = MountTable::read().ok().and_then(|table| table.around(path).cloned());
    Failure::Refused(match around {
        Some(mount) => {
            format!("{path} is not a mount point; name the one it lies in, {}", RawPath(mount.path))
        }
        None if is_backend(path) => {
            format!("{path} is a backend; name the pool's mount point instead")
        }
        None => match std::fs::read_dir(&**path) {
            Ok(_) => Error::NotMounted(path.clone()).to_string(),
            Err(error) => {
                format!("cannot use {path}: {error}; check the path, and that you may read it")
            }
        },
    })
}
