//! Giving the staged copies their names in the destination.
//!
//! A file that is in the pool already is a *duplicate* of a source file if the backends hold the same
//! bytes for it, and it has the same owner, mode, ACLs and extended attributes. A duplicate is used in
//! place of the copy. Any other file keeps its name, and the copy gets the next free name.
//!
//! An earlier copy from which permissions have been revoked still counts as a duplicate. A new copy
//! beside it would grant them again.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self as system, AtFlags, RenameFlags};
use rustix::io::Errno;

use super::context::Context;
use super::remove::Removable;
use super::source_files::Original;
use super::spare_links::{Safeguarded, safeguard};
use super::stage::{Staged, staged_name};
use crate::backend::shown;
use crate::import::destination::Digests;
use crate::import::error::Error;
use crate::import::inode::{Attributes, DirectoryCache, Stat, open_entry, open_path, set_flags};
use crate::import::scan::SourceName;

/// A directory of the destination, and a name in it.
type Entry = (Arc<OwnedFd>, OsString);

#[derive(PartialEq)]
enum Duplicate {
    Exact,
    /// The pool's file admits fewer users than the source file.
    Restricted,
}

pub(super) struct Placer<'a> {
    context: Context<'a>,
    in_pool: DirectoryCache,
    /// What has been read back for this batch.
    pub digests: Digests,
}

impl<'a> Placer<'a> {
    pub fn new(context: Context<'a>) -> Self {
        Self { context, in_pool: context.workspace.directories(), digests: Digests::new() }
    }

    /// The inodes in the pool that could be duplicates of a regular file.
    pub fn possible_duplicates(&mut self, id: usize, original: &Original) -> io::Result<Vec<u64>> {
        let (plan, mut inodes) = (self.context.plan, Vec::new());
        for name in &plan.files[id].names {
            let found = plan.occupants(self.directory_of(name)?, name)?.into_iter();
            let similar = found.filter(|(_, stat)| self.could_be_duplicate(stat, original));
            inodes.extend(similar.map(|(_, stat)| stat.inode));
        }
        Ok(inodes)
    }

    /// Makes all names of a file lead to its copy or to a duplicate. Returns `None` if the file was only
    /// read, and has no duplicate. An [`Error::Io`] comes from the mount.
    pub fn place(&mut self, id: usize, staged: Staged) -> Result<Option<Removable>, Error> {
        let Context { plan, report, .. } = self.context;
        let (names, original) = (&plan.files[id].names, &staged.original);
        // An earlier run may have created some of the names, and the others must be links to those.
        let mut first = None;
        if names.len() > 1 || staged.copy.is_none() {
            first = self.find_duplicate(names, original)?;
        }
        if first.is_none() && staged.copy.is_none() {
            return Ok(None);
        }
        let (mut is_copied, mut safeguarded) = (false, Vec::new());
        for name in names {
            let (entry, is_new) = self.claim_name(name, id, original, first.as_ref())?;
            if entry.1 != name.in_destination() {
                let directory = self.context.destination_path(plan.directory_of(name));
                report.renamed(plan.source_path(name), directory.join(&entry.1));
            }
            let may_be_view = plan.sources[name.parent.source].kind.may_be_view();
            if plan.moves && may_be_view && original.attributes.flags.is_empty() {
                self.safeguard(name, &entry, &mut safeguarded)?;
            }
            if let Some(first) = first.as_ref().filter(|_| !is_new)
                && Stat::at(&first.0, &first.1)?.inode != Stat::at(&entry.0, &entry.1)?.inode
            {
                report.warn(format!(
                    "{} is in the pool already as a separate file, so its hard link is not kept",
                    shown(plan.source_path(name))
                ));
            }
            is_copied |= first.is_none() && is_new;
            first.get_or_insert(entry);
        }
        if let Some((directory, name)) = first.filter(|_| !original.attributes.flags.is_empty()) {
            set_flags(open_entry(directory, &name)?, original.attributes.flags)?;
        }
        report.count(|summary| match is_copied {
            true => {
                summary.copied += names.len() as u64;
                summary.copied_bytes += plan.files[id].data_bytes;
            }
            false => summary.already_there += names.len() as u64,
        });
        if let Some(loss) = original.attributes.loss.as_ref().filter(|_| !plan.moves) {
            report.warn(format!("{} is copied without {loss}", shown(plan.source_path(&names[0]))));
        }
        Ok(Some(Removable { file: id, original: staged.original, safeguarded }))
    }

