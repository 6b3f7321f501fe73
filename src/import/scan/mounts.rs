//! The mount table, and the other paths by which its mounts lead to a directory.
//!
//! All paths are canonical. No filesystem but mergerfs is queried.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::CWD;

use crate::backend::{MountLine, unescape};
use crate::daemon::fuse_sources;
use crate::import::inode::{open_path, xattr};

/// Filesystems that store their own files, and so cannot be views of other directories.
const LOCAL_FILESYSTEMS: [&str; 26] = [
    "apfs", "bcachefs", "btrfs", "erofs", "exfat", "ext2", "ext3", "ext4", "f2fs", "fuseblk",
    "hfsplus", "iso9660", "jfs", "msdos", "nilfs2", "ntfs", "ntfs3", "ramfs", "reiserfs",
    "squashfs", "tmpfs", "ubifs", "udf", "vfat", "xfs", "zfs",
];
/// The mount options that name the directories of an overlay.
const OVERLAY_OPTIONS: [&str; 3] = ["lowerdir", "lowerdir+", "upperdir"];
/// The filesystem type of a mergerfs mount.
pub(super) const MERGERFS: &[u8] = b"fuse.mergerfs";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SourceKind {
    Local,
    Overlay,
    Fuse,
    /// Or any filesystem that is not known here.
    Network,
}

impl SourceKind {
    pub(super) fn of(mount: &MountLine) -> Self {
        match &*String::from_utf8_lossy(mount.kind) {
            kind if LOCAL_FILESYSTEMS.contains(&kind) || kind.ends_with(".twillfs") => Self::Local,
            "overlay" => Self::Overlay,
            kind if kind.starts_with("fuse") => Self::Fuse,
            _ => Self::Network,
        }
    }

    /// Whether the source may show other directories, in ways that the mount table does not reveal.
    pub fn may_be_view(self) -> bool {
        self != Self::Local
    }

    /// Whether every writer of its files is seen here, and a removal takes only the file that it names.
    pub fn is_safe_to_empty(self) -> bool {
        matches!(self, Self::Local | Self::Overlay)
    }

    /// Whether a lease shows that no program on this machine is writing a file.
    pub fn knows_writers(self) -> bool {
        self != Self::Network
    }
}

/// One of the directories that a mergerfs mount merges.
pub(super) struct Branch {
    pub path: PathBuf,
    pub is_read_only: bool,
}

/// Oldest first.
pub(super) struct Mounts<'a>(pub Vec<MountLine<'a>>);

impl Mounts<'_> {
    /// The mount that `path` lies in, and the same directory as a path within its filesystem.
    pub fn locate(&self, path: &Path) -> Option<(&MountLine<'_>, PathBuf)> {
        let mount =
            path.ancestors().find_map(|above| self.0.iter().rfind(|mount| mount.path == above))?;
        let inner = mount.root.join(path.strip_prefix(&mount.path).ok()?);
        Some((mount, inner.strip_prefix("/").unwrap_or(&inner).to_owned()))
    }

    /// The paths at which any mount shows this very directory.
    pub fn other_paths(&self, path: &Path) -> Vec<PathBuf> {
        let Some((own, inner)) = self.locate(path) else { return vec![path.to_owned()] };
        let inner = Path::new("/").join(inner);
        let path_in =
            |mount: &MountLine| Some(mount.path.join(inner.strip_prefix(&mount.root).ok()?));
        let is_visible =
            |path: &PathBuf| self.locate(path).is_some_and(|(mount, _)| mount.device == own.device);
        let mounts = self.0.iter().filter(|mount| mount.device == own.device);
        mounts.filter_map(path_in).filter(is_visible).collect()
    }

    /// Whether anything at or below `path` is known to be on `device`, or to be a view of it through at
    /// most `depth` levels of stacked mounts.
    pub fn leads_to(&self, path: &Path, device: u64, depth: usize) -> bool {
        let below = self.0.iter().filter(|mount| mount.path.starts_with(path));
        let below = below.filter_map(|mount| self.locate(&mount.path));
        self.locate(path).into_iter().chain(below).any(|(mount, inner)| {
            let branches = self.branches(mount).into_iter().flatten().map(|branch| branch.path);
            let layers = branches.chain(layers_of(mount));
            let leads = |layer: PathBuf| self.leads_to(&layer.join(&inner), device, depth - 1);
            mount.device == device
                || (depth > 0 && layers.filter_map(|layer| layer.canonicalize().ok()).any(leads))
        })
    }

    /// The branches of a mergerfs mount in order, if mergerfs reports them.
    pub fn branches(&self, mount: &MountLine) -> Option<Vec<Branch>> {
        let is_top = |top: &&MountLine| top.device == mount.device && top.root == Path::new("/");
        let top = self.0.iter().find(is_top).filter(|top| top.kind == MERGERFS)?;
        let control = open_path(CWD, top.path.join(".mergerfs")).ok()?;
        let list = xattr(control, "user.mergerfs.branches").ok()?;
        let branch = |text: &[u8]| {
            let (path, mode) = text.split_at(text.iter().rposition(|byte| *byte == b'=')?);
            let path = OsStr::from_bytes(path).into();
            Some(Branch { path, is_read_only: mode.starts_with(b"=RO") })
        };
        list.split(|byte| *byte == b':').map(branch).collect()
    }
}

/// The directories that a mount is stacked on, according to the mount table.
fn layers_of(mount: &MountLine) -> Vec<PathBuf> {
    match mount.kind {
        b"overlay" => {
            let lists = OVERLAY_OPTIONS.iter().flat_map(|name| mount.option(name));
            let paths = lists.flat_map(|list| list.split(|byte| *byte == b':')).map(unescape);
            paths.filter(|path| path.is_absolute()).collect()
        }
        b"fuse.twillfs" | MERGERFS => Vec::new(),
        _ => fuse_sources(mount),
    }
}
