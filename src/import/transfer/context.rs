//! What every step of the transfer works with.

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::backend::shown;
use crate::import::destination::Workspace;
use crate::import::error::SkipReason;
use crate::import::plan::ImportPlan;
use crate::import::report::Report;
use crate::import::scan::SourceFile;

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub plan: &'a ImportPlan,
    pub workspace: &'a Workspace<'a>,
    pub report: &'a Report<'a>,
}

impl Context<'_> {
    /// The path of a directory in the destination, for messages.
    pub(super) fn destination_path(self, directory: usize) -> PathBuf {
        self.plan.tree().path(&self.workspace.destination.path, directory)
    }

    /// Reports that a file stays in its source, except for its first `removed_names`, and keeps the
    /// directories that hold it.
    pub(super) fn skip(self, file: &SourceFile, removed_names: usize, reason: &SkipReason) {
        let Self { plan, report, .. } = self;
        match (&file.names[removed_names..], reason) {
            ([name], SkipReason::Unreadable(error)) if error.kind() == ErrorKind::NotFound => {
                report.warn(format!("{} has gone meanwhile", shown(plan.source_path(name))));
            }
            (names, _) => {
                names.iter().for_each(|name| report.skipped(plan.source_path(name), reason));
                file.names.iter().for_each(|name| plan.source_directory(name.parent).keep());
            }
        }
    }
}
