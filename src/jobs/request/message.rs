//! What an administrator can ask of a pool, and the answers. All of it crosses the control socket.

use std::num::NonZeroU32;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::backend::RawPath;
use crate::code::Code;
use crate::crypto::NewSlot;
use crate::jobs::rows::JobId;
use crate::pool::Compression;

/// A change to the pool, or a job. Paths are absolute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Request {
    /// With no purpose given, the first backend of a single-parity pool is for parity and any
    /// other is for capacity.
    Add {
        backends: Vec<RawPath>,
        purpose: Option<Purpose>,
    },
    Remove {
        backend: BackendSelector,
        purpose: Purpose,
    },
    /// `new` is an empty directory or a spare.
    Replace {
        old: BackendSelector,
        new: RawPath,
    },
    /// A setting that is `None` stays as it is, as far as the code allows.
    Convert {
        code: Option<Code>,
        parity: Option<usize>,
        width: Option<usize>,
        framing: FramingChange,
    },
    AddKey {
        slot: NewSlot,
    },
    RemoveKey {
        slot: u8,
    },
    Scrub,
    /// Files and directories by their inode numbers. An empty list means the whole pool.
    Defragment {
        inodes: Vec<u64>,
    },
    DeleteSnapshots(SnapshotSelection),
}

impl Request {
    /// Whether it carries a key, or makes the pool create one.
    pub fn has_secrets(&self) -> bool {
        match self {
            Self::Convert { framing, .. } => !framing.key_slots.is_empty(),
            other => matches!(other, Self::AddKey { .. }),
        }
    }
}

/// Which snapshots a request is for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SnapshotSelection {
    Named(Vec<RawPath>),
    /// This snapshot and all older ones.
    Through(RawPath),
}

/// How a conversion changes the pool's compression and encryption. The default changes nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FramingChange {
    pub compression: Option<Compression>,
    /// If there are any, the pool is to be encrypted.
    pub key_slots: Vec<NewSlot>,
}

/// What a backend is added for, or what the pool gives up when one is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Parity,
    Capacity,
    Spare,
    Metadata,
}

/// A member as the user named it: by path or by id. The member may be missing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BackendSelector {
    pub(super) typed: RawPath,
    /// `typed` as an absolute path, with and without following symbolic links.
    pub(super) paths: Vec<RawPath>,
}

impl BackendSelector {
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

/// These apply to all background work, and persist across mounts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum JobControl {
    Pause,
    Resume,
    /// Drops every job and returns the layout to what it was before them. Added backends stay.
    Cancel,
    /// Bytes of data a second. `None` or zero lifts the limit.
    Limit(Option<u64>),
}

/// The commands that change how a pool maintains itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Maintenance {
    /// Sets how often the pool scrubs itself. `None` switches scheduled scrubs off.
    ScrubEvery { days: Option<NonZeroU32> },
    /// Resets the error counts of the backend with this id, or of all backends.
    ClearErrors { backend: Option<String> },
}

/// What an accepted request does.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Accepted {
    /// Whole sentences, one to a line, that also hold for a dry run.
    pub summary: Vec<String>,
    pub warnings: Vec<String>,
    /// Reasons to think that the request is a mistake. The command line refuses it unless it is forced.
    pub risks: Vec<String>,
    /// The job to wait for. `None` after a dry run, or when nothing is left to do.
    pub job: Option<JobId>,
}
