//! What can go wrong while a pool is in use.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::backend::shown;

/// Why the storage under a filesystem could not do what was asked.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// The backends have no free space.
    #[error("the pool is full; delete files or add a backend")]
    NoSpace,
    /// The pool was opened for reading only.
    #[error("the pool is read-only")]
    ReadOnly,
    /// The pool is being closed.
    #[error("the pool has been closed")]
    Closed,
    /// So many backends are missing that writing could split the pool in two.
    #[error("too few backends left to write: {present} of {members}; plug the others back in")]
    TooFewBackends {
        /// How many answer.
        present: usize,
        /// How many the pool has.
        members: usize,
    },
    /// No copy or parity that is available gives the right bytes.
    #[error("{what} cannot be read from the backends that are present")]
    Damaged {
        /// What was being read.
        what: String,
    },
    /// One backend failed.
    #[error("backend {}: {cause}", shown(path))]
    Io {
        /// The backend's directory.
        path: PathBuf,
        /// What the operating system said.
        cause: Arc<io::Error>,
    },
    /// The locks on a network filesystem were lost, and another host has written since.
    #[error("another host has taken the pool over; unmount it here")]
    TakenOver,
    /// Some rows of the catalog are lost, so no checkpoint can be written.
    #[error("the catalog is corrupt; unmount the pool and run `twillfs repair` on its backends")]
    CorruptCatalog,
    /// A thread has panicked, so what is in memory can no longer be trusted.
    #[error(
        "a bug has stopped the pool from writing; all that was synced is safe, so open it again"
    )]
    Panicked,
    /// An operation has to start again. It does so by itself, so no caller ever gets this.
    #[doc(hidden)]
    #[error("the catalog changed while one of its pages was read")]
    Restarting,
}

impl Fault {
    pub(crate) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged { what: what.into() }
    }

    /// Whether a backend said that there is no such file.
    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }

    /// The error number that a system call reports this as.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NoSpace => libc::ENOSPC,
            Self::ReadOnly => libc::EROFS,
            Self::Closed
            | Self::TooFewBackends { .. }
            | Self::TakenOver
            | Self::CorruptCatalog
            | Self::Panicked
            | Self::Restarting
            | Self::Damaged { .. }
            | Self::Io { .. } => libc::EIO,
        }
    }
}
