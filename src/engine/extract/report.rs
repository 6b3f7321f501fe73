//! The account of an extraction. Every lost file is named; warnings are bounded.

use std::io;
use std::path::Path;

use rustix::io::Errno;

use crate::backend::RawPath;
use crate::engine::spool::Spool;
use crate::fs;
use crate::jobs::{Condition, Status};

const MOST_WARNINGS: usize = 100;

/// What an extraction saved, and what it could not.
#[derive(Debug)]
pub(crate) struct Salvage {
    pub status: Status,
    /// Names of anything but directories.
    pub files: u64,
    pub bytes: u64,
    /// Files that are not whole, of which nothing is left in the destination, and directories that
    /// could not be listed to their end.
    pub lost_files: Spool<RawPath>,
    /// Whole entries that the destination cannot hold, each with its `errno`. A directory stands for
    /// all below it.
    pub refused: Spool<(RawPath, i32)>,
    /// What the destination did not take: owners, extended attributes, flags, devices.
    pub warnings: Vec<String>,
}

impl Salvage {
    pub(super) fn new(status: Status) -> Self {
        let (lost_files, refused, warnings) = Default::default();
        Self { status, files: 0, bytes: 0, lost_files, refused, warnings }
    }

    pub(super) fn warn(&mut self, path: &Path, what: &str, cause: &dyn std::error::Error) {
        let warnings = &mut self.warnings;
        if warnings.len() < MOST_WARNINGS {
            warnings.push(format!("{}: {what}: {cause}", RawPath(path.to_owned())));
        } else if warnings.len() == MOST_WARNINGS {
            warnings.push("further warnings are left out".into());
        }
    }

    pub fn condition(&self) -> Condition {
        if self.lost_files.is_empty() {
            self.status.condition().min(Condition::Reduced)
        } else {
            Condition::Damaged
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// This entry is lost, and the others go on.
    #[error(transparent)]
    Pool(#[from] fs::Error),
    #[error(transparent)]
    Destination(#[from] io::Error),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Destination(errno.into())
    }
}
