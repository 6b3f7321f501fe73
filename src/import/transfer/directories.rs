//! Creating the destination's directories before any file, and finishing them after the last.
//!
//! Like a file, a directory is staged, so it inherits nothing and appears with its attributes.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;

use rustix::fs::{self as system, IFlags, Mode, RenameFlags};

use super::context::Context;
use super::source_files::SourceFiles;
use crate::backend::shown;
use crate::import::destination::{FinalAttributes, Workspace};
use crate::import::error::{Error, SkipReason, concerns_one_file};
use crate::import::inode::{
    Attributes, ROOT, Stat, open_entry, set_flags, set_permissions, set_times,
};
use crate::import::scan::SourceDirectoryId;

const STAGED_NAME: &str = "directory";

/// The directories that the pool has refused, each with the `errno` that says why.
pub(crate) type RefusedDirectories = HashMap<usize, i32>;

/// Refuses a source directory that is a view of its own destination: a file that is created in the
/// destination must not appear in the source. A view that caches its listings can pass this test,
/// so removals also have safeguards.
pub(crate) fn probe_directories(context: Context) -> Result<(), Error> {
    let Context { plan, workspace, .. } = context;
    let (mut in_pool, mut sources) = (workspace.directories(), SourceFiles::new(plan));
    for id in (ROOT..plan.tree().count()).filter(|id| plan.directories.exists[*id]) {
        let origins = plan.directories.origins[id].iter();
        for &origin in origins.filter(|origin| plan.sources[origin.source].kind.may_be_view()) {
            let mut probe = || {
                let directory = in_pool.open(plan.tree(), id)?;
                let times = Stat::of(&directory)?.times;
                workspace.set_probe(&directory, true)?;
                let view = sources.directory(origin);
                let found = view.and_then(|view| Stat::find(view, &workspace.probe));
                workspace.set_probe(&directory, false)?;
                match set_times(&directory, times) {
                    Err(error) if error.kind() != ErrorKind::PermissionDenied => Err(error),
                    _ => found,
                }
            };
            let unwritable = |error| Error::unwritable(context.destination_path(id), error);
            if probe().map_err(unwritable)?.is_some() {
                return Err(Error::ShowsPool(shown(plan.source_directory_path(origin))));
            }
        }
    }
    Ok(())
}

/// Creates each directory that does not exist yet. A directory that the pool refuses stays in its
/// source, with everything below it.
pub(crate) fn create_directories(context: Context) -> Result<RefusedDirectories, Error> {
    let Context { plan, workspace, report } = context;
    let (journal, mut in_pool) = (&plan.directories.journal, workspace.directories());
    let mut refused = RefusedDirectories::new();
    for (id, origins) in plan.directories.origins.iter().enumerate().skip(ROOT + 1) {
        let attributes = |origin: &SourceDirectoryId| &plan.source_directory(*origin).attributes;
        let Some(first) = origins.first().map(attributes) else { continue };
        let (finals, (parent, name)) = (journal.final_attributes(id), journal.tree.entry(id));
        if let Some(&errno) = refused.get(&parent) {
            refused.insert(id, errno);
            continue;
        }
        let mut prepare = || {
            let parent = in_pool.open(&journal.tree, parent)?;
            let ((directory, in_effect), merged) = match plan.directories.exists[id] {
                true => (open_existing(&parent, name, finals)?, &origins[..]),
                false => (create(workspace, &parent, name, first, finals)?, &origins[1..]),
            };
            for origin in merged {
                attributes(origin).add_missing_xattrs(&directory)?;
            }
            io::Result::Ok(in_effect)
        };
        match prepare() {
            Ok(in_effect) => {
                for &origin in origins {
                    report_differences(context, origin, id, &in_effect);
                }
            }
            Err(error) if concerns_one_file(&error) => {
                refused.extend(error.raw_os_error().map(|errno| (id, errno)));
                let reason = SkipReason::Refused(error);
                for &origin in origins {
                    report.skipped(plan.source_directory_path(origin), &reason);
                }
                workspace.clear_staged()?;
            }
            Err(error) => return Err(Error::unwritable(context.destination_path(id), error)),
        }
    }
    let refused_origins = refused.keys().flat_map(|id| &plan.directories.origins[*id]);
    refused_origins.for_each(|origin| plan.source_directory(*origin).keep());
    Ok(refused)
}

