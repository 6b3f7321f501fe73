//! The events of a pool, with their names and texts in the log, the history and mail.

use std::fmt;

use indicatif::HumanBytes;

use super::status::{JobEnding, JobOutcome};
use crate::backend::RawPath;
use crate::jobs::kinds::JobKind;

/// Something an administrator wants to be told of. The engine logs none of these itself.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    BackendLost {
        id: String,
        path: RawPath,
        reason: String,
    },
    BackendBack {
        id: String,
        path: RawPath,
    },
    BackendSlow {
        id: String,
        path: RawPath,
    },
    BackendFull {
        id: String,
        path: RawPath,
    },
    /// A backend returned wrong bytes or failed a request.
    Errors {
        id: String,
        path: RawPath,
    },
    /// More files than before are beyond repair.
    Damage {
        files: usize,
    },
    JobEnded(JobOutcome),
    NearlyFull {
        available_bytes: u64,
        snapshot_bytes: u64,
    },
    /// Another host has mounted the pool, and this host has stopped using it.
    TakenOver,
    /// A scheduled snapshot could not be taken or deleted.
    SnapshotFailed {
        reason: String,
    },
}

impl Event {
    /// Scripts rely on these names.
    pub fn name(&self) -> &'static str {
        match self {
            Self::BackendLost { .. } => "backend-lost",
            Self::BackendBack { .. } => "backend-back",
            Self::BackendSlow { .. } => "backend-slow",
            Self::BackendFull { .. } => "backend-full",
            Self::Errors { .. } => "errors",
            Self::Damage { .. } => "damage",
            Self::JobEnded(_) => "job-ended",
            Self::NearlyFull { .. } => "nearly-full",
            Self::TakenOver => "taken-over",
            Self::SnapshotFailed { .. } => "snapshot-failed",
        }
    }

    /// The id and the path of the backend that the event is about.
    pub fn backend(&self) -> Option<(&str, &RawPath)> {
        match self {
            Self::BackendLost { id, path, .. }
            | Self::BackendBack { id, path }
            | Self::BackendSlow { id, path }
            | Self::BackendFull { id, path }
            | Self::Errors { id, path } => Some((id, path)),
            Self::Damage { .. }
            | Self::JobEnded(_)
            | Self::NearlyFull { .. }
            | Self::TakenOver
            | Self::SnapshotFailed { .. } => None,
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BackendLost { path, reason, .. } => {
                write!(out, "backend {path} is lost: {reason}")
            }
            Self::BackendBack { path, .. } => write!(out, "backend {path} is back"),
            Self::BackendSlow { path, .. } => {
                write!(out, "backend {path} is much slower than the others")
            }
            Self::BackendFull { path, .. } => {
                write!(out, "backend {path} is full, and takes no new data")
            }
            Self::Errors { path, .. } => {
                write!(out, "backend {path} has errors; see `twillfs status`")
            }
            Self::Damage { files } => {
                write!(out, "files beyond repair: {files}; see `twillfs status`")
            }
            Self::JobEnded(outcome) => outcome.fmt(out),
            Self::NearlyFull { available_bytes, snapshot_bytes } => {
                write!(out, "the pool is nearly full: {} left", HumanBytes(*available_bytes))?;
                if *snapshot_bytes > 0 {
                    let held = HumanBytes(*snapshot_bytes);
                    write!(out, ", and snapshots hold {held}; see `twillfs snapshot list`")?;
                }
                Ok(())
            }
            Self::TakenOver => out.write_str(
                "another host has taken the pool over, so this one has stopped using it; leave the \
                 backends as they are, and unmount it here",
            ),
            Self::SnapshotFailed { reason } => {
                write!(out, "the snapshot schedule has failed: {reason}")
            }
        }
    }
}

impl fmt::Display for JobOutcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, bad_blocks, repaired_blocks, .. } = self;
        let ending = match self.ending {
            JobEnding::Done => "finished",
            JobEnding::Damaged => "ended with files beyond repair",
            JobEnding::Cancelled => "was cancelled",
        };
        write!(out, "{kind} {ending}: {} processed", HumanBytes(self.done_bytes))?;
        match (kind, bad_blocks) {
            (JobKind::Scrub, 0) if self.ending == JobEnding::Done => {
                write!(out, ", no errors found")
            }
            (_, 0) => Ok(()),
            _ => write!(out, ", {repaired_blocks} of {bad_blocks} bad blocks repaired"),
        }
    }
}
