//! The error for a request that is rejected.

use std::io;

use crate::backend::RawPath;
use crate::fs::{self, INVALID_NAME, MAX_NAME_BYTES};
use crate::pool::{Fault, Refusal};

/// Why a request was rejected. Each message is complete, with the remedy.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("{0}")]
    Impossible(String),
    #[error("cannot write {path}: {cause}")]
    Destination { path: RawPath, cause: io::Error },
    #[error(transparent)]
    Pool(#[from] Refusal),
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// A [`Rejection::Impossible`] with a formatted message.
macro_rules! impossible {
    ($($message:tt)*) => { Rejection::Impossible(format!($($message)*)) };
}

pub(super) use impossible;

impl Rejection {
    /// Explains why an operation on the snapshot `name` failed.
    pub(crate) fn of_snapshot(name: &RawPath, error: fs::Error) -> Self {
        match error {
            fs::Error::NoSnapshot => {
                impossible!(
                    "there is no snapshot named '{name}'; `twillfs snapshot list` shows them"
                )
            }
            fs::Error::Exists => {
                impossible!("there is a snapshot named '{name}' already; choose another name")
            }
            fs::Error::NameTooLong => {
                impossible!(
                    "the name is too long; a snapshot's name has up to {MAX_NAME_BYTES} bytes"
                )
            }
            fs::Error::Invalid(INVALID_NAME) => impossible!(
                "'{name}' cannot name a snapshot; give one that is not empty, `.` or `..`, and has no slash"
            ),
            other => Self::of_selected_snapshots(other),
        }
    }

    /// For an error about snapshots whose names have been checked.
    pub(crate) fn of_selected_snapshots(error: fs::Error) -> Self {
        match error {
            fs::Error::NoSnapshot => impossible!(
                "a snapshot has been deleted meanwhile; `twillfs snapshot list` shows those that are left"
            ),
            fs::Error::Storage(Fault::NoSpace) => impossible!(
                "the pool has no space for that; delete files or snapshots, or add a backend"
            ),
            fs::Error::Storage(fault) => fault.into(),
            other => impossible!("{other}"),
        }
    }
}
