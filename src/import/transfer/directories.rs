//! Making the directories of the destination before any file, and finishing them after the last.
//!
//! Like a file, a directory is staged, so it inherits nothing and appears with its attributes.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{self as system, AtFlags, IFlags, Mode, RenameFlags};
use rustix::io::Errno;

use super::original::Originals;
use crate::backend::shown;
use crate::import::attributes::{Attributes, Handle, protect};
use crate::import::destination::{Destination, unwritable};
use crate::import::error::{Error, Obstacle, concerns_one_file};
use crate::import::journal::Finish;
use crate::import::plan::Plan;
use crate::import::report::Report;
use crate::import::stat::Stat;
use crate::import::tree::{ROOT, open_entry, reopen};
use crate::import::workspace::Workspace;

const STAGED_NAME: &str = "directory";

/// Refuses a source with a directory that is seen to show the one that it goes to: a file that is made
/// in the one must not turn up in the other. A view that caches can pass, so removals have safeguards.
pub(in crate::import) fn probe_directories(
    plan: &Plan,
    workspace: &Workspace,
    destination: &Destination,
) -> Result<(), Error> {
    let (mut opener, mut originals) = (workspace.opener(), Originals::new(plan));
    let (tree, exists) = (&plan.directories.journal.tree, &plan.directories.exists);
    for (id, origins) in plan.directories.origins.iter().enumerate().filter(|it| exists[it.0]) {
        for &(source, folder) in origins.iter().filter(|it| !plan.sources[it.0].has_own_storage) {
            let mut probe = || {
                let directory = opener.open(tree, id)?;
                let times = Stat::of(&directory)?.times;
                workspace.put_probe(&directory)?;
                let folder = originals.folder(source, folder);
                let found = folder.and_then(|folder| Stat::find(folder, &workspace.probe));
                system::unlinkat(&directory, &workspace.probe, AtFlags::empty())?;
                match Handle::Open(reopen(&directory)?.as_fd()).set_times(times) {
                    Err(error) if error.kind() != ErrorKind::PermissionDenied => Err(error),
                    _ => found,
                }
            };
            match probe() {
                Ok(None) => {}
                Ok(Some(_)) => {
                    return Err(Error::ShowsPool(shown(plan.folder_path(source, folder))));
                }
                Err(error) => return Err(unwritable(tree.path(&destination.path, id), error)),
            }
        }
    }
    Ok(())
}

/// The directories that the pool does not take, each with the `errno` that says why.
pub(in crate::import) type Refused = HashMap<usize, i32>;

/// Makes or adopts each directory. One that is refused stays in its source, with all below it.
pub(in crate::import) fn make_directories(
    plan: &Plan,
    workspace: &Workspace,
    destination: &Destination,
    report: &Report,
) -> Result<Refused, Error> {
    let (journal, mut opener) = (&plan.directories.journal, workspace.opener());
    let mut refused = Refused::new();
    for (id, origins) in plan.directories.origins.iter().enumerate().skip(ROOT + 1) {
        let attributes =
            |&(source, folder): &(usize, usize)| &plan.listings[source].folders[folder].attributes;
        let Some(first) = origins.first().map(attributes) else { continue };
        let (finish, (parent, name)) = (journal.finish(id), journal.tree.entry(id));
        let path = || journal.tree.path(&destination.path, id);
        if let Some(&errno) = refused.get(&parent) {
            refused.insert(id, errno);
            continue;
        }
        let mut prepare = || {
            let parent = opener.open(&journal.tree, parent)?;
            let (open, own) = match plan.directories.exists[id] {
                true => adopt(&parent, name, finish)?,
                false => (make(workspace, &parent, name, first, finish)?, first.clone()),
            };
            let further = origins.iter().skip(usize::from(!plan.directories.exists[id]));
            further.map(attributes).try_for_each(|it| it.supplement(Handle::Open(open.as_fd())))?;
            io::Result::Ok(own)
        };
        match prepare() {
            Ok(own) => {
                for &origin in origins {
                    report_differences(plan, origin, (name, &own), path, report);
                }
            }
            Err(error) if concerns_one_file(&error) => {
                refused.extend(error.raw_os_error().map(|errno| (id, errno)));
                let obstacle = Obstacle::Refused(error);
                for &(source, folder) in origins {
                    report.left(plan.folder_path(source, folder), &obstacle);
                }
                workspace.clear()?;
            }
            Err(error) => return Err(unwritable(path(), error)),
        }
    }
    Ok(refused)
}

