//! Finding out what a directory is, and taking hold of it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::backend::{Backend, Host, PhysicalDisk, Space, Workers};
use crate::pool::label::ancestry::{Evidence, ReadLog};
use crate::pool::label::slots::{Label, LabelError};
use crate::pool::{PoolId, Refusal};

/// An open and locked directory.
pub(in crate::pool) struct Attachment {
    pub(in crate::pool) path: PathBuf,
    pub(in crate::pool) backend: Arc<dyn Backend>,
    /// `None` if it has not been given a label yet.
    pub(in crate::pool) evidence: Option<Evidence>,
    pub(in crate::pool) space: Space,
    pub(in crate::pool) disks: Vec<PhysicalDisk>,
    /// What [`Backend::identity`] says.
    pub(in crate::pool) identity: u64,
    /// Whether its filesystem takes no writes.
    pub(in crate::pool) is_read_only: bool,
}

impl Attachment {
    /// Looks at a directory that is held, and that has these labels.
    pub(in crate::pool) fn new(
        path: &Path,
        backend: Arc<dyn Backend>,
        labels: Option<(Label, Option<Label>)>,
        read_log: ReadLog,
    ) -> io::Result<Self> {
        let evidence = labels.map(|(newer, older)| {
            Evidence::new(newer, older.as_ref(), |anchor| read_log(&*backend, anchor))
        });
        Ok(Self {
            evidence,
            is_read_only: backend.is_read_only()?,
            ..Self::unlabelled(path, backend)?
        })
    }

    /// Looks at a directory that is held for writing, and is yet to be given a label.
    pub(in crate::pool) fn unlabelled(path: &Path, backend: Arc<dyn Backend>) -> io::Result<Self> {
        let (space, disks, identity) = (backend.space()?, backend.disks()?, backend.identity()?);
        let path = path.to_owned();
        Ok(Self { path, backend, evidence: None, space, disks, identity, is_read_only: false })
    }
}

/// Why a path did not give a member of the pool.
pub(in crate::pool) enum Miss {
    /// Nothing that can be recognised is there.
    Absent(LabelError),
    /// Something is there that must not be used.
    Refused(Refusal),
}

impl Miss {
    pub(in crate::pool) fn reason(&self) -> String {
        match self {
            Self::Absent(error) => error.to_string(),
            Self::Refused(refusal) => refusal.to_string(),
        }
    }
}

impl From<io::Error> for Miss {
    fn from(error: io::Error) -> Self {
        Self::Absent(if error.kind() == ErrorKind::NotFound {
            LabelError::Absent
        } else {
            error.into()
        })
    }
}

/// What came of looking at a member's path.
pub(in crate::pool) enum Probe {
    Unchanged,
    Arrived(Box<Attachment>),
    StillAway(Miss),
    /// A later writer, on another host, has claimed what is there.
    Taken,
}

impl From<Result<Attachment, Miss>> for Probe {
    fn from(found: Result<Attachment, Miss>) -> Self {
        found.map_or_else(Self::StillAway, |attachment| Self::Arrived(Box::new(attachment)))
    }
}

/// Reads the label at `path` without locking or writing anything.
pub(in crate::pool) fn peek(host: &dyn Host, path: &Path) -> Result<Label, Miss> {
    Ok(read_labels(&*host.open(path)?, path)?.0)
}

/// Takes hold of the directory at `path` if it belongs to `pool`.
pub(in crate::pool) fn attach(
    host: &dyn Host,
    path: &Path,
    pool: PoolId,
    exclusive: bool,
    read_log: ReadLog,
) -> Result<Attachment, Miss> {
    let backend = host.open(path)?;
    let read_own_labels = || match read_labels(&*backend, path)? {
        labels if labels.0.pool == pool => Ok(labels),
        (label, _) => Err(Miss::Refused(stranger(path, label.pool, pool))),
    };
    read_own_labels()?;
    backend.lock(exclusive).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => {
            Miss::Refused(Refusal::InUse { path: path.to_owned(), pool: Some(pool.to_string()) })
        }
        _ => error.into(),
    })?;
    // The last holder of the lock may have written since the first look.
    let labels = read_own_labels()?;
    Ok(Attachment::new(path, backend, Some(labels), read_log)?)
}

pub(in crate::pool) fn stranger(path: &Path, theirs: PoolId, ours: PoolId) -> Refusal {
    Refusal::Stranger { path: path.to_owned(), theirs: theirs.to_string(), ours: ours.to_string() }
}

fn read_labels(backend: &dyn Backend, path: &Path) -> Result<(Label, Option<Label>), Miss> {
    Label::read_both(backend).map_err(|error| match error {
        LabelError::TooNew(what) => Miss::Refused(Refusal::TooNew { path: path.to_owned(), what }),
        other => Miss::Absent(other),
    })
}

/// Fails if the backend's path no longer leads to it, or its label has gone.
pub(in crate::pool) fn check_plugged(backend: &dyn Backend, has_label: bool) -> io::Result<()> {
    if backend.is_in_place()? && (!has_label || Label::exists(backend)?) {
        Ok(())
    } else {
        Err(io::Error::new(ErrorKind::NotFound, LabelError::Absent.to_string()))
    }
}

/// Visits all `paths` at once, so that one that hangs costs one deadline and holds up no other.
pub(in crate::pool) fn visit_all<T: Send + 'static, E: From<io::Error> + Send + 'static>(
    host: &Arc<dyn Host>,
    paths: &[PathBuf],
    deadline: Duration,
    visit: impl Fn(&dyn Host, &Path) -> Result<T, E> + Clone + Send + 'static,
) -> Vec<Result<T, E>> {
    let visitors = Workers::new(&**host, "visit", paths.len());
    let start = |path: &PathBuf| {
        let (host, path, visit) = (Arc::clone(host), path.clone(), visit.clone());
        visitors.submit(move || visit(&*host, &path))
    };
    let visits: Vec<_> = paths.iter().map(start).collect();
    let timed_out = || Err(no_answer(deadline).into());
    visits.into_iter().map(|visit| visit.wait(deadline).unwrap_or_else(timed_out)).collect()
}

pub(in crate::pool) fn no_answer(deadline: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer within {} s", deadline.as_secs_f64()))
}
