//! Giving files their names in the destination.
//!
//! A file that is there already is a *twin* of the original if the backends hold the same bytes for
//! it, and it has the same owner, mode, ACLs and extended attributes. A twin stands for the copy.
//! Any other file keeps its name, and the newcomer gets the next one.
//!
//! A copy from which permissions have been taken away is still a twin. Another copy beside it would
//! give them back.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{self as system, AtFlags, RenameFlags};
use rustix::io::Errno;

use super::original::Original;
use super::safeguard::safeguard;
use super::stage::{Staged, staged_name};
use crate::backend::shown;
use crate::import::attributes::{Attributes, Handle, protect};
use crate::import::destination::{Destination, Digests};
use crate::import::error::Error;
use crate::import::plan::{Name, Plan};
use crate::import::report::Report;
use crate::import::stat::Stat;
use crate::import::tree::{Opener, open_entry};
use crate::import::workspace::Workspace;

/// A name in the destination, with its directory.
type Entry = (Arc<OwnedFd>, OsString);

pub(super) enum Placed {
    Copied,
    AlreadyThere,
    /// It was only read, and has no twin.
    NeedsCopying,
}

#[derive(PartialEq)]
enum Twin {
    Exact,
    /// It admits fewer users than the original.
    Restricted,
}

pub(super) struct Placer<'a> {
    plan: &'a Plan,
    workspace: &'a Workspace,
    pub destination: &'a mut Destination,
    report: &'a Report<'a>,
    opener: Opener,
    /// What has been read back for this batch.
    pub digests: Digests,
    /// The entries that got a safeguard for the item that was placed last, by directory and name.
    pub safeguarded: Vec<(usize, OsString)>,
}

impl<'a> Placer<'a> {
    pub fn new(
        plan: &'a Plan,
        workspace: &'a Workspace,
        destination: &'a mut Destination,
        report: &'a Report,
    ) -> Self {
        let opener = workspace.opener();
        let (digests, safeguarded) = Default::default();
        Self { plan, workspace, destination, report, opener, digests, safeguarded }
    }

    /// The inodes of the regular files that could be twins of an item.
    pub fn lookalikes(&mut self, item: usize, original: &Original) -> io::Result<Vec<u64>> {
        let mut inodes = Vec::new();
        for name in self.plan.items[item].names.iter().filter(|_| original.stat.is_file()) {
            let found = self.plan.occupants(self.directory_of(name)?, name)?.into_iter();
            let alike = found.filter(|(_, stat)| self.could_be_twin(stat, original));
            inodes.extend(alike.map(|(_, stat)| stat.inode));
        }
        Ok(inodes)
    }

    /// Has all names of an item lead to its copy or to a twin. An [`Error::Io`] is the mount's.
    pub fn place(&mut self, item: usize, staged: &Staged) -> Result<Placed, Error> {
        let (names, original) = (&self.plan.items[item].names, &staged.original);
        self.safeguarded.clear();
        // An earlier run may have made some of the names, and the others must be links to those.
        let mut anchor = None;
        for name in names.iter().filter(|_| names.len() > 1 || staged.copy.is_none()) {
            anchor = self.find_twin(name, original)?;
            if anchor.is_some() {
                break;
            }
        }
        if anchor.is_none() && staged.copy.is_none() {
            return Ok(Placed::NeedsCopying);
        }
        let mut placed = Placed::AlreadyThere;
        for name in names {
            let (entry, is_new) = self.give(name, item, original, anchor.as_ref())?;
            if entry.1 != name.name {
                let tree = &self.plan.directories.journal.tree;
                let directory = tree.path(&self.destination.path, self.plan.directory_of(name));
                self.report.renamed(self.plan.source_path(name), directory.join(&entry.1));
            }
            if self.plan.moves && original.attributes.flags.is_empty() {
                self.safeguard(name, &entry)?;
            }
            if let Some(anchor) = anchor.as_ref().filter(|_| !is_new)
                && Stat::at(&anchor.0, &anchor.1)?.inode != Stat::at(&entry.0, &entry.1)?.inode
            {
                self.report.warn(format!(
                    "{} is in the pool already as a separate file, so its hard link is not kept",
                    shown(self.plan.source_path(name))
                ));
            }
            if anchor.is_none() && is_new {
                placed = Placed::Copied;
            }
            anchor.get_or_insert(entry);
        }
        if let Some((directory, name)) = anchor.filter(|_| !original.attributes.flags.is_empty()) {
            protect(open_entry(directory, &name)?.as_fd(), original.attributes.flags)?;
        }
        Ok(placed)
    }