/// Says what a source's directory has that its place in the pool, at `path`, does not.
fn report_differences(
    plan: &Plan,
    (source, folder): (usize, usize),
    (name, attributes): (&OsStr, &Attributes),
    path: impl Fn() -> PathBuf,
    report: &Report,
) {
    let (listing, origin) = (&plan.listings[source], || plan.folder_path(source, folder));
    if listing.tree.entry(folder).1 != name {
        report.renamed(origin(), path());
    }
    let own = &listing.folders[folder].attributes;
    if !own.grants_as(attributes) {
        let (origin, path) = (shown(origin()), shown(path()));
        report.warn(format!("{origin} joins {path}, which has another owner, mode or ACL"));
    } else if let Some(loss) = own.loss.as_ref().filter(|_| !plan.moves) {
        report.warn(format!("{} is copied without {loss}", shown(origin())));
    }
}

fn make(
    workspace: &Workspace,
    parent: &OwnedFd,
    name: &OsStr,
    attributes: &Attributes,
    finish: &Finish,
) -> io::Result<OwnedFd> {
    system::mkdirat(&workspace.staged, STAGED_NAME, Mode::RWXU)?;
    let open = open_entry(&workspace.staged, OsStr::new(STAGED_NAME))?;
    let mut interim = attributes.clone();
    let permissions = attributes.permissions;
    interim.permissions = finish.interim_permissions(permissions).unwrap_or(permissions);
    interim.apply(Handle::Open(open.as_fd()), &Stat::of(&open)?)?;
    system::renameat_with(&workspace.staged, STAGED_NAME, parent, name, RenameFlags::NOREPLACE)?;
    Ok(open)
}

/// Opens a directory that exists, and returns the attributes that it will have in the end.
fn adopt(parent: &OwnedFd, name: &OsStr, finish: &Finish) -> io::Result<(OwnedFd, Attributes)> {
    let open = open_entry(parent, name)?;
    let (handle, stat) = (Handle::Open(open.as_fd()), Stat::of(&open)?);
    if let Some(interim) = finish.interim_permissions(stat.permissions).filter(|_| stat.is_own()) {
        handle.set_permissions(interim)?;
    }
    let mut attributes = Attributes::read(handle, &stat)?;
    attributes.permissions = finish.final_permissions(stat.permissions);
    Ok((open, attributes))
}

/// Gives each directory of the journal its times, and what would have kept the import out.
pub(in crate::import) fn finish_directories(
    plan: &Plan,
    workspace: &Workspace,
    destination: &Destination,
    report: &Report,
) -> Result<(), Error> {
    let (journal, mut opener) = (&plan.directories.journal, workspace.opener());
    remove_probe(&workspace.root, workspace).map_err(|error| workspace.unwritable(error))?;
    for id in (ROOT + 1..journal.tree.count()).rev() {
        let path = || journal.tree.path(&destination.path, id);
        let open = opener.open(&journal.tree, id).and_then(reopen);
        let finish = |open| {
            remove_probe(&open, workspace)?;
            complete(&open, journal.finish(id))
        };
        match open.and_then(finish) {
            Ok(()) => {}
            // An earlier run has listed it, and it was never made or has been removed.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if concerns_one_file(&error) => {
                report.warn(format!("{} does not get its times: {error}", shown(path())));
            }
            Err(error) => return Err(unwritable(path(), error)),
        }
    }
    Ok(())
}

/// Removes the probe that this run or an earlier one may have left in a directory.
fn remove_probe(directory: &OwnedFd, workspace: &Workspace) -> io::Result<()> {
    match system::unlinkat(directory, &workspace.probe, AtFlags::empty()) {
        Err(Errno::NOENT) => Ok(()),
        removed => Ok(removed?),
    }
}

/// Changes only what differs, since an earlier run may have got as far as the flags.
fn complete(open: &OwnedFd, finish: &Finish) -> io::Result<()> {
    let (handle, stat) = (Handle::Open(open.as_fd()), Stat::of(open)?);
    if stat.times.modified != finish.times.modified {
        handle.set_times(finish.times)?;
    }
    let permissions = finish.final_permissions(stat.permissions);
    if permissions != stat.permissions {
        handle.set_permissions(permissions)?;
    }
    match IFlags::from_bits_retain(finish.flags) {
        flags if flags.is_empty() => Ok(()),
        flags => protect(open.as_fd(), flags),
    }
}
