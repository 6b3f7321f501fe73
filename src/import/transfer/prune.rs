//! Removing the sources' directories, once their files are gone.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::thread;

use rustix::fs::{AtFlags, unlinkat};

use super::directories::Refused;
use super::original::Originals;
use crate::backend::shown;
use crate::import::attributes::Handle;
use crate::import::error::{Error, Obstacle};
use crate::import::plan::Plan;
use crate::import::report::Report;
use crate::import::stat::Stat;
use crate::import::tree::{ROOT, reopen};
use crate::import::workspace::Workspace;

/// Removes the sources' directories, but for their roots, those that the pool has `refused` and those
/// that hold any of the `staying` items. The others get their times back.
pub(in crate::import) fn remove_directories(
    plan: &Plan,
    workspace: &Workspace,
    (staying, refused): (&[usize], &Refused),
    report: &Report,
) -> Result<(), Error> {
    let mut stays: Vec<Vec<_>> =
        plan.listings.iter().map(|it| it.folders.iter().map(|it| it.stays).collect()).collect();
    for name in staying.iter().flat_map(|id| &plan.items[*id].names) {
        stays[name.source][name.folder] = true;
    }
    for &(source, folder) in refused.keys().flat_map(|id| &plan.directories.origins[*id]) {
        stays[source][folder] = true;
    }
    thread::scope(|scope| {
        let start = |(source, stays)| {
            scope.spawn(move || empty_source(plan, workspace, source, stays, report))
        };
        let threads: Vec<_> = stays.into_iter().enumerate().map(start).collect();
        threads.into_iter().try_for_each(|it| it.join().expect("a panic ends the process"))
    })
}

fn empty_source(
    plan: &Plan,
    workspace: &Workspace,
    source: usize,
    mut stays: Vec<bool>,
    report: &Report,
) -> Result<(), Error> {
    let (mut originals, listing) = (Originals::new(plan), &plan.listings[source]);
    let (mut opener, tree) = (workspace.opener(), &plan.directories.journal.tree);
    for (number, folder) in listing.folders.iter().enumerate().skip(ROOT + 1).rev() {
        let (parent, name) = listing.tree.entry(number);
        let path = || plan.folder_path(source, number);
        if stays[number] {
            let restored = originals.folder(source, number).and_then(reopen).and_then(|open| {
                let times = folder.attributes.times;
                match Stat::of(&open)?.times.modified == times.modified {
                    true => Ok(()),
                    false => Handle::Open(open.as_fd()).set_times(times),
                }
            });
            if let Err(error) = restored {
                report.warn(format!("{} does not get its times back: {error}", shown(path())));
            }
            stays[parent] = true;
            continue;
        }
        let mut remove = || {
            if !plan.sources[source].has_own_storage {
                // If the source is a view of the pool, this keeps the pool's directory from being
                // empty, and so from being removed. The probe goes when the directory is finished.
                let counterpart = opener.open(tree, plan.directories.of_folder[source][number])?;
                workspace.put_probe(counterpart)?;
            }
            Ok(unlinkat(originals.folder(source, parent)?, name, AtFlags::REMOVEDIR)?)
        };
        let obstacle = match (&folder.attributes.loss, folder.attributes.flags.is_empty()) {
            (_, false) => Obstacle::Protected,
            (Some(loss), _) => Obstacle::Reduced(loss.clone()),
            _ => match remove().map_err(|error: io::Error| (error.kind(), error)) {
                Ok(()) | Err((ErrorKind::NotFound, _)) => continue,
                Err((ErrorKind::DirectoryNotEmpty, _)) => Obstacle::Changed,
                Err((_, error)) => Obstacle::NotRemoved(error),
            },
        };
        report.left(path(), &obstacle);
        stays[parent] = true;
    }
    plan.sources[source].sync()
}
