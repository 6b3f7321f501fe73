//! What a pool says about itself. The serialised form of [`Status`] is `twillfs status --json`,
//! which scripts rely on: add fields, rename none.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::traffic::Traffic;
use crate::backend::{PhysicalDisk, RawPath};
use crate::jobs::kinds::JobKind;
use crate::jobs::rows::JobId;

/// The state of a pool at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Status {
    pub state: PoolState,
    pub id: String,
    /// The layout of new data, in the words of the command line.
    pub code: String,
    pub parity: usize,
    pub width: usize,
    /// How many more disks may fail, by the least protected data.
    pub survives: usize,
    /// Whether all backends are on one disk, so that `survives` counts backends.
    #[serde(default)]
    pub single_disk: bool,
    /// Whether some of the backends' files have yet to be looked at, so that `survives` may fall.
    #[serde(default)]
    pub inventory_pending: bool,
    /// The daemon, which fills this in itself. `None` if the pool is not mounted.
    pub pid: Option<u32>,
    pub writable: bool,
    /// Another host has mounted the pool since, so this mount has stopped for good.
    #[serde(default)]
    pub taken_over: bool,
    pub used_bytes: u64,
    pub available_bytes: u64,
    /// The size of one copy of the catalog.
    #[serde(default)]
    pub catalog_bytes: u64,
    /// How much more the files would take if copies did not share their bytes.
    #[serde(default)]
    pub shared_bytes: u64,
    /// File data that only snapshots hold. It is part of `used_bytes`.
    #[serde(default)]
    pub snapshot_bytes: u64,
    #[serde(default)]
    pub snapshots: usize,
    /// When the newest was taken, in seconds since 1970.
    #[serde(default)]
    pub last_snapshot: Option<u64>,
    /// Since when a scheduled snapshot has been due and could not be taken, in seconds since 1970.
    #[serde(default)]
    pub snapshot_overdue_since: Option<u64>,
    /// Whether a rollback lacks the room to finish, so that the files can only be read.
    #[serde(default)]
    pub rollback_waiting: bool,
    /// Whether the backends are too full for changes that have been accepted, so that `fsync` fails.
    #[serde(default)]
    pub commits_stalled: bool,
    pub backends: Vec<BackendStatus>,
    pub jobs: Vec<JobStatus>,
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    /// The latest jobs to end since the pool was opened, oldest first.
    pub finished_jobs: Vec<Outcome>,
    /// When a scrub last ran to its end, in seconds since 1970.
    pub last_scrub: Option<u64>,
    /// How often the pool scrubs itself, and when that is next due. `None` if it never does.
    #[serde(default)]
    pub scrub_every_days: Option<NonZeroU32>,
    #[serde(default)]
    pub next_scrub: Option<u64>,
    /// The directories that an import has yet to finish with, by path from the pool's root. The
    /// engine fills this in.
    #[serde(default)]
    pub unfinished_imports: Vec<RawPath>,
    pub cache: CacheStatus,
    /// Files known to hold bytes beyond repair, by path from the pool's root. At most a thousand
    /// are named; `check` names them all.
    pub damaged_files: Vec<RawPath>,
    pub warnings: Vec<String>,
    /// Those of the warnings that are about the mount, and that no other field shows. The daemon
    /// fills this in.
    #[serde(default)]
    pub mount_warnings: Vec<String>,
}

impl Status {
    /// The verdict behind the exit code.
    pub fn condition(&self) -> Condition {
        match self.state {
            _ if !self.damaged_files.is_empty() => Condition::Damaged,
            PoolState::Unavailable => Condition::Damaged,
            PoolState::Degraded => Condition::Reduced,
            PoolState::Healthy => Condition::Whole,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PoolState {
    Healthy,
    Degraded,
    /// More backends are away, or lack their columns, than some data has parities.
    Unavailable,
}

/// How the data stands, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Condition {
    Whole,
    /// Redundancy is reduced, but all data can be read.
    Reduced,
    /// Some data cannot be read.
    Damaged,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BackendStatus {
    pub id: String,
    pub path: RawPath,
    /// The disks that it was last found on. There are none if it has not been found since the pool
    /// was opened.
    #[serde(default)]
    pub disks: Vec<PhysicalDisk>,
    /// If there are none, the disks that an earlier mount found it on. Their names may since have
    /// passed to other disks.
    #[serde(default)]
    pub former_disks: Vec<PhysicalDisk>,
    pub state: BackendState,
    /// It is being removed or replaced.
    pub leaving: bool,
    /// It is a spare, whether or not it is present.
    pub spare: bool,
    /// It holds a whole copy of the catalog.
    #[serde(default)]
    pub has_catalog: bool,
    /// It is meant for the catalog, and takes no file data.
    #[serde(default)]
    pub metadata_only: bool,
    /// It has no room for what it is meant to take.
    #[serde(default)]
    pub full: bool,
    /// It keeps the others waiting.
    #[serde(default)]
    pub slow: bool,
    /// Its filesystem takes no writes. It is still read.
    #[serde(default)]
    pub read_only: bool,
    /// It is an older copy or has lost files, and is not counted on until it is mended.
    #[serde(default)]
    pub incomplete: bool,
    /// Since when it is missing or failing, in seconds since 1970, and why.
    pub since: Option<u64>,
    pub reason: Option<String>,
    /// Column data that it holds.
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// The errors are counted across mounts, until they are cleared.
    pub checksum_errors: u64,
    pub io_errors: u64,
    /// How many errors of either kind have occurred since a scrub last covered the backend.
    #[serde(default)]
    pub errors_since_scrub: u64,
    /// `None` if the pool is not mounted, or its daemon is too old to count.
    #[serde(default)]
    pub io: Option<Traffic>,
}

impl BackendStatus {
    pub fn is_away(&self) -> bool {
        matches!(self.state, BackendState::Missing | BackendState::Failing)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum BackendState {
    Online,
    Missing,
    Failing,
    CatchingUp,
    Spare,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobStatus {
    pub id: JobId,
    pub kind: JobKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// Why it cannot go on, with the remedy. It resumes by itself once that is mended.
    pub blocked: Option<String>,
}

/// How a job ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub id: JobId,
    pub kind: JobKind,
    pub ending: Ending,
    pub done_bytes: u64,
    /// What a scrub found wrong, and how much of it was put right: 4 KiB blocks of data and
    /// parity, copies of catalog pages, and labels.
    pub bad_blocks: u64,
    pub repaired_blocks: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Ending {
    Done,
    /// It did all it could, but met bytes beyond repair: see [`Status::damaged_files`].
    Damaged,
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CacheStatus {
    pub hits: u64,
    pub misses: u64,
    pub bytes: u64,
}
