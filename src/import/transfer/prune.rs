//! Removing the sources' directories, once their files are gone.

use std::io::{self, ErrorKind};
use std::thread;

use rustix::fs::{AtFlags, unlinkat};

use super::context::Context;
use super::source_files::SourceFiles;
use crate::backend::shown;
use crate::import::error::{Error, SkipReason};
use crate::import::inode::{ROOT, Stat, set_times};
use crate::import::scan::SourceDirectoryId;

/// Removes the sources' directories, except for their roots and those that are kept. The kept
/// directories get their times back.
pub(crate) fn remove_directories(context: Context) -> Result<(), Error> {
    thread::scope(|scope| {
        let start = |source| scope.spawn(move || prune_source(context, source));
        let threads: Vec<_> = (0..context.plan.sources.len()).map(start).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a panic ends the process"))
    })
}

fn prune_source(Context { plan, workspace, report }: Context, source: usize) -> Result<(), Error> {
    let (mut sources, mut in_pool) = (SourceFiles::new(plan), workspace.directories());
    let listing = &plan.listings[source];
    for (number, directory) in listing.directories.iter().enumerate().skip(ROOT + 1).rev() {
        let (id, (parent, name)) =
            (SourceDirectoryId { source, number }, listing.tree.entry(number));
        let parent = SourceDirectoryId { source, number: parent };
        let mut remove = || -> io::Result<()> {
            if plan.sources[source].kind.may_be_view() {
                // If the source is a view of the pool, the probe keeps the pool's directory from
                // being empty, and so from being removed. It goes when the directory is finished.
                let target = in_pool.open(plan.tree(), plan.directories.target_of(id))?;
                workspace.set_probe(target, true)?;
            }
            Ok(unlinkat(sources.directory(parent)?, name, AtFlags::REMOVEDIR)?)
        };
        if directory.is_kept() {
            let times = directory.attributes.times;
            let restored = sources.directory(id).and_then(|open| {
                let is_unchanged = Stat::of(&open)?.times.modified == times.modified;
                if is_unchanged { Ok(()) } else { set_times(&open, times) }
            });
            if let Err(error) = restored {
                let path = shown(plan.source_directory_path(id));
                report.warn(format!("cannot restore the times of {path}: {error}"));
            }
        } else {
            let reason = match directory.attributes.require_removable().map(|()| remove()) {
                Err(reason) => reason,
                Ok(Ok(())) => continue,
                Ok(Err(error)) if error.kind() == ErrorKind::NotFound => continue,
                Ok(Err(error)) if error.kind() == ErrorKind::DirectoryNotEmpty => {
                    SkipReason::Changed
                }
                Ok(Err(error)) => SkipReason::NotRemoved(error),
            };
            report.skipped(plan.source_directory_path(id), &reason);
        }
        plan.source_directory(parent).keep();
    }
    plan.sources[source].sync()
}
