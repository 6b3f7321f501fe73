//! Listing everything that the sources hold, with one thread for each source.
//!
//! Directories and their entries are visited in the order of their inodes, which minimises seeks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rustix::fs::{Access, AtFlags, accessat};

use super::backends::is_part_of_backend;
use super::exclusions::Pattern;
use super::sources::Source;
use crate::backend::{RawPath, shown};
use crate::fs::MAX_NAME_BYTES;
use crate::import::error::{Error, SkipReason};
use crate::import::inode::{Attributes, DirectoryTree, ROOT, Stat, data_ranges, list, open_entry};
use crate::import::names::{is_quarantine, without_removal_prefix};
use crate::import::report::{Note, Report};

/// At the top of a filesystem, this directory belongs to the filesystem and not to the user.
const LOST_AND_FOUND: &str = "lost+found";

/// What one source holds.
#[derive(Default)]
pub(crate) struct Listing {
    pub tree: DirectoryTree,
    /// One for each directory of `tree`.
    pub directories: Vec<SourceDirectory>,
    /// Each hard link is a separate file here.
    pub files: Vec<SourceFile>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct SourceDirectoryId {
    pub source: usize,
    /// Its number in that source's tree.
    pub number: usize,
}

pub(crate) struct SourceDirectory {
    pub attributes: Attributes,
    /// Whether this user can remove its entries.
    pub allows_removal: bool,
    pub is_kept: AtomicBool,
}

impl SourceDirectory {
    /// Notes that a move must not remove the directory, usually because something stays in it.
    pub fn keep(&self) {
        self.is_kept.store(true, Relaxed);
    }

    pub fn is_kept(&self) -> bool {
        self.is_kept.load(Relaxed)
    }
}

/// An inode of any kind but a directory.
pub(crate) struct SourceFile {
    /// As it was when it was listed.
    pub stat: Stat,
    /// At least one.
    pub names: Vec<SourceName>,
    /// Its size without holes. On a filesystem that compresses, that is more than it takes.
    pub data_bytes: u64,
    /// The space that its disk gains once its last name is removed.
    pub freed_bytes: u64,
}

impl SourceFile {
    pub fn source(&self) -> usize {
        self.names[0].parent.source
    }

    /// Whether the file has hard links that are not imported with it.
    pub fn has_other_names(&self) -> bool {
        self.names.len() < self.stat.links as usize
    }
}

pub(crate) struct SourceName {
    pub parent: SourceDirectoryId,
    pub name: OsString,
}

impl SourceName {
    /// The name that the file should get. It differs only after an interrupted move.
    pub fn in_destination(&self) -> &OsStr {
        without_removal_prefix(&self.name)
    }
}

/// Lists the sources, without what is excluded. A source that has an entry named `probe` is a view
/// of the destination, and is refused.
pub(crate) fn list_all(
    sources: &[Source],
    excludes: &[Pattern],
    probe: Option<&OsStr>,
    report: &Report,
) -> Result<Vec<Listing>, Error> {
    thread::scope(|scope| {
        let start = |(index, source)| {
            let (listing, unlisted) = Default::default();
            let walk = Walk { index, source, sources, excludes, probe, report, listing, unlisted };
            scope.spawn(|| walk.run())
        };
        let walks: Vec<_> = sources.iter().enumerate().map(start).collect();
        walks.into_iter().map(|walk| walk.join().expect("a panic ends the process")).collect()
    })
}

struct Walk<'a> {
    index: usize,
    source: &'a Source,
    sources: &'a [Source],
    excludes: &'a [Pattern],
    probe: Option<&'a OsStr>,
    report: &'a Report<'a>,
    listing: Listing,
    /// The inode, parent and name of each directory that has been seen but not yet listed.
    unlisted: BinaryHeap<Reverse<(u64, usize, OsString)>>,
}

struct OpenDirectory {
    descriptor: OwnedFd,
    directory: SourceDirectory,
    names: Vec<OsString>,
}

