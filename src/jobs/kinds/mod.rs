//! The kinds of job, and how the runner treats each.
//!
//! Most kinds are a migration. Each of the others has its worker in a file here.

mod defragment;
mod delete_snapshot;
mod scrub;

use serde::{Deserialize, Serialize};

use self::defragment::Defragment;
pub(super) use self::defragment::Worklist;
use self::delete_snapshot::DeleteSnapshot;
use self::scrub::Scrub;
use crate::fs::InodeId;
use crate::jobs::migration::{Migration, Scope};
use crate::jobs::worker::Worker;

/// What a job is for. The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum JobKind {
    /// Adds a parity: one new column for each segment. No existing column file is touched.
    Promote,
    /// Drops the last parity and drains one backend, in place wherever the code allows.
    Demote,
    /// Spreads the data over added backends, in wider stripes or by evening out free space.
    Grow,
    /// Drains a backend and keeps the parities. Stripes narrow if too few backends remain.
    Shrink,
    /// Copies the columns of one backend to its replacement, or rebuilds them from parity.
    Replace,
    /// Rewrites every segment with another code, parity, width, compression or encryption, on the same backends.
    Convert,
    Scrub,
    /// Gives full width and parity to data that was written while a backend was missing.
    ///
    /// The pool starts this job itself, and stores no row for it. When blocked, it ends. It starts
    /// again when a backend returns, when space is freed, and at the next mount.
    CatchUp,
    Defragment,
    DeleteSnapshot,
}

impl JobKind {
    /// Creates the worker that does the job's steps.
    pub(super) fn worker(self) -> Box<dyn Worker> {
        match self {
            Self::Promote => Migration::worker(Scope::Promote),
            Self::Demote => Migration::worker(Scope::Demote),
            Self::Grow => Migration::worker(Scope::Spread),
            Self::Shrink => Migration::worker(Scope::Restripe),
            Self::Convert => Migration::worker(Scope::Convert),
            Self::Replace | Self::CatchUp => Migration::worker(Scope::Fix),
            Self::Scrub => Box::<Scrub>::default(),
            Self::Defragment => Box::new(Defragment { highest: InodeId(0) }),
            Self::DeleteSnapshot => Box::new(DeleteSnapshot),
        }
    }

    /// The lowest rank runs first. Jobs of equal rank run in the order they were requested.
    pub(super) fn rank(self) -> u8 {
        match self {
            // Redundancy may be reduced until a replacement ends.
            Self::Replace => 0,
            // Data that is freed need not be moved.
            Self::DeleteSnapshot => 1,
            Self::Promote | Self::Demote | Self::Grow | Self::Shrink | Self::Convert => 2,
            Self::CatchUp => 3,
            Self::Scrub => 4,
            Self::Defragment => 5,
        }
    }

    /// Whether a request for a second job of this kind returns the one that is running.
    pub(super) fn is_single(self) -> bool {
        matches!(self, Self::Scrub | Self::Defragment | Self::DeleteSnapshot)
    }

    /// Whether deleted files are freed before the job's next step, which might move their bytes.
    /// Jobs that restore redundancy do not wait for that.
    pub(super) fn yields_to_reclaim(self) -> bool {
        !matches!(self, Self::Replace | Self::CatchUp)
    }

    /// Whether the job runs the cleaner when it is out of space. A promotion promises to move no
    /// data, a catch-up ends instead, and defragmenting has already cleaned all that it could.
    pub(super) fn cleans_for_space(self) -> bool {
        !matches!(self, Self::Promote | Self::CatchUp | Self::Defragment)
    }
}
