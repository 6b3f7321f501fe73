//! The pool that a command is about: a mount, or backends that this process opens itself.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, ValueHint};

use super::Failure;
use super::keys::argument::KeyArgument;
use super::output::{quoted, quoted_all};
use crate::backend::{LocalHost, RawPath};
use crate::daemon::{self, Client, Error, KeySource, Mount, MountTable, is_backend};
use crate::engine::{Engine, Options};
use crate::jobs::{KeySlotStatus, LabelStatus};

#[derive(Args)]
pub(crate) struct PoolArgument {
    /// The mount point, or the backends of a pool that is not mounted
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    pub words: Vec<PathBuf>,

    #[command(flatten)]
    pub key: KeyArgument,
}

impl PoolArgument {
    pub fn location(&self) -> Result<PoolLocation<'_>, Failure> {
        PoolLocation::find_with_key(&self.words, &self.key)
    }
}

// The arguments of a command that lists something about a pool.
#[derive(Args)]
pub(crate) struct ListArguments {
    /// Print JSON
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub pool: PoolArgument,
}

#[derive(Args)]
pub(crate) struct BackendsArgument {
    /// Backends, in any order; any not named are looked for at their last known paths
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    pub directories: Vec<PathBuf>,

    #[command(flatten)]
    pub key: KeyArgument,
}

/// What the words of `POOL` turn out to name.
pub(crate) enum PoolLocation<'a> {
    Mounted(Mount),
    Unmounted(&'a [PathBuf]),
}

impl<'a> PoolLocation<'a> {
    pub fn find(words: &'a [PathBuf]) -> Result<Self, Failure> {
        let table = MountTable::read()?;
        if let [word] = words {
            let path = table.resolve(word)?;
            return match table.at(&path) {
                Some(mount) => Ok(Self::Mounted(mount.clone())),
                None if is_backend(&path) => Ok(Self::Unmounted(words)),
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
            None => Ok(Self::Unmounted(words)),
        }
    }

    /// Also fails if the pool is mounted, and `key` names a file that would not unlock it.
    pub fn find_with_key(words: &'a [PathBuf], key: &KeyArgument) -> Result<Self, Failure> {
        let location = Self::find(words)?;
        if let Self::Mounted(mount) = &location {
            key.verify(mount)?;
        }
        Ok(location)
    }

    /// The pool's key slots, of which it has none unless it is encrypted. This needs no key.
    pub fn key_slots(&self) -> Result<Vec<KeySlotStatus>, Failure> {
        Ok(match self {
            Self::Mounted(mount) => daemon::status_of(mount)?.key_slots,
            Self::Unmounted(directories) => read_labels(directories)?.key_slots,
        })
    }

    /// The words that name the pool in a suggested command.
    pub fn spelling(&self) -> String {
        match self {
            Self::Mounted(mount) => quoted(&mount.path),
            Self::Unmounted(paths) => quoted_all(*paths),
        }
    }
}

/// Returns the spelling of a pool's backends. Refuses a mount point, and says what to do instead.
pub(crate) fn require_unmounted(words: &[PathBuf], remedy: &str) -> Result<String, Failure> {
    match PoolLocation::find(words)? {
        PoolLocation::Mounted(mount) => {
            Err(Failure::Refused(format!("{} is a mounted pool; {remedy}", RawPath(mount.path))))
        }
        directories => Ok(directories.spelling()),
    }
}

/// Connects to the daemon of the pool that is mounted at `typed`.
pub(crate) fn connect(typed: &Path) -> Result<Client, Failure> {
    let table = MountTable::read()?;
    let path = RawPath(table.resolve(typed)?);
    Ok(Client::connect(table.at(&path).ok_or_else(|| not_a_mount_point(&path))?)?)
}

pub(crate) fn read_labels(directories: &[PathBuf]) -> Result<LabelStatus, Failure> {
    Ok(daemon::when_released(|| Engine::read_labels(Arc::new(LocalHost), directories))?)
}

/// Opens a pool that is not mounted.
pub(crate) fn open(
    directories: &[PathBuf],
    key: &KeySource,
    read_only: bool,
) -> Result<Engine, Failure> {
    let mut options = Options::default();
    options.access.read_only = read_only;
    Ok(key.unlock(&options, |options| Engine::open(Arc::new(LocalHost), directories, options))?)
}

/// Opens a pool that is not mounted, runs `work` on it, and closes it.
pub(crate) fn with_engine<T, E: Into<Error>>(
    directories: &[PathBuf],
    key: &KeyArgument,
    read_only: bool,
    work: impl FnOnce(&Engine) -> Result<T, E>,
) -> Result<T, Failure> {
    let engine = open(directories, key.source(), read_only)?;
    let outcome = work(&engine);
    engine.close().map_err(Error::from)?;
    Ok(outcome.map_err(Into::into)?)
}

/// Explains what `path` is, if not a mount point.
pub(crate) fn not_a_mount_point(path: &RawPath) -> Failure {
    let around = MountTable::read().ok().and_then(|table| table.around(path).cloned());
    Failure::Refused(match around {
        Some(mount) => {
            format!(
                "{path} is not a mount point; name the mount that contains it, {}",
                RawPath(mount.path)
            )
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