impl Walk<'_> {
    fn run(mut self) -> Result<Listing, Error> {
        let Source { path, root, stat, .. } = self.source;
        let top =
            read_directory(root, ".").map_err(|error| Error::BadSource(shown(path), error))?;
        self.add_directory(ROOT, top.ok_or_else(|| Error::InBackend(shown(path)))?)?;
        let mut directories = self.source.directories();
        while let Some(Reverse((_, parent, name))) = self.unlisted.pop() {
            let is_lost_and_found =
                parent == ROOT && name == LOST_AND_FOUND && stat.is_mount_point(stat.device);
            let above = directories.open(&self.listing.tree, parent);
            match above.and_then(|above| read_directory(above, &name)) {
                Ok(Some(open)) if is_lost_and_found && open.names.is_empty() => {}
                Ok(Some(mut open)) => {
                    open.directory.is_kept = is_lost_and_found.into();
                    let number = self.listing.tree.add(parent, name);
                    self.add_directory(number, open)?;
                }
                Ok(None) => {
                    self.listing.directories[parent].keep();
                    self.report.observer.note(Note::Backend(RawPath(self.path(parent, &name))));
                }
                Err(error) if is_lost_and_found && error.kind() == ErrorKind::PermissionDenied => {}
                Err(error) => self.skip(parent, &name, error.into()),
            }
        }
        Ok(self.listing)
    }

    fn add_directory(&mut self, number: usize, open: OpenDirectory) -> Result<(), Error> {
        self.listing.directories.push(open.directory);
        self.report.observer.found(open.names.len() as u64);
        let above = if self.excludes.is_empty() { Vec::new() } else { self.relative_path(number) };
        for name in open.names {
            if self.probe == Some(&name) {
                return Err(Error::ShowsPool(shown(&self.source.path)));
            }
            let stat = Stat::at(&open.descriptor, &name);
            if self.is_excluded(&above, &name, stat.as_ref().is_ok_and(Stat::is_directory)) {
                self.listing.directories[number].keep();
                self.report.count(|summary| summary.excluded += 1);
                continue;
            }
            match stat {
                _ if name.len() > MAX_NAME_BYTES => {
                    self.skip(number, &name, SkipReason::NameTooLong)
                }
                Ok(stat) => self.add_entry(&open.descriptor, number, name, stat)?,
                Err(error) => self.skip(number, &name, error.into()),
            }
        }
        Ok(())
    }

    fn add_entry(
        &mut self,
        open: &OwnedFd,
        number: usize,
        name: OsString,
        stat: Stat,
    ) -> Result<(), Error> {
        let source = self.sources.iter().find(|source| source.stat.identity() == stat.identity());
        match (stat.is_mount_point(self.source.stat.device), source) {
            (true, Some(_)) => self.listing.directories[number].keep(),
            (true, None) => self.skip(number, &name, SkipReason::Mounted),
            (false, Some(inner)) => {
                let (inner, outer) = (shown(&inner.path), shown(&self.source.path));
                return Err(Error::Nested { inner, outer });
            }
            _ if stat.is_directory() => self.unlisted.push(Reverse((stat.inode, number, name))),
            _ => match data_bytes(open, &name, &stat) {
                Ok(data_bytes) => {
                    let freed_bytes = self.source.accounting.freed_bytes(open, &name, &stat);
                    let parent = SourceDirectoryId { source: self.index, number };
                    let names = vec![SourceName { parent, name }];
                    self.listing.files.push(SourceFile { stat, names, data_bytes, freed_bytes });
                }
                Err(error) => self.skip(number, &name, error.into()),
            },
        }
        Ok(())
    }

    /// The path of a directory from the top of its source, with a slash after each name. The entries
    /// of a quarantine belong to its parent.
    fn relative_path(&self, number: usize) -> Vec<u8> {
        let path = self.listing.tree.path("".as_ref(), number);
        let names = path.iter().filter(|name| !is_quarantine(name));
        names.flat_map(|name| name.as_bytes().iter().chain(b"/")).copied().collect()
    }

    fn is_excluded(&self, above: &[u8], name: &OsStr, is_directory: bool) -> bool {
        if self.excludes.is_empty() || (is_directory && is_quarantine(name)) {
            return false;
        }
        let path = [above, without_removal_prefix(name).as_bytes()].concat();
        self.excludes.iter().any(|pattern| pattern.matches(&path, is_directory))
    }

    fn skip(&self, parent: usize, name: &OsStr, reason: SkipReason) {
        if !matches!(&reason, SkipReason::Unreadable(error) if error.kind() == ErrorKind::NotFound)
        {
            self.listing.directories[parent].keep();
            self.report.skipped(self.path(parent, name), &reason);
        }
    }

    fn path(&self, parent: usize, name: &OsStr) -> PathBuf {
        self.listing.tree.path(&self.source.path, parent).join(name)
    }
}

/// Opens and lists a directory. Returns `None` if it is a backend or a part of one.
fn read_directory(parent: impl AsFd, name: impl AsRef<OsStr>) -> io::Result<Option<OpenDirectory>> {
    let descriptor = open_entry(parent, name)?;
    // This comes first, since listing the directory may change its access time.
    let stat = Stat::of(&descriptor)?;
    let names = list(&descriptor)?;
    if is_part_of_backend(&descriptor, &names)? {
        return Ok(None);
    }
    let attributes = Attributes::for_copy(&descriptor, &stat)?;
    let is_writable = accessat(&descriptor, ".", Access::WRITE_OK, AtFlags::EACCESS).is_ok();
    let allows_removal = is_writable && !stat.is_protected;
    let directory = SourceDirectory { attributes, allows_removal, is_kept: false.into() };
    Ok(Some(OpenDirectory { descriptor, directory, names }))
}

/// The size of an entry without its holes.
fn data_bytes(directory: &OwnedFd, name: &OsStr, stat: &Stat) -> io::Result<u64> {
    if !stat.is_file() || !stat.may_have_holes() {
        return Ok(if stat.is_file() { stat.size_bytes } else { 0 });
    }
    let file = open_entry(directory, name)?;
    data_ranges(&file, stat).map(|range| range.map(|data| data.end - data.start)).sum()
}
