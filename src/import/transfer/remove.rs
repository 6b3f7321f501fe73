//! Removing from the sources the files that are durable in the pool.
//!
//! A removal that a power cut undoes does no harm: the next run finds the file's duplicate.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;

use rustix::fs::{AtFlags, unlinkat};
use rustix::io::Errno;

use super::context::Context;
use super::quarantine::{Isolated, Quarantine};
use super::source_files::{Original, SourceFiles};
use super::spare_links::Safeguarded;
use crate::backend::shown;
use crate::import::error::{Error, SkipReason};
use crate::import::inode::Stat;
use crate::import::scan::{SourceDirectoryId, SourceName};

/// A source file that the pool has under all its names.
pub(super) struct Removable {
    pub file: usize,
    pub original: Original,
    pub safeguarded: Vec<Safeguarded>,
}

/// Removes these files from their sources, with one thread for each disk.
pub(super) fn remove_files(context: Context, files: Vec<Removable>) -> Result<(), Error> {
    let plan = context.plan;
    let remove_from_disk = |files: Vec<Removable>| {
        let mut remover = Remover { context, sources: SourceFiles::new(plan), quarantine: None };
        let outcome = remover.remove_all(&files);
        remover.end_quarantine();
        let sources: BTreeSet<_> =
            files.iter().map(|done| plan.files[done.file].source()).collect();
        sources.into_iter().try_for_each(|source| plan.sources[source].sync())?;
        outcome
    };
    thread::scope(|scope| {
        let disks = plan.by_disk(files, |removable| removable.file).into_iter();
        let threads: Vec<_> = disks.map(|files| scope.spawn(|| remove_from_disk(files))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a panic ends the process"))
    })
}

/// The thread that removes files from one disk.
struct Remover<'a> {
    context: Context<'a>,
    sources: SourceFiles<'a>,
    /// The quarantine in use, and the directory that it is in.
    quarantine: Option<(SourceDirectoryId, Quarantine)>,
}

impl Remover<'_> {
    /// Stops at the first removal that has also removed a file from the pool.
    fn remove_all(&mut self, files: &[Removable]) -> Result<(), Error> {
        let Context { plan, workspace, report } = self.context;
        let mut in_pool = workspace.directories();
        for removable in files {
            let (file, mut removed_names) = (&plan.files[removable.file], 0);
            if let Err(reason) = self.remove(removable, &mut removed_names) {
                self.context.skip(file, removed_names, &reason);
            }
            report.count(|summary| summary.removed += removed_names as u64);
            for (directory, name) in &removable.safeguarded {
                if Stat::find(in_pool.open(plan.tree(), *directory)?, name)?.is_none() {
                    return Err(Error::RemovedFromPool(shown(plan.source_path(&file.names[0]))));
                }
            }
        }
        Ok(())
    }

    fn remove(&mut self, removable: &Removable, removed: &mut usize) -> Result<(), SkipReason> {
        let (file, original) = (&self.context.plan.files[removable.file], &removable.original);
        original.attributes.require_removable()?;
        // NFS and FUSE only hide a name that is unlinked while it is open. So the file is opened by
        // its last name, and closed just before that name is unlinked.
        let held = Arc::new(self.sources.hold(&file.names[file.names.len() - 1], &original.stat)?);
        self.sources.require_unchanged(file, original)?;
        for (name, held) in file.names.iter().zip(std::iter::repeat_n(held, file.names.len())) {
            self.remove_name(name, &original.stat, held)?;
            *removed += 1;
        }
        Ok(())
    }

    /// Unlinks `name` if it leads to the `held` file, and that file is still as it was `then`.
    fn remove_name(
        &mut self,
        name: &SourceName,
        then: &Stat,
        held: Arc<File>,
    ) -> Result<(), SkipReason> {
        let parent = self.sources.directory(name.parent).map_err(SkipReason::NotRemoved)?;
        let isolated = self.isolate(name, &parent).map_err(|error| match error.kind() {
            ErrorKind::NotFound => SkipReason::Changed,
            _ => SkipReason::NotRemoved(error),
        })?;
        let verified = self.sources.require_held(&isolated, name, &held, then);
        drop(held);
        let unlink = |()| {
            unlinkat(&isolated.directory, &isolated.name, AtFlags::empty())
                .map_err(|errno| SkipReason::NotRemoved(errno.into()))
        };
        let Err(reason) = verified.and_then(unlink) else { return Ok(()) };
        if let Err(error) = isolated.put_back(&parent, &name.name) {
            let mut path = self.context.plan.source_directory_path(name.parent);
            if !Arc::ptr_eq(&isolated.directory, &parent) {
                path.extend(self.quarantine.take().map(|(_, quarantine)| quarantine.name));
            }
            return Err(SkipReason::NotPutBack(shown(path.join(isolated.name)), error));
        }
        Err(reason)
    }

    fn isolate(&mut self, name: &SourceName, parent: &Arc<OwnedFd>) -> io::Result<Isolated> {
        // In an append-only directory, the quarantine could be created but never removed.
        let may_create = self.context.plan.source_directory(name.parent).allows_removal;
        match may_create.then(|| self.quarantine(name, parent)) {
            Some(Ok(isolated)) => Ok(isolated),
            Some(Err(errno)) if !Quarantine::is_unavailable(errno) => Err(errno.into()),
            _ => Isolated::in_place(parent, &name.name),
        }
    }

    fn quarantine(&mut self, name: &SourceName, parent: &Arc<OwnedFd>) -> Result<Isolated, Errno> {
        if let Some((_, current)) = self.quarantine.as_ref().filter(|(id, _)| *id == name.parent) {
            return current.isolate(&name.name);
        }
        self.end_quarantine();
        self.quarantine.insert((name.parent, Quarantine::create(parent)?)).1.isolate(&name.name)
    }

    fn end_quarantine(&mut self) {
        let Context { plan, report, .. } = self.context;
        if let Some((parent, quarantine)) = self.quarantine.take()
            && let Err(error) = quarantine.remove()
        {
            let path = shown(plan.source_directory_path(parent).join(&quarantine.name));
            report.warn(format!("{path} stays until the import is run again: {error}"));
        }
    }
}
