//! The events of a pool, with their names and texts in the log, the history and mail.

use std::fmt;

use indicatif::HumanBytes;

use super::status::{JobEnding, JobOutcome};
use crate::backend::RawPath;
use crate::jobs::kinds::JobKind;

/// Something an administrator wants to be told of. The engine logs none of these itself.
///
/// Scripts rely on the names of the variants, as in `backend-lost`.
#[derive(Clone, Debug, PartialEq, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Event {
    #[error("backend {path} is lost: {reason}")]
    BackendLost { id: String, path: RawPath, reason: String },
    #[error("backend {path} is back")]
    BackendBack { id: String, path: RawPath },
    #[error("backend {path} is much slower than the others")]
    BackendSlow { id: String, path: RawPath },
    #[error("backend {path} is full, and takes no new data")]
    BackendFull { id: String, path: RawPath },
    /// A backend returned wrong bytes or failed a request.
    #[error("backend {path} has errors; see `twillfs status`")]
    Errors { id: String, path: RawPath },
    /// More files than before are beyond repair.
    #[error("files beyond repair: {files}; see `twillfs status`")]
    Damage { files: usize },
    #[error("{0}")]
    JobEnded(JobOutcome),
    #[error("the pool is nearly full: {} left{}", HumanBytes(*.available_bytes), snapshot_hint(*.snapshot_bytes))]
    NearlyFull { available_bytes: u64, snapshot_bytes: u64 },
    #[error(
        "another host has taken the pool over, so this one has stopped using it; leave the \
         backends as they are, and unmount it here"
    )]
    TakenOver,
    /// A scheduled snapshot could not be taken or deleted.
    #[error("the snapshot schedule has failed: {reason}")]
    SnapshotFailed { reason: String },
}

impl Event {
    pub fn name(&self) -> &'static str {
        self.into()
    }

    /// The id and the path of the backend that the event is about.
    pub fn backend(&self) -> Option<(&str, &RawPath)> {
        match self {
            Self::BackendLost { id, path, .. }
            | Self::BackendBack { id, path }
            | Self::BackendSlow { id, path }
            | Self::BackendFull { id, path }
            | Self::Errors { id, path } => Some((id, path)),
            _ => None,
        }
    }
}

fn snapshot_hint(snapshot_bytes: u64) -> String {
    match snapshot_bytes {
        0 => String::new(),
        bytes => format!(", and snapshots hold {}; see `twillfs snapshot list`", HumanBytes(bytes)),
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