/// Reports how the pool's directory `id`, which has `attributes`, differs from `origin`.
fn report_differences(
    context: Context,
    origin: SourceDirectoryId,
    id: usize,
    attributes: &Attributes,
) {
    let Context { plan, report, .. } = context;
    let (from, to) = (|| plan.source_directory_path(origin), || context.destination_path(id));
    if plan.listings[origin.source].tree.entry(origin.number).1 != plan.tree().entry(id).1 {
        report.renamed(from(), to());
    }
    let own = &plan.source_directory(origin).attributes;
    if !own.has_same_access_as(attributes) {
        let (from, to) = (shown(from()), shown(to()));
        report.warn(format!("{from} joins {to}, which has another owner, mode or ACL"));
    } else if let Some(loss) = own.loss.as_ref().filter(|_| !plan.moves) {
        report.warn(format!("{} is copied without {loss}", shown(from())));
    }
}

/// Creates and opens a directory, and returns the attributes that it will have in the end.
fn create(
    workspace: &Workspace,
    parent: &OwnedFd,
    name: &OsStr,
    attributes: &Attributes,
    finals: &FinalAttributes,
) -> io::Result<(OwnedFd, Attributes)> {
    system::mkdirat(&workspace.staged, STAGED_NAME, Mode::RWXU)?;
    let directory = open_entry(&workspace.staged, STAGED_NAME)?;
    let mut interim = attributes.clone();
    interim.permissions = finals.interim_permissions(attributes.permissions);
    interim.apply(&directory, &Stat::of(&directory)?)?;
    system::renameat_with(&workspace.staged, STAGED_NAME, parent, name, RenameFlags::NOREPLACE)?;
    Ok((directory, attributes.clone()))
}

/// Opens a directory that exists, and returns the attributes that it will have in the end.
fn open_existing(
    parent: &OwnedFd,
    name: &OsStr,
    finals: &FinalAttributes,
) -> io::Result<(OwnedFd, Attributes)> {
    let directory = open_entry(parent, name)?;
    let stat = Stat::of(&directory)?;
    if finals.permissions.is_some() && stat.is_owned_by_caller() {
        set_permissions(&directory, finals.interim_permissions(stat.permissions))?;
    }
    let mut attributes = Attributes::read(&directory, &stat)?;
    attributes.permissions = finals.final_permissions(stat.permissions);
    Ok((directory, attributes))
}

/// Gives each directory of the journal its times, and the permissions and flags that would have
/// kept the import out. Also removes the probes that this run or an earlier run has left.
pub(crate) fn finish_directories(context: Context) -> Result<(), Error> {
    let Context { plan, workspace, report } = context;
    let mut in_pool = workspace.directories();
    workspace.set_probe(&workspace.root, false).map_err(|error| workspace.unwritable(error))?;
    for id in (ROOT + 1..plan.tree().count()).rev() {
        let mut finish = || {
            let directory = open_entry(in_pool.open(plan.tree(), id)?, ".")?;
            workspace.set_probe(&directory, false)?;
            apply_final_attributes(&directory, plan.directories.journal.final_attributes(id))
        };
        match finish() {
            Ok(()) => {}
            // An earlier run has listed the directory, but it was never created or has been removed.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if concerns_one_file(&error) => {
                let path = shown(context.destination_path(id));
                report.warn(format!("cannot set the times of {path}: {error}"));
            }
            Err(error) => return Err(Error::unwritable(context.destination_path(id), error)),
        }
    }
    Ok(())
}

/// Changes only what differs, since an earlier run may already have made the directory immutable.
fn apply_final_attributes(directory: &OwnedFd, finals: &FinalAttributes) -> io::Result<()> {
    let stat = Stat::of(directory)?;
    if stat.times.modified != finals.times.modified {
        set_times(directory, finals.times)?;
    }
    let permissions = finals.final_permissions(stat.permissions);
    if permissions != stat.permissions {
        set_permissions(directory, permissions)?;
    }
    set_flags(directory, IFlags::from_bits_retain(finals.flags))
}
