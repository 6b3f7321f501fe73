//! A tree of numbered directories, and opening them and their entries.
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

pub(crate) const ROOT: usize = 0;
const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const CACHED_DESCRIPTORS: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// The parent and the name of each directory but the root. A parent comes before its children.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct DirectoryTree(Vec<(usize, OsString)>);

impl DirectoryTree {
    pub fn count(&self) -> usize {
        self.0.len() + 1
    }

    pub fn add(&mut self, parent: usize, name: OsString) -> usize {
        self.0.push((parent, name));
        self.0.len()
    }

    /// The parent and the name of any directory but the root.
    pub fn entry(&self, directory: usize) -> (usize, &OsStr) {
        let (parent, name) = &self.0[directory - 1];
        (*parent, name)
    }

    /// `directory` and its ancestors, except for the root.
    fn ancestry(&self, directory: usize) -> impl Iterator<Item = usize> {
        let below_root = |directory: usize| (directory != ROOT).then_some(directory);
        iter::successors(below_root(directory), move |id| below_root(self.entry(*id).0))
    }

    /// For messages only.
    pub fn path(&self, root: &Path, directory: usize) -> PathBuf {
        let mut names: Vec<_> = self.ancestry(directory).map(|id| self.entry(id).1).collect();
        names.push(root.as_os_str());
        names.iter().rev().collect()
    }

    /// Whether a decoded tree has no cycle, and no name that leads outside its root.
    pub fn is_valid(&self) -> bool {
        let is_name = |name: &OsString| Path::new(name).file_name() == Some(name);
        self.0.iter().enumerate().all(|(index, (parent, name))| *parent <= index && is_name(name))
    }
}

/// Opens the directories of one tree with `O_PATH`, and caches the latest descriptors.
pub(crate) struct DirectoryCache {
    root: Arc<OwnedFd>,
    device: u64,
    open: LruCache<usize, Arc<OwnedFd>>,
}

impl DirectoryCache {
    pub fn new(root: &Arc<OwnedFd>, device: u64) -> Self {
        Self { root: Arc::clone(root), device, open: LruCache::new(CACHED_DESCRIPTORS) }
    }

    pub fn open(&mut self, tree: &DirectoryTree, directory: usize) -> io::Result<Arc<OwnedFd>> {
        let (mut nearest, mut closed) = (Arc::clone(&self.root), Vec::new());
        for above in tree.ancestry(directory) {
            match self.open.get(&above) {
                Some(open) => {
                    nearest = Arc::clone(open);
                    break;
                }
                None => closed.push(above),
            }
        }
        for next in closed.into_iter().rev() {
            nearest = Arc::new(open_path_to_directory(&nearest, tree.entry(next).1)?);
            if Stat::of(&nearest)?.is_mount_point(self.device) {
                return Err(Errno::XDEV.into());
            }
            self.open.put(next, Arc::clone(&nearest));
        }
        Ok(nearest)
    }
}

/// Opens an entry for reading. This follows no link, never blocks, and leaves the access time
/// unchanged if the user may ask for that.
pub(crate) fn open_entry(directory: impl AsFd, name: impl AsRef<OsStr>) -> io::Result<OwnedFd> {
    let name = name.as_ref();
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    match openat(&directory, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => Ok(openat(&directory, name, flags, Mode::empty())?),
        opened => Ok(opened?),
    }
}

/// Opens an entry of any kind with `O_PATH`, which needs no permission and has no side effect.
pub(crate) fn open_path(directory: impl AsFd, name: impl AsRef<OsStr>) -> io::Result<OwnedFd> {
    Ok(openat(directory, name.as_ref(), PATH_ONLY, Mode::empty())?)
}

pub(crate) fn open_path_to_directory(parent: impl AsFd, name: &OsStr) -> Result<OwnedFd, Errno> {
    openat(parent, name, PATH_ONLY | OFlags::DIRECTORY, Mode::empty())
}

/// Treats `errno` as success, because it means that there was nothing to do.
pub(crate) fn ignore(errno: Errno, outcome: Result<(), Errno>) -> io::Result<()> {
    if outcome == Err(errno) { Ok(()) } else { Ok(outcome?) }
}

/// The names in a directory, in the order of their inodes on the disk.
pub(crate) fn list(directory: impl AsFd) -> io::Result<Vec<OsString>> {
    let mut entries = Vec::new();
    for entry in Dir::new(open_entry(directory, ".")?)? {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if name != "." && name != ".." {
            entries.push((entry.ino(), name.to_owned()));
        }
    }
    entries.sort_unstable();
    Ok(entries.into_iter().map(|(_, name)| name).collect())
}
