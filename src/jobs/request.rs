//! What an administrator can ask of a pool, and the answers. All of it crosses the control socket.

use std::fmt;
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::RawPath;
use crate::code::Code;
use crate::pool::{Fault, Refusal};

/// A change to the pool, or a scrub. Paths are absolute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Request {
    /// With no purpose given, the first backend of a single-parity pool is for parity and any
    /// other is for capacity.
    Add {
        backends: Vec<RawPath>,
        purpose: Option<Purpose>,
    },
    Remove {
        backend: Selector,
        purpose: Purpose,
    },
    /// `new` is an empty directory or a spare.
    Replace {
        old: Selector,
        new: RawPath,
    },
    /// What is not given stays as it is, as far as the code allows.
    Convert {
        code: Option<Code>,
        parity: Option<usize>,
        width: Option<usize>,
    },
    Scrub,
}

/// What a backend is added for, or what the pool gives up when one is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Parity,
    Capacity,
    Spare,
}

/// A member as the user named it: by path or by id. The member may be gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Selector {
    pub(super) typed: RawPath,
    /// What `typed` comes to as a path, with and without following symbolic links.
    pub(super) paths: Vec<RawPath>,
}

impl Selector {
    /// Resolves `typed` against the working directory, so call this where it was typed.
    pub fn new(typed: &Path) -> Self {
        let absolute = std::path::absolute(typed);
        let through_parent = absolute
            .as_ref()
            .ok()
            .and_then(|path| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)));
        let paths = [absolute.ok(), through_parent, typed.canonicalize().ok()];
        Self {
            typed: RawPath(typed.into()),
            paths: paths.into_iter().flatten().map(RawPath).collect(),
        }
    }
}

/// Steering applies to all background work, and lasts across mounts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Steer {
    Pause,
    Resume,
    /// Drops every job and returns the layout to what it was before them. Added backends stay.
    Cancel,
    /// Bytes of data a second. `None` or zero lifts the limit.
    Limit(Option<u64>),
}

/// Numbers the jobs of one pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct JobId(pub u64);

/// What a job is for. The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum JobKind {
    Promote,
    Demote,
    Grow,
    Shrink,
    Replace,
    Convert,
    Scrub,
    /// Started by the pool itself, for data written while a backend was away.
    CatchUp,
}

impl fmt::Display for JobKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Promote => "promote",
            Self::Demote => "demote",
            Self::Grow => "grow",
            Self::Shrink => "shrink",
            Self::Replace => "replace",
            Self::Convert => "convert",
            Self::Scrub => "scrub",
            Self::CatchUp => "catch-up",
        })
    }
}

/// What an accepted request does.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Proposal {
    /// Whole sentences, one to a line, true of a dry run as well.
    pub summary: Vec<String>,
    pub warnings: Vec<String>,
    /// The job to wait for. `None` after a dry run, or when nothing is left to do.
    pub job: Option<JobId>,
}

/// Why a request was turned down. Each message is complete, with the remedy.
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
