//! Identifying a directory by its label, and locking it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::backend::{Backend, Host, PhysicalDisk, Space, Workers};
use crate::pool::base::{Context, PoolId, ReadLog, Refusal};
use crate::pool::label::{Evidence, Label, LabelError, Slots};

/// An open and locked directory.
pub(crate) struct Attachment {
    pub path: PathBuf,
    pub backend: Arc<dyn Backend>,
    /// `None` if it has not been given a label yet.
    pub evidence: Option<Evidence>,
    pub space: Space,
    pub disks: Vec<PhysicalDisk>,
    /// The result of [`Backend::identity`].
    pub identity: u64,
    /// Whether its filesystem takes no writes.
    pub is_read_only: bool,
}

impl Attachment {
    /// Inspects a locked directory that has the labels in `slots`.
    pub fn new(
        path: &Path,
        backend: Arc<dyn Backend>,
        slots: Option<Slots>,
        read_log: ReadLog,
    ) -> io::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            evidence: slots.map(|slots| Evidence::new(slots, |anchor| read_log(&*backend, anchor))),
            is_read_only: backend.is_read_only()?,
            space: backend.space()?,
            disks: backend.disks()?,
            identity: backend.identity()?,
            backend,
        })
    }
}

/// Why a path did not give a member of the pool.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AttachError {
    /// Nothing that can be recognised is there.
    #[error(transparent)]
    Absent(LabelError),
    /// Something is there that must not be used.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl From<io::Error> for AttachError {
    fn from(error: io::Error) -> Self {
        let is_absent = error.kind() == ErrorKind::NotFound;
        Self::Absent(if is_absent { LabelError::Absent } else { error.into() })
    }
}

/// Reads the label at `path` without locking or writing anything.
pub(super) fn peek(host: &dyn Host, path: &Path) -> Result<Label, AttachError> {
    Ok(read_slots(&*host.open(path)?, path)?.newer)
}

/// Opens and locks the directory at `path` if it belongs to the pool.
pub(crate) fn attach(context: &Context, path: &Path) -> Result<Attachment, AttachError> {
    let (backend, pool) = (context.host.open(path)?, context.pool);
    let read_own_slots = || match read_slots(&*backend, path)? {
        slots if slots.newer.pool == pool => Ok(slots),
        slots => Err(AttachError::from(foreign_backend(path, slots.newer.pool, pool))),
    };
    read_own_slots()?;
    backend.lock(!context.access.read_only).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => {
            Refusal::InUse { path: path.to_owned(), pool: Some(pool.to_string()) }.into()
        }
        _ => AttachError::from(error),
    })?;
    // The last owner of the lock may have written since the first read.
    let slots = read_own_slots()?;
    Ok(Attachment::new(path, backend, Some(slots), context.read_log)?)
}

pub(super) fn foreign_backend(path: &Path, theirs: PoolId, ours: PoolId) -> Refusal {
    Refusal::Stranger { path: path.to_owned(), theirs: theirs.to_string(), ours: ours.to_string() }
}

fn read_slots(backend: &dyn Backend, path: &Path) -> Result<Slots, AttachError> {
    Slots::read(backend).map_err(|error| match error {
        LabelError::TooNew(what) => Refusal::TooNew { path: path.to_owned(), what }.into(),
        other => AttachError::Absent(other),
    })
}

/// Visits all `paths` in parallel, so that a path that hangs costs one timeout and delays no other.
pub(crate) fn visit_all<T: Send + 'static, E: From<io::Error> + Send + 'static>(
    host: &Arc<dyn Host>,
    paths: &[PathBuf],
    timeout: Duration,
    visit: impl Fn(&dyn Host, &Path) -> Result<T, E> + Clone + Send + 'static,
) -> Vec<Result<T, E>> {
    let visitors = Workers::new(&**host, "visit", paths.len());
    let start = |path: &PathBuf| {
        let (host, path, visit) = (Arc::clone(host), path.clone(), visit.clone());
        visitors.submit(move || visit(&*host, &path))
    };
    let visits: Vec<_> = paths.iter().map(start).collect();
    let timed_out = || Err(no_answer(timeout).into());
    visits.into_iter().map(|visit| visit.wait(timeout).unwrap_or_else(timed_out)).collect()
}

pub(crate) fn no_answer(timeout: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer within {} s", timeout.as_secs_f64()))
}
