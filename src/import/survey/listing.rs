//! Listing all that the sources hold, each on a thread of its own.
//!
//! Directories are entered, and their entries looked at, in the order of their inodes. That keeps a
//! disk's head going one way.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::thread;

use rustix::fs::{Access, AtFlags, accessat};

use super::backends::is_of_backend;
use super::sources::Source;
use crate::backend::{RawPath, shown};
use crate::fs::MAX_NAME_BYTES;
use crate::import::attributes::{Attributes, Handle};
use crate::import::data::data_ranges;
use crate::import::error::{Error, Obstacle};
use crate::import::exclusions::Pattern;
use crate::import::names::{is_quarantine, name_before_set_aside};
use crate::import::report::{Note, Report};
use crate::import::stat::Stat;
use crate::import::tree::{ROOT, Tree, list, open_entry};

/// At the top of a filesystem, this is the filesystem's own.
const LOST_AND_FOUND: &str = "lost+found";

/// What one source holds.
pub(in crate::import) struct Listing {
    pub tree: Tree,
    /// One for each directory of `tree`.
    pub folders: Vec<Folder>,
    pub entries: Vec<Entry>,
}

/// A directory of a source.
pub(in crate::import) struct Folder {
    pub attributes: Attributes,
    pub lets_entries_go: bool,
    /// Whether it is not to be removed, or holds something that is not.
    pub stays: bool,
}

/// Anything but a directory.
pub(in crate::import) struct Entry {
    pub folder: usize,
    pub name: OsString,
    pub stat: Stat,
    /// What it holds, without its holes. On a filesystem that compresses, that is more than it takes.
    pub data_bytes: u64,
    /// What its disk gains once its last name is removed.
    pub freed_bytes: u64,
}

/// Lists the sources, without what is excluded. One that has an entry named `probe` shows the
/// destination.
pub(in crate::import) fn list_all(
    sources: &[Source],
    excludes: &[Pattern],
    probe: Option<&OsStr>,
    report: &Report,
) -> Result<Vec<Listing>, Error> {
    thread::scope(|scope| {
        let start = |source| {
            let listing = Listing { tree: Tree::default(), folders: vec![], entries: vec![] };
            let unlisted = BinaryHeap::new();
            scope.spawn(move || {
                Walk { source, sources, excludes, probe, report, listing, unlisted }.run()
            })
        };
        let walks: Vec<_> = sources.iter().map(start).collect();
        walks.into_iter().map(|walk| walk.join().expect("a panic ends the process")).collect()
    })
}

struct Walk<'a> {
    source: &'a Source,
    sources: &'a [Source],
    excludes: &'a [Pattern],
    probe: Option<&'a OsStr>,
    report: &'a Report<'a>,
    listing: Listing,
    /// The inode, parent and name of each directory that has been seen and not entered.
    unlisted: BinaryHeap<Reverse<(u64, usize, OsString)>>,
}

/// A directory that has been opened and read.
struct Entered {
    open: OwnedFd,
    folder: Folder,
    names: Vec<OsString>,
}

