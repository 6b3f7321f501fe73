//! What an import tells its user, while it runs and at its end.

use std::path::PathBuf;

use parking_lot::Mutex;

use super::error::SkipReason;
use crate::backend::RawPath;

/// Displays an import's progress. Any thread may call it.
pub(crate) trait Observer: Sync {
    /// The scan has found this many more entries.
    fn found(&self, entries: u64);
    fn advanced(&self, done_bytes: u64, total_bytes: u64);
    fn note(&self, note: Note);
}

pub(crate) enum Note<'a> {
    Left(RawPath, &'a SkipReason),
    /// The source's name belongs to another file, so the copy has been given another.
    Renamed {
        source: RawPath,
        given: RawPath,
    },
    /// A backend within a source, which is skipped.
    Backend(RawPath),
    Warning(String),
}

/// Counts of names, and the bytes of their files.
#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    pub copied: u64,
    pub copied_bytes: u64,
    /// The pool had the same file under that name.
    pub already_there: u64,
    pub renamed: u64,
    pub removed: u64,
    pub left: u64,
    /// Entries that match a pattern. A directory counts as one.
    pub excluded: u64,
    /// Whether a job has been started to widen the narrow stripes.
    pub is_restriping: bool,
    /// Whether there are narrow stripes, and the user has to start that job.
    pub leaves_narrow_stripes: bool,
}

/// Passes notes to the observer, and keeps the counts for the summary.
pub(crate) struct Report<'a> {
    pub(super) observer: &'a dyn Observer,
    summary: Mutex<Summary>,
}

impl<'a> Report<'a> {
    pub fn new(observer: &'a dyn Observer) -> Self {
        Self { observer, summary: Mutex::default() }
    }

    pub fn summary(&self) -> Summary {
        *self.summary.lock()
    }

    pub(super) fn count(&self, change: impl FnOnce(&mut Summary)) {
        change(&mut self.summary.lock());
    }

    pub(super) fn skipped(&self, path: PathBuf, reason: &SkipReason) {
        self.count(|summary| summary.left += 1);
        self.observer.note(Note::Left(RawPath(path), reason));
    }

    pub(super) fn renamed(&self, source: PathBuf, given: PathBuf) {
        self.count(|summary| summary.renamed += 1);
        self.observer.note(Note::Renamed { source: RawPath(source), given: RawPath(given) });
    }

    pub(super) fn warn(&self, text: String) {
        self.observer.note(Note::Warning(text));
    }
}
