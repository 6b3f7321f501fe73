//! A tree of directories by number, and the way to each.
//!
//! Directories are opened one name at a time. So a path may be of any length, and leads through no
//! link and into no other mount, whatever has happened to the tree meanwhile.

use std::ffi::{OsStr, OsString};
use std::io;
use std::iter;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;
use rustix::fs::{Dir, Mode, OFlags, openat};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::stat::Stat;

pub(super) const ROOT: usize = 0;
const KEPT_OPEN: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// The parent and the name of each directory but the root. A parent comes before its children.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tree(Vec<(usize, OsString)>);

impl Tree {
    pub fn count(&self) -> usize {
        self.0.len() + 1
    }

    pub fn add(&mut self, parent: usize, name: OsString) -> usize {
        self.0.push((parent, name));
        self.0.len()
    }

    /// The parent and the name of any but the root.
    pub fn entry(&self, directory: usize) -> (usize, &OsStr) {
        let (parent, name) = &self.0[directory - 1];
        (*parent, name)
    }

    /// `directory` and those above it, but for the root.
    fn lineage(&self, directory: usize) -> impl Iterator<Item = usize> {
        let below_root = |directory: usize| (directory != ROOT).then_some(directory);
        iter::successors(below_root(directory), move |it| below_root(self.entry(*it).0))
    }

    /// For messages only.
    pub fn path(&self, root: &Path, directory: usize) -> PathBuf {
        let mut names: Vec<_> = self.lineage(directory).map(|it| self.entry(it).1).collect();
        names.push(root.as_os_str());
        names.iter().rev().collect()
    }

    /// Whether it could have been built here, and so stays below its root.
    pub fn is_healthy(&self) -> bool {
        let is_name = |name: &OsString| Path::new(name).file_name() == Some(name);
        self.0.iter().enumerate().all(|(index, (parent, name))| *parent <= index && is_name(name))
    }
}

/// Gives the directories of one tree, as descriptors that serve only to name their entries.
pub(super) struct Opener {
    root: Arc<OwnedFd>,
    device: u64,
    open: LruCache<usize, Arc<OwnedFd>>,
}

impl Opener {
    pub fn new(root: &Arc<OwnedFd>, device: u64) -> Self {
        Self { root: Arc::clone(root), device, open: LruCache::new(KEPT_OPEN) }
    }

    pub fn open(&mut self, tree: &Tree, directory: usize) -> io::Result<Arc<OwnedFd>> {
        let (mut nearest, mut closed) = (Arc::clone(&self.root), Vec::new());
        for above in tree.lineage(directory) {
            match self.open.get(&above) {
                Some(open) => {
                    nearest = Arc::clone(open);
                    break;
                }
                None => closed.push(above),
            }
        }
        for next in closed.into_iter().rev() {
            let how = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            nearest = Arc::new(openat(&nearest, tree.entry(next).1, how, Mode::empty())?);
            if Stat::of(&nearest)?.is_mount_point(self.device) {
                return Err(Errno::XDEV.into());
            }
            self.open.put(next, Arc::clone(&nearest));
        }
        Ok(nearest)
    }
}

/// Opens an entry for reading. That follows no link, waits for nothing, and leaves the access time
/// alone where it may.
pub(super) fn open_entry(directory: impl AsFd, name: &OsStr) -> io::Result<OwnedFd> {
    let how = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    match openat(&directory, name, how | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => Ok(openat(&directory, name, how, Mode::empty())?),
        opened => Ok(opened?),
    }
}

/// Opens a directory that an [`Opener`] gave, to list it or to use its attributes.
pub(super) fn reopen(directory: impl AsFd) -> io::Result<OwnedFd> {
    open_entry(directory, OsStr::new("."))
}

/// The names in a directory, in the order of their inodes on the disk.
pub(super) fn list(directory: impl AsFd) -> io::Result<Vec<OsString>> {
    let mut entries = Vec::new();
    for entry in Dir::new(reopen(directory)?)? {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if name != "." && name != ".." {
            entries.push((entry.ino(), name.to_owned()));
        }
    }
    entries.sort_unstable();
    Ok(entries.into_iter().map(|(_, name)| name).collect())
}
