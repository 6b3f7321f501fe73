//! A pool opened from Rust, with no mount.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backend::LocalHost;
use crate::code::Shape;
use crate::crypto::Secret;
use crate::daemon::{self, MountOptions, Service};
use crate::engine::Engine;
use crate::fs::{self, Filesystem, Snapshot};
use crate::pool::{Credential, Fault, Refusal, Settings, refuse_if_readable_by_all};

/// An open pool, which no mount or other process can use meanwhile.
///
/// It behaves like a mount with the default options: its threads watch the backends, run the jobs,
/// and make every change durable within 5 seconds. They report events through the [`log`] crate.
/// Dropping the pool closes it; [`close`](Self::close) also says whether that worked.
///
/// ```
/// use twillfs::Pool;
/// use twillfs::code::{Code, Raid5Layout, Shape};
/// use twillfs::fs::{Creator, InodeId, Node};
///
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let scratch = tempfile::tempdir()?;
/// let backends = ["a", "b", "c", "d", "e"].map(|name| scratch.path().join(name));
/// let two_parities = Shape::new(Code::Code56, Raid5Layout::default(), 5, 2)?;
///
/// let pool = Pool::create(&backends, two_parities)?;
/// let (tree, name) = (pool.filesystem(), "greeting".as_ref());
/// let file = tree.create(InodeId::ROOT, name, Node::File, 0o644, Creator::current())?;
/// tree.write(file.inode, 0, b"hello")?;
/// pool.close()?;
///
/// std::fs::remove_dir_all(&backends[0])?;
/// std::fs::remove_dir_all(&backends[3])?;
///
/// let pool = Pool::open(&backends)?;
/// let file = pool.filesystem().lookup(InodeId::ROOT, name)?;
/// let mut bytes = [0; 5];
/// pool.filesystem().read(file.inode, 0, &mut bytes)?;
/// assert_eq!(&bytes, b"hello");
/// # Ok(())
/// # }
/// ```
pub struct Pool {
    service: Arc<Service>,
    is_closed: bool,
}

/// Why a [`Pool`] could not be created or opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The directories cannot be used as asked.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The system would not start a thread.
    #[error("cannot start the pool's threads: {0}")]
    Threads(io::Error),
}

impl Pool {
    /// Creates a pool with stripes of `shape` on directories that are empty or do not exist yet. A
    /// directory whose files every user could read is refused. The pool compresses its data.
    pub fn create(backends: &[impl AsRef<Path>], shape: Shape) -> Result<Self, OpenError> {
        Self::create_with_metadata(backends, &[] as &[&Path], shape)
    }

    /// Like [`create`](Self::create), with further backends that hold the catalog and no file data.
    pub fn create_with_metadata(
        backends: &[impl AsRef<Path>],
        metadata: &[impl AsRef<Path>],
        shape: Shape,
    ) -> Result<Self, OpenError> {
        let (backends, metadata) = (owned(backends), owned(metadata));
        backends.iter().chain(&metadata).try_for_each(|path| refuse_if_readable_by_all(path))?;
        let options = MountOptions::default();
        let settings = Settings { shape, element_bytes: None };
        let engine =
            Engine::create(Arc::new(LocalHost), &backends, &metadata, settings, &options.engine)?;
        Self::start(engine, &options)
    }

    /// Opens the pool on these directories, in any order. Backends that are not named are looked
    /// for at their last paths. With half of the backends or fewer, it is read-only.
    pub fn open(backends: &[impl AsRef<Path>]) -> Result<Self, OpenError> {
        Self::open_with(&owned(backends), &MountOptions::default())
    }

    /// Like [`open`](Self::open), but nothing is ever written to the backends.
    pub fn open_read_only(backends: &[impl AsRef<Path>]) -> Result<Self, OpenError> {
        let mut options = MountOptions::default();
        options.engine.access.read_only = true;
        Self::open_with(&owned(backends), &options)
    }

    /// Like [`open`](Self::open), for an encrypted pool. `key` is a passphrase or the recovery key, as a
    /// key file would hold it. A pool that is not encrypted is refused.
    ///
    /// The keys are then in this process's memory, so it should not be allowed to dump core.
    pub fn open_encrypted(backends: &[impl AsRef<Path>], key: &[u8]) -> Result<Self, OpenError> {
        let unusable = |error| Refusal::KeySlot { reason: format!("cannot use the key: {error}") };
        let mut options = MountOptions::default();
        options.engine.credential = Some(Credential::Secret(Secret::parse(key).map_err(unusable)?));
        Self::open_with(&owned(backends), &options)
    }

    /// The pool's files.
    pub fn filesystem(&self) -> &Filesystem {
        self.service.engine().filesystem()
    }

    /// Durably rolls back to the snapshot `name`, and returns the snapshot that is first taken of
    /// the present tree. It is atomic: a crash leaves either the old tree or the new.
    pub fn roll_back(&mut self, name: &OsStr) -> Result<Snapshot, fs::Error> {
        self.service.engine().roll_back(name)
    }

    /// Makes everything durable and releases the backends.
    pub fn close(mut self) -> Result<(), Fault> {
        self.is_closed = true;
        self.service.close()
    }

    fn open_with(backends: &[PathBuf], options: &MountOptions) -> Result<Self, OpenError> {
        Self::start(Engine::open(Arc::new(LocalHost), backends, &options.engine)?, options)
    }

    fn start(engine: Engine, options: &MountOptions) -> Result<Self, OpenError> {
        for warning in engine.pool().warnings() {
            log::warn!("{warning}");
        }
        let log_event = daemon::event_logger(engine.pool());
        let service = Service::start(engine, options.commit, log_event);
        Ok(Self { service: service.map_err(OpenError::Threads)?, is_closed: false })
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if !self.is_closed
            && let Err(fault) = self.service.close()
        {
            log::error!("the last changes may not be durable: {fault}");
        }
    }
}

fn owned(backends: &[impl AsRef<Path>]) -> Vec<PathBuf> {
    backends.iter().map(|path| path.as_ref().to_owned()).collect()
}
