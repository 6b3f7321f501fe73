//! Removing from the sources the files that the pool has durably.
//!
//! A removal that a power cut undoes does no harm: the next run finds the file's twin.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;

use rustix::fs::{AtFlags, unlinkat};
use rustix::io::Errno;

use super::original::{Original, Originals};
use super::quarantine::{Isolated, Quarantine};
use crate::backend::shown;
use crate::import::error::{Error, Obstacle};
use crate::import::plan::{Name, Plan};
use crate::import::report::Report;
use crate::import::stat::Stat;
use crate::import::tree::Opener;
use crate::import::workspace::Workspace;

/// An item that the pool has under all its names.
pub(super) struct Removable {
    pub item: usize,
    pub original: Original,
    /// The pool's entries that have a safeguard for it, by directory and name.
    pub safeguarded: Vec<(usize, OsString)>,
}

/// An item that stays in its source.
pub(super) struct Leftover {
    pub item: usize,
    /// So many of its names, from the first on, are gone even so.
    pub removed_names: usize,
    pub obstacle: Obstacle,
}

/// Removes the originals of these items, all disks at once, and returns those that stay.
pub(super) fn remove_files(
    plan: &Plan,
    workspace: &Workspace,
    files: Vec<Removable>,
    report: &Report,
) -> Result<Vec<Leftover>, Error> {
    let empty_disk = |files: Vec<Removable>| {
        let (originals, in_pool) = (Originals::new(plan), workspace.opener());
        let mut remover = Remover { plan, report, originals, in_pool, quarantine: None };
        let leftovers = remover.remove_all(&files);
        remover.end_quarantine();
        let sources: BTreeSet<_> =
            files.iter().map(|file| plan.items[file.item].names[0].source).collect();
        sources.into_iter().try_for_each(|source| plan.sources[source].sync())?;
        leftovers
    };
    thread::scope(|scope| {
        let disks = plan.by_disk(files, |file| file.item).into_iter();
        let threads: Vec<_> = disks.map(|files| scope.spawn(|| empty_disk(files))).collect();
        let ends = threads.into_iter().map(|it| it.join().expect("a panic ends the process"));
        Ok(ends.collect::<Result<Vec<_>, Error>>()?.into_iter().flatten().collect())
    })
}

/// The thread that removes files from one disk.
struct Remover<'a> {
    plan: &'a Plan,
    report: &'a Report<'a>,
    originals: Originals<'a>,
    in_pool: Opener,
    /// The one in use, with the source and the folder that it is in.
    quarantine: Option<((usize, usize), Quarantine)>,
}

impl Remover<'_> {
    fn remove_all(&mut self, files: &[Removable]) -> Result<Vec<Leftover>, Error> {
        let mut leftovers = Vec::new();
        for file in files {
            let mut removed_names = 0;
            if let Err(obstacle) = self.remove(file, &mut removed_names) {
                leftovers.push(Leftover { item: file.item, removed_names, obstacle });
            }
            self.report.count(|summary| summary.removed += removed_names as u64);
            self.require_still_in_pool(file)?;
        }
        Ok(leftovers)
    }

    /// Stops at the first removal that has reached into the pool.
    fn require_still_in_pool(&mut self, file: &Removable) -> Result<(), Error> {
        for (directory, name) in &file.safeguarded {
            let directory = self.in_pool.open(&self.plan.directories.journal.tree, *directory)?;
            if Stat::find(directory, name)?.is_none() {
                let path = self.plan.source_path(&self.plan.items[file.item].names[0]);
                return Err(Error::RemovedFromPool(shown(path)));
            }
        }
        Ok(())
    }

    fn remove(&mut self, file: &Removable, removed_names: &mut usize) -> Result<(), Obstacle> {
        let (item, original) = (&self.plan.items[file.item], &file.original);
        if !original.attributes.flags.is_empty() {
            return Err(Obstacle::Protected);
        }
        if let Some(loss) = &original.attributes.loss {
            return Err(Obstacle::Reduced(loss.clone()));
        }
        // NFS and FUSE only hide a name that is unlinked while it is open. So the file is opened by
        // its last name, which takes the descriptor with it.
        let held = Arc::new(self.originals.hold(&item.names[item.names.len() - 1], original)?);
        self.originals.require_unchanged(item, original)?;
        for (name, held) in item.names.iter().zip(std::iter::repeat_n(held, item.names.len())) {
            self.remove_name(name, original, held)?;
            *removed_names += 1;
        }
        Ok(())
    }

    /// Unlinks `name` if it leads to the `held` file, and that is still what was copied.
    fn remove_name(
        &mut self,
        name: &Name,
        original: &Original,
        held: Arc<File>,
    ) -> Result<(), Obstacle> {
        let folder =
            self.originals.folder(name.source, name.folder).map_err(Obstacle::NotRemoved)?;
        let isolated = self.isolate(name, &folder).map_err(|error| match error.kind() {
            ErrorKind::NotFound => Obstacle::Changed,
            _ => Obstacle::NotRemoved(error),
        })?;
        let Isolated { directory, entry, quarantine } = &isolated;
        let verified = self.originals.require_held((directory, entry), name, &held, original);
        drop(held);
        let unlink = |()| {
            unlinkat(directory, entry, AtFlags::empty())
                .map_err(|it| Obstacle::NotRemoved(it.into()))
        };
        let Err(obstacle) = verified.and_then(unlink) else { return Ok(()) };
        if let Err(error) = isolated.put_back(&folder, &name.name) {
            let mut path = self.plan.folder_path(name.source, name.folder);
            if let Some(quarantine) = quarantine {
                self.quarantine = None;
                path.push(quarantine);
            }
            return Err(Obstacle::NotPutBack(shown(path.join(entry)), error));
        }
        Err(obstacle)
    }

    fn isolate(&mut self, name: &Name, folder: &Arc<OwnedFd>) -> io::Result<Isolated> {
        // In an append-only directory, the quarantine could be created but never removed.
        let may_create = self.plan.listings[name.source].folders[name.folder].lets_entries_go;
        match may_create.then(|| self.put_in_quarantine(name, folder)) {
            Some(Ok(isolated)) => Ok(isolated),
            Some(Err(errno)) if !Quarantine::is_unavailable(errno) => Err(errno.into()),
            _ => Isolated::take_offline(folder, &name.name),
        }
    }

    fn put_in_quarantine(&mut self, name: &Name, folder: &Arc<OwnedFd>) -> Result<Isolated, Errno> {
        let place = (name.source, name.folder);
        match &self.quarantine {
            Some((current, quarantine)) if *current == place => quarantine.take(&name.name),
            _ => {
                self.end_quarantine();
                self.quarantine.insert((place, Quarantine::create(folder)?)).1.take(&name.name)
            }
        }
    }

    fn end_quarantine(&mut self) {
        if let Some(((source, folder), quarantine)) = self.quarantine.take()
            && let Err(error) = quarantine.remove()
        {
            let path = shown(self.plan.folder_path(source, folder).join(&quarantine.name));
            self.report.warn(format!("{path} stays until the import is run again: {error}"));
        }
    }
}
