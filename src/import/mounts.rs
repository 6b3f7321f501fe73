//! Every mount in view, and the other routes that they open to a directory.
//!
//! Paths are absolute and free of links. Only mergerfs is asked anything.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::attributes::Handle;
use super::freed::Accounting;
use crate::backend::{MountLine, unescape};

/// Filesystems that keep their own files, and so cannot be showing another's.
const OWN_STORAGE: [&str; 26] = [
    "apfs", "bcachefs", "btrfs", "erofs", "exfat", "ext2", "ext3", "ext4", "f2fs", "fuseblk",
    "hfsplus", "iso9660", "jfs", "msdos", "nilfs2", "ntfs", "ntfs3", "ramfs", "reiserfs",
    "squashfs", "tmpfs", "ubifs", "udf", "vfat", "xfs", "zfs",
];
/// Those that name the directories of an overlay.
const OVERLAY_OPTIONS: [&str; 3] = ["lowerdir", "lowerdir+", "upperdir"];
/// How many mounts may stand on one another.
const MOST_LAYERS: usize = 4;

pub(super) struct Mount {
    pub path: PathBuf,
    device: u64,
    /// The directory of its filesystem that it shows.
    root: PathBuf,
    kind: String,
    /// The directories that the table says it is made of.
    layers: Vec<PathBuf>,
}

/// A directory that mergerfs draws on.
pub(super) struct Branch {
    pub path: PathBuf,
    pub is_read_only: bool,
}

/// Oldest first.
pub(super) struct Mounts(Vec<Mount>);

impl Mounts {
    pub fn read() -> io::Result<Self> {
        let table = fs::read("/proc/self/mountinfo")?;
        Ok(Self(MountLine::all(&table).map(Mount::new).collect()))
    }

    /// The mount that `path` lies in, and the same directory as a path within its filesystem.
    pub fn locate(&self, path: &Path) -> Option<(&Mount, PathBuf)> {
        let mount =
            path.ancestors().find_map(|it| self.0.iter().rfind(|mount| mount.path == it))?;
        let inner = mount.root.join(path.strip_prefix(&mount.path).ok()?);
        Some((mount, inner.strip_prefix("/").unwrap_or(&inner).to_owned()))
    }

    /// The paths at which any mount shows this very directory.
    pub fn routes(&self, path: &Path) -> Vec<PathBuf> {
        let Some((own, inner)) = self.locate(path) else { return vec![path.to_owned()] };
        let inner = Path::new("/").join(inner);
        let route = |mount: &Mount| Some(mount.path.join(inner.strip_prefix(&mount.root).ok()?));
        let is_in_view = |it: &PathBuf| self.locate(it).is_some_and(|it| it.0.device == own.device);
        let mounts = self.0.iter().filter(|mount| mount.device == own.device);
        mounts.filter_map(route).filter(is_in_view).collect()
    }

    /// Whether anything at or below `path` is known to be on `device`, or to be a view of it.
    pub fn leads_to(&self, path: &Path, device: u64) -> bool {
        self.leads_within(path, device, MOST_LAYERS)
    }

    fn leads_within(&self, path: &Path, device: u64, depth: usize) -> bool {
        let below = self.0.iter().filter(|mount| mount.path.starts_with(path));
        let below = below.filter_map(|mount| self.locate(&mount.path));
        self.locate(path).into_iter().chain(below).any(|(mount, inner)| {
            let branches = self.branches(mount).into_iter().flatten().map(|branch| branch.path);
            let layers = branches.chain(mount.layers.iter().cloned());
            let leads = |layer: PathBuf| self.leads_within(&layer.join(&inner), device, depth - 1);
            mount.device == device
                || (depth > 0 && layers.filter_map(|it| it.canonicalize().ok()).any(leads))
        })
    }

    /// Those of a mergerfs mount, in order, if it tells.
    pub fn branches(&self, mount: &Mount) -> Option<Vec<Branch>> {
        let is_top = |it: &&Mount| it.device == mount.device && it.root == Path::new("/");
        let top =
            File::open(&self.0.iter().find(is_top).filter(|it| it.is_mergerfs())?.path).ok()?;
        let control = Handle::Named(top.as_fd(), OsStr::new(".mergerfs"));
        let list = control.xattr(OsStr::new("user.mergerfs.branches")).ok()?;
        let branch = |text: &[u8]| {
            let (path, mode) = text.split_at(text.iter().rposition(|byte| *byte == b'=')?);
            let path = OsStr::from_bytes(path).into();
            Some(Branch { path, is_read_only: mode.starts_with(b"=RO") })
        };
        list.split(|byte| *byte == b':').map(branch).collect()
    }
}

impl Mount {
    fn new(line: MountLine<'_>) -> Self {
        let kind = String::from_utf8_lossy(line.kind).into_owned();
        let lists: Vec<_> = match kind.as_str() {
            "overlay" => OVERLAY_OPTIONS.iter().flat_map(|name| line.option(name)).collect(),
            "fuse.twillfs" | "fuse.mergerfs" => Vec::new(),
            kind if kind == "fuse" || kind.starts_with("fuse.") => vec![line.source],
            _ => Vec::new(),
        };
        let layers = lists.iter().flat_map(|list| list.split(|byte| *byte == b':')).map(unescape);
        let layers = layers.filter(|it| it.is_absolute()).collect();
        Self { path: line.path, device: line.device, root: line.root, kind, layers }
    }

    pub fn is_mergerfs(&self) -> bool {
        self.kind == "fuse.mergerfs"
    }

    pub fn has_own_storage(&self) -> bool {
        OWN_STORAGE.contains(&self.kind.as_str()) || self.kind.ends_with(".twillfs")
    }

    /// Whether every writer of its files is seen here, and a removal takes only the file that it names.
    pub fn is_safe_to_empty(&self) -> bool {
        self.has_own_storage() || self.kind == "overlay"
    }

    pub fn accounting(&self) -> Accounting {
        let has_snapshots = || {
            fs::read_dir(self.path.join(".zfs/snapshot")).is_ok_and(|mut it| it.next().is_some())
        };
        match self.kind.as_str() {
            "zfs" if has_snapshots() => Accounting::Nothing,
            "btrfs" => Accounting::BtrfsExtents,
            "bcachefs" | "f2fs" | "xfs" => Accounting::Extents,
            _ => Accounting::Blocks,
        }
    }

    /// Whether the kernel knows who has its files open. Of a network filesystem it only pretends.
    pub fn knows_writers(&self) -> bool {
        self.has_own_storage() || self.kind.starts_with("fuse") || self.kind == "overlay"
    }
}
