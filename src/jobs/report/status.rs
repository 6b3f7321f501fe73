//! The status of a pool. The serialised form of [`Status`] is `twillfs status --json`, which
//! scripts rely on: add fields, rename none.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::encryption::{EncryptionState, KeySlotStatus};
use crate::backend::{
    LATENCY_BOUNDS_MICROSECONDS, MeterReading, PhysicalDisk, RawPath, RequestCounts,
};
use crate::catalog::LockStats;
use crate::jobs::kinds::JobKind;
use crate::jobs::rows::JobId;
use crate::store::CacheStats;

/// The state of a pool at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Status {
    pub state: PoolState,
    pub id: String,
    /// The code for new data, as the command line spells it.
    pub code: String,
    pub parity: usize,
    pub width: usize,
    /// How many more disk failures the least protected data survives.
    pub survives: usize,
    /// Whether all backends are on one disk, so that `survives` counts backends.
    pub single_disk: bool,
    /// Whether the inventory is incomplete, so that `survives` may still fall.
    pub inventory_pending: bool,
    /// The daemon, which fills this in itself. `None` if the pool is not mounted.
    pub pid: Option<u32>,
    pub writable: bool,
    /// Another host has mounted the pool since, so this mount has stopped permanently.
    pub taken_over: bool,
    /// For new data, as the command line spells it.
    pub compression: String,
    pub encryption: EncryptionState,
    pub key_slots: Vec<KeySlotStatus>,
    pub used_bytes: u64,
    /// What `used_bytes` take after compression, without parity.
    pub stored_bytes: u64,
    /// How much more fits, if it does not compress.
    pub available_bytes: u64,
    /// The size of one catalog replica.
    pub catalog_bytes: u64,
    /// How much more the files would take if copies did not share their bytes.
    pub shared_bytes: u64,
    /// File data that only snapshots hold. It is part of `used_bytes`.
    pub snapshot_bytes: u64,
    pub snapshots: usize,
    /// When the newest snapshot was taken, in seconds since 1970.
    pub last_snapshot: Option<u64>,
    /// Since when a scheduled snapshot has been due and could not be taken, in seconds since 1970.
    pub snapshot_overdue_since: Option<u64>,
    /// Whether a rollback lacks the space to finish, so that the files can only be read.
    pub rollback_waiting: bool,
    /// Whether the backends are too full for changes that have been accepted, so that `fsync` fails.
    pub commits_stalled: bool,
    pub backends: Vec<BackendStatus>,
    pub jobs: Vec<JobStatus>,
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    /// The latest jobs to end since the pool was opened, oldest first.
    pub finished_jobs: Vec<JobOutcome>,
    /// When a scrub last ran to its end, in seconds since 1970.
    pub last_scrub: Option<u64>,
    /// How often the pool scrubs itself, and when that is next due. `None` if it never does.
    pub scrub_every_days: Option<NonZeroU32>,
    pub next_scrub: Option<u64>,
    /// The directories with an unfinished import, by path from the pool's root. The engine fills
    /// this in.
    pub unfinished_imports: Vec<RawPath>,
    pub cache: CacheStats,
    pub catalog_lock: LockStats,
    /// Files known to hold bytes beyond repair, by path from the pool's root. At most a thousand
    /// are listed; `check` lists them all.
    pub damaged_files: Vec<RawPath>,
    pub warnings: Vec<String>,
    /// The warnings that are about the mount, and that no other field shows. The daemon fills this
    /// in.
    pub mount_warnings: Vec<String>,
}

impl Status {
    /// The verdict behind the exit code.
    pub fn data_health(&self) -> DataHealth {
        if self.damaged_files.is_empty() { self.state.into() } else { DataHealth::Damaged }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PoolState {
    Healthy,
    Degraded,
    /// More backends are missing, or lack their columns, than some data has parities.
    Unavailable,
}

/// The state of the data, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DataHealth {
    Healthy,
    /// Redundancy is reduced, but all data can be read.
    Degraded,
    /// Some data cannot be read.
    Damaged,
}

impl From<PoolState> for DataHealth {
    fn from(state: PoolState) -> Self {
        match state {
            PoolState::Healthy => Self::Healthy,
            PoolState::Degraded => Self::Degraded,
            PoolState::Unavailable => Self::Damaged,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BackendStatus {
    pub id: String,
    pub path: RawPath,
    /// The disks that it was last found on. There are none if it has not been found since the pool
    /// was opened.
    pub disks: Vec<PhysicalDisk>,
    /// If `disks` is empty, the disks that an earlier mount found it on. Their device names may now
    /// belong to other disks.
    pub former_disks: Vec<PhysicalDisk>,
    pub state: BackendState,
    /// It is being removed or replaced.
    pub leaving: bool,
    /// It is a spare, whether or not it is present.
    pub spare: bool,
    /// It holds a catalog replica.
    pub has_catalog: bool,
    /// It is meant for the catalog, and takes no file data.
    pub metadata_only: bool,
    /// It has no space for new columns, or for its catalog replica.
    pub full: bool,
    /// It is much slower than the other backends.
    pub slow: bool,
    /// Its filesystem takes no writes. It is still read.
    pub read_only: bool,
    /// It is an older copy or has lost files, and does not count towards `survives` until it is
    /// repaired.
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
    pub errors_since_scrub: u64,
    /// `None` if the pool is not mounted.
    pub io: Option<IoStats>,
}

impl BackendStatus {
    pub fn is_offline(&self) -> bool {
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
    /// Why the job is blocked, with the remedy. It resumes by itself once the cause is fixed.
    pub blocked: Option<String>,
}

/// How a job ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobOutcome {
    pub id: JobId,
    pub kind: JobKind,
    pub ending: JobEnding,
    pub done_bytes: u64,
    /// How many bad blocks a scrub found, and how many it repaired: 4 KiB blocks of data and
    /// parity, catalog pages, and labels.
    pub bad_blocks: u64,
    pub repaired_blocks: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum JobEnding {
    Done,
    /// It did all that it could, but found bytes beyond repair: see [`Status::damaged_files`].
    Damaged,
    Cancelled,
}

/// All I/O on one backend: columns, catalog and labels.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct IoStats {
    /// When counting began, in seconds since 1970. If this changes, the counts have been reset.
    pub since: f64,
    /// For how long counting has run, by a monotonic clock.
    pub seconds: f64,
    pub reads: RequestStats,
    pub writes: RequestStats,
    pub syncs: RequestStats,
    /// How many requests of any kind are in flight, and for how long the oldest has been.
    pub running: usize,
    pub longest_wait_seconds: f64,
}

/// The requests of one kind that have completed or failed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RequestStats {
    pub requests: u64,
    pub bytes: u64,
    /// Their latencies, added up.
    pub seconds: f64,
    /// How many took no longer than each bound.
    pub within_microseconds: BTreeMap<u64, u64>,
}

impl From<MeterReading> for IoStats {
    fn from(reading: MeterReading) -> Self {
        let since = reading.since.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self {
            since: since.as_secs_f64(),
            seconds: reading.age.as_secs_f64(),
            reads: reading.reads.into(),
            writes: reading.writes.into(),
            syncs: reading.syncs.into(),
            running: reading.running,
            longest_wait_seconds: reading.longest_wait.as_secs_f64(),
        }
    }
}

impl From<RequestCounts> for RequestStats {
    fn from(RequestCounts { requests, bytes, time, within }: RequestCounts) -> Self {
        let within_microseconds = LATENCY_BOUNDS_MICROSECONDS.into_iter().zip(within).collect();
        Self { requests, bytes, seconds: time.as_secs_f64(), within_microseconds }
    }
}