impl Walk<'_> {
    fn run(mut self) -> Result<Listing, Error> {
        let top = enter(&self.source.root, OsStr::new("."))
            .map_err(|error| Error::BadSource(shown(&self.source.path), error))?;
        self.take(ROOT, top.ok_or_else(|| Error::InBackend(shown(&self.source.path)))?)?;
        let mut opener = self.source.opener();
        while let Some(Reverse((_, parent, name))) = self.unlisted.pop() {
            let entered = opener.open(&self.listing.tree, parent).and_then(|it| enter(it, &name));
            let is_lost_and_found = parent == ROOT
                && name == LOST_AND_FOUND
                && self.source.stat.is_mount_point(self.source.stat.device);
            match entered {
                Ok(Some(it)) if is_lost_and_found && it.names.is_empty() => {}
                Ok(Some(mut entered)) => {
                    entered.folder.stays = is_lost_and_found;
                    let folder = self.listing.tree.add(parent, name);
                    self.take(folder, entered)?;
                }
                Ok(None) => {
                    self.listing.folders[parent].stays = true;
                    self.report.watcher.note(Note::Backend(RawPath(self.path(parent, &name))));
                }
                Err(error) if is_lost_and_found && error.kind() == ErrorKind::PermissionDenied => {}
                Err(error) => self.pass_over(parent, &name, Obstacle::Unreadable(error)),
            }
        }
        Ok(self.listing)
    }

    fn take(&mut self, folder: usize, entered: Entered) -> Result<(), Error> {
        self.listing.folders.push(entered.folder);
        self.report.watcher.found(entered.names.len() as u64);
        let above = if self.excludes.is_empty() { Vec::new() } else { self.inner_path(folder) };
        for name in entered.names {
            if self.probe == Some(&name) {
                return Err(Error::ShowsPool(shown(&self.source.path)));
            }
            let stat = Stat::at(&entered.open, &name);
            if self.is_excluded(&above, &name, stat.as_ref().is_ok_and(Stat::is_directory)) {
                self.listing.folders[folder].stays = true;
                self.report.count(|summary| summary.excluded += 1);
            } else if name.len() > MAX_NAME_BYTES {
                self.pass_over(folder, &name, Obstacle::NameTooLong);
            } else {
                match stat.and_then(|it| Ok((it, data_bytes(&entered.open, &name, &it)?))) {
                    Ok((stat, data_bytes)) => {
                        let accounting = self.source.accounting;
                        let freed_bytes = accounting.freed_bytes(&entered.open, &name, &stat);
                        self.sort(Entry { folder, name, stat, data_bytes, freed_bytes })?;
                    }
                    Err(error) => self.pass_over(folder, &name, Obstacle::Unreadable(error)),
                }
            }
        }
        Ok(())
    }

    /// The path of a folder from the top of its source, with a slash after each name. What is in
    /// quarantine belongs to the directory above.
    fn inner_path(&self, folder: usize) -> Vec<u8> {
        let path = self.listing.tree.path("".as_ref(), folder);
        let names = path.iter().filter(|name| !is_quarantine(name));
        names.flat_map(|name| name.as_bytes().iter().chain(b"/")).copied().collect()
    }

    fn is_excluded(&self, above: &[u8], name: &OsStr, is_directory: bool) -> bool {
        if self.excludes.is_empty() || (is_directory && is_quarantine(name)) {
            return false;
        }
        let path = [above, name_before_set_aside(name).unwrap_or(name).as_bytes()].concat();
        self.excludes.iter().any(|pattern| pattern.matches(&path, is_directory))
    }

    fn sort(&mut self, entry: Entry) -> Result<(), Error> {
        let Entry { folder, name, stat, .. } = &entry;
        let named = self.sources.iter().find(|source| source.stat.identity() == stat.identity());
        match (stat.is_mount_point(self.source.stat.device), named) {
            (true, Some(_)) => self.listing.folders[*folder].stays = true,
            (true, None) => self.pass_over(*folder, name, Obstacle::Mounted),
            (false, Some(inner)) => {
                let (inner, outer) = (shown(&inner.path), shown(&self.source.path));
                return Err(Error::Nested { inner, outer });
            }
            _ if stat.is_directory() => {
                self.unlisted.push(Reverse((stat.inode, entry.folder, entry.name)));
            }
            _ => self.listing.entries.push(entry),
        }
        Ok(())
    }

    fn pass_over(&mut self, folder: usize, name: &OsStr, obstacle: Obstacle) {
        if !matches!(&obstacle, Obstacle::Unreadable(it) if it.kind() == ErrorKind::NotFound) {
            self.listing.folders[folder].stays = true;
            self.report.left(self.path(folder, name), &obstacle);
        }
    }

    fn path(&self, folder: usize, name: &OsStr) -> PathBuf {
        self.listing.tree.path(&self.source.path, folder).join(name)
    }
}

/// Reads a directory, unless it is a backend or a part of one.
fn enter(parent: impl AsFd, name: &OsStr) -> io::Result<Option<Entered>> {
    let open = open_entry(parent, name)?;
    // Listing it may change its access time.
    let stat = Stat::of(&open)?;
    let names = list(&open)?;
    if is_of_backend(&open, &names)? {
        return Ok(None);
    }
    let attributes = Attributes::to_copy(Handle::Open(open.as_fd()), &stat)?;
    let is_writable = accessat(&open, ".", Access::WRITE_OK, AtFlags::EACCESS).is_ok();
    let lets_entries_go = is_writable && !stat.is_protected;
    Ok(Some(Entered { open, folder: Folder { attributes, lets_entries_go, stays: false }, names }))
}

/// The bytes that an entry holds.
fn data_bytes(directory: &OwnedFd, name: &OsStr, stat: &Stat) -> io::Result<u64> {
    if !stat.is_file() || !stat.may_have_holes() {
        return Ok(if stat.is_file() { stat.size_bytes } else { 0 });
    }
    let file = open_entry(directory, name)?;
    data_ranges(&file, stat).map(|range| range.map(|it| it.end - it.start)).sum()
}
