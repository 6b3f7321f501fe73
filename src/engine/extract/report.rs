//! The report of an extraction. It names every lost file, and a bounded number of warnings.

use std::io;
use std::path::Path;

use rustix::io::Errno;

use crate::backend::RawPath;
use crate::engine::spool::Spool;
use crate::fs;
use crate::jobs::{DataHealth, Status};

const MAX_WARNINGS: usize = 100;

/// What an extraction saved, and what it could not.
#[derive(Debug)]
pub(crate) struct ExtractReport {
    pub status: Status,
    /// The number of saved names, not counting directories.
    pub files: u64,
    pub bytes: u64,
    /// Damaged files, of which nothing is left in the destination, and directories that could not
    /// be listed to their end.
    pub lost_files: Spool<RawPath>,
    /// Intact entries that the destination cannot hold, each with its `errno`. A directory stands
    /// for everything below it.
    pub refused: Spool<(RawPath, i32)>,
    /// What the destination rejected: owners, extended attributes, flags, devices.
    pub warnings: Vec<String>,
}

impl ExtractReport {
    pub(super) fn new(status: Status) -> Self {
        let (lost_files, refused, warnings) = Default::default();
        Self { status, files: 0, bytes: 0, lost_files, refused, warnings }
    }

    pub(super) fn warn(&mut self, path: &Path, what: &str, cause: &dyn std::error::Error) {
        let warnings = &mut self.warnings;
        if warnings.len() < MAX_WARNINGS {
            warnings.push(format!("{}: {what}: {cause}", RawPath(path.to_owned())));
        } else if warnings.len() == MAX_WARNINGS {
            warnings.push("further warnings are left out".into());
        }
    }

    pub fn data_health(&self) -> DataHealth {
        if self.lost_files.is_empty() {
            self.status.data_health().min(DataHealth::Degraded)
        } else {
            DataHealth::Damaged
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum EntryError {
    /// This entry is lost, and the extraction continues.
    #[error(transparent)]
    Pool(#[from] fs::Error),
    #[error(transparent)]
    Destination(#[from] io::Error),
}

impl From<Errno> for EntryError {
    fn from(errno: Errno) -> Self {
        Self::Destination(errno.into())
    }
}