    /// Takes the first name that is free or belongs to a duplicate, and says whether it was free. A
    /// free name becomes a hard link to `first`, or else the name of the staged copy.
    fn claim_name(
        &mut self,
        name: &SourceName,
        id: usize,
        original: &Original,
        first: Option<&Entry>,
    ) -> Result<(Entry, bool), Error> {
        let Context { plan, workspace, report } = self.context;
        let (to, no_replace) = (self.directory_of(name)?, RenameFlags::NOREPLACE);
        for new in plan.names_for(name) {
            let created = match first {
                Some((from, old)) => system::linkat(from, old, &to, &new, AtFlags::empty()),
                None => {
                    system::renameat_with(&workspace.staged, staged_name(id), &to, &new, no_replace)
                }
            };
            if created != Err(Errno::EXIST) {
                return Ok(created.map(|()| ((to, new), true)).map_err(io::Error::from)?);
            }
            let Some(duplicate) = self.compare(&to, &new, original)? else { continue };
            if duplicate == Duplicate::Restricted {
                report.warn(format!(
                    "{} is in the pool already with fewer permissions, which stay as they are",
                    shown(plan.source_path(name))
                ));
            }
            return Ok(((to, new), false));
        }
        unreachable!("the sequence of names is endless")
    }

    /// Safeguards what a removal through a view could reach: the file's copy, and the pool's own
    /// file of the same name, which a union would hide and remove too.
    fn safeguard(
        &self,
        name: &SourceName,
        (directory, given): &Entry,
        safeguarded: &mut Vec<Safeguarded>,
    ) -> io::Result<()> {
        let Context { plan, workspace, .. } = self.context;
        let hidden = if *given == name.name { None } else { Stat::find(directory, &name.name)? };
        let hidden =
            hidden.filter(|stat| !stat.is_directory() && workspace.destination.holds(stat));
        for entry in std::iter::once(given).chain(hidden.map(|_| &name.name)) {
            safeguarded.push(safeguard(workspace, directory, plan.directory_of(name), entry)?);
        }
        Ok(())
    }

    fn find_duplicate(
        &mut self,
        names: &[SourceName],
        original: &Original,
    ) -> Result<Option<Entry>, Error> {
        for name in names {
            let directory = self.directory_of(name)?;
            for (occupant, _) in self.context.plan.occupants(&directory, name)? {
                if self.compare(&directory, &occupant, original)?.is_some() {
                    return Ok(Some((directory, occupant)));
                }
            }
        }
        Ok(None)
    }

    fn could_be_duplicate(&self, stat: &Stat, original: &Original) -> bool {
        self.context.workspace.destination.holds(stat)
            && stat.has_kind_and_size_of(&original.stat)
            && stat.special_device == original.stat.special_device
            && stat.owner.0 == original.attributes.owner.0
            && stat.permissions & !original.attributes.permissions == 0
    }

    /// Says whether an entry in the pool is a duplicate of `original`, and of which kind.
    fn compare(
        &mut self,
        directory: &OwnedFd,
        name: &OsStr,
        original: &Original,
    ) -> Result<Option<Duplicate>, Error> {
        let file = open_path(directory, name)?;
        let stat = Stat::of(&file)?;
        if !self.could_be_duplicate(&stat, original) {
            return Ok(None);
        }
        let (own, found) = (&original.attributes, Attributes::read(&file, &stat)?);
        let duplicate = match own.has_same_access_as(&found) {
            true => Duplicate::Exact,
            false if found.is_restricted_copy_of(own) => Duplicate::Restricted,
            false => return Ok(None),
        };
        if !found.has_all_xattrs_of(own) {
            return Ok(None);
        }
        let has_same_contents = match (&original.symlink_target, original.digest) {
            (Some(target), _) => {
                system::readlinkat(&file, "", vec![]).map_err(io::Error::from)? == *target
            }
            (None, Some(digest)) => {
                if !self.digests.contains_key(&stat.inode) {
                    let destination = self.context.workspace.destination;
                    self.digests.extend(destination.read_back(vec![stat.inode], |_| {})?);
                }
                self.digests.get(&stat.inode) == Some(&Ok(digest))
            }
            (None, None) => true,
        };
        Ok(has_same_contents.then_some(duplicate))
    }

    fn directory_of(&mut self, name: &SourceName) -> io::Result<Arc<OwnedFd>> {
        self.in_pool.open(self.context.plan.tree(), self.context.plan.directory_of(name))
    }
}