    /// Takes the first name that is free or a twin's, and says whether it was free. It then leads
    /// to `anchor`, or else to the staged copy.
    fn give(
        &mut self,
        name: &Name,
        item: usize,
        original: &Original,
        anchor: Option<&Entry>,
    ) -> Result<(Entry, bool), Error> {
        let directory = self.directory_of(name)?;
        for candidate in self.plan.names_for(name) {
            let made = match anchor {
                Some((from, old)) => {
                    system::linkat(from, old, &directory, &candidate, AtFlags::empty())
                }
                None => {
                    let (from, old) = (&self.workspace.staged, staged_name(item));
                    system::renameat_with(from, old, &directory, &candidate, RenameFlags::NOREPLACE)
                }
            };
            match made {
                Ok(()) => return Ok(((directory, candidate), true)),
                Err(Errno::EXIST) => {
                    let Some(twin) = self.twin(&directory, &candidate, original)? else { continue };
                    if twin == Twin::Restricted {
                        self.report.warn(format!(
                            "{} is in the pool already with fewer permissions, which stay as they are",
                            shown(self.plan.source_path(name))
                        ));
                    }
                    return Ok(((directory, candidate), false));
                }
                Err(errno) => return Err(Error::Io(errno.into())),
            }
        }
        unreachable!("the candidates have no end")
    }

    /// If the source may be a view, safeguards what its removal could reach: the file's copy, and
    /// the pool's own file of that name, which a union would hide and remove along with it.
    fn safeguard(&mut self, name: &Name, (directory, given): &Entry) -> io::Result<()> {
        if self.plan.sources[name.source].has_own_storage {
            return Ok(());
        }
        let rival = if *given == name.name { None } else { Stat::find(directory, &name.name)? };
        let rival = rival.filter(|stat| !stat.is_directory() && self.destination.holds(stat));
        let number = self.plan.directory_of(name);
        for entry in std::iter::once(given).chain(rival.map(|_| &name.name)) {
            safeguard(self.workspace, (number, directory), entry)?;
            self.safeguarded.push((number, entry.clone()));
        }
        Ok(())
    }

    fn find_twin(&mut self, name: &Name, original: &Original) -> Result<Option<Entry>, Error> {
        let directory = self.directory_of(name)?;
        for (occupant, _) in self.plan.occupants(&directory, name)? {
            if self.twin(&directory, &occupant, original)?.is_some() {
                return Ok(Some((directory, occupant)));
            }
        }
        Ok(None)
    }

    fn could_be_twin(&self, stat: &Stat, original: &Original) -> bool {
        self.destination.holds(stat)
            && stat.resembles(&original.stat)
            && stat.special_device == original.stat.special_device
            && stat.owner.0 == original.attributes.owner.0
            && stat.permissions & !original.attributes.permissions == 0
    }

    fn twin(
        &mut self,
        directory: &OwnedFd,
        name: &OsStr,
        original: &Original,
    ) -> Result<Option<Twin>, Error> {
        let stat = Stat::at(directory, name)?;
        if !self.could_be_twin(&stat, original) {
            return Ok(None);
        }
        let own = &original.attributes;
        let found = Attributes::read(Handle::Named(directory.as_fd(), name), &stat)?;
        let twin = match own.grants_as(&found) {
            true => Twin::Exact,
            false if own.is_restricted_in(&found) => Twin::Restricted,
            false => return Ok(None),
        };
        let is_same = own.has_xattrs_in(&found)
            && self.has_same_contents((directory, name), &stat, original)?;
        Ok(is_same.then_some(twin))
    }

    fn has_same_contents(
        &mut self,
        (directory, name): (&OwnedFd, &OsStr),
        stat: &Stat,
        original: &Original,
    ) -> Result<bool, Error> {
        if let Some(target) = &original.target {
            return Ok(
                system::readlinkat(directory, name, vec![]).map_err(io::Error::from)? == *target
            );
        }
        let Some(digest) = original.digest else { return Ok(true) };
        if !self.digests.contains_key(&stat.inode) {
            self.digests.extend(self.destination.read_back(vec![stat.inode], |_| {})?);
        }
        Ok(self.digests.get(&stat.inode) == Some(&Ok(digest)))
    }

    fn directory_of(&mut self, name: &Name) -> io::Result<Arc<OwnedFd>> {
        self.opener.open(&self.plan.directories.journal.tree, self.plan.directory_of(name))
    }
}
