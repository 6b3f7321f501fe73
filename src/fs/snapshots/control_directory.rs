//! The control directories `.twillfs` and `.twillfs/snapshots`. They have no rows.
//!
//! `.twillfs` can be looked up once the pool has had a snapshot or a schedule, unless the root has
//! a real entry of that name. It is never listed, so programs that walk the tree skip it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::catalog::AsOf;
use crate::fs::tables::Inode;
use crate::fs::{Attributes, DirectoryEntry, Error, Filesystem, InodeId, Result, Snapshot};

const CONTROL_DIRECTORY: &str = ".twillfs";
const SNAPSHOTS: &str = "snapshots";

/// Whether a path from the root leads into a snapshot.
pub(crate) fn is_in_a_snapshot(path: &Path) -> bool {
    path.starts_with(path_of_snapshots())
}

fn path_of_snapshots() -> PathBuf {
    ["/", CONTROL_DIRECTORY, SNAPSHOTS].iter().collect()
}

/// Whether a name is `.twillfs` or lies in a control directory. Such names come and go with
/// snapshots, with no call on their directory.
pub(crate) fn is_under_control_directory(parent: InodeId, name: &OsStr) -> bool {
    parent.is_control_directory() || (parent == InodeId::ROOT && name == CONTROL_DIRECTORY)
}

impl Filesystem {
    /// Looks up a name for which `parent` has no entry. Only `.twillfs` is found that way.
    pub(in crate::fs) fn lookup_unlisted(&self, parent: InodeId, name: &OsStr) -> Result<InodeId> {
        let is_there =
            is_under_control_directory(parent, name) && self.snapshots.read().has_been_used();
        is_there.then_some(InodeId::CONTROL_DIRECTORY).ok_or(Error::NotFound)
    }

    /// Looks up a name in a control directory, or `..` in the root of a snapshot. Returns `None`
    /// for any other name.
    pub(in crate::fs) fn lookup_in_control_directory(
        &self,
        parent: InodeId,
        name: &OsStr,
    ) -> Result<Option<InodeId>> {
        Ok(Some(match (parent, name.as_bytes()) {
            (InodeId::CONTROL_DIRECTORY | InodeId::SNAPSHOTS, b".") => parent,
            (InodeId::CONTROL_DIRECTORY, b"..") => InodeId::ROOT,
            (InodeId::CONTROL_DIRECTORY, _) if name == SNAPSHOTS => InodeId::SNAPSHOTS,
            (InodeId::CONTROL_DIRECTORY, _) => return Err(Error::NotFound),
            (InodeId::SNAPSHOTS, b"..") => InodeId::CONTROL_DIRECTORY,
            (InodeId::SNAPSHOTS, _) => {
                let number = self.snapshots.read().number_of(name).or(Err(Error::NotFound))?;
                InodeId::ROOT.in_snapshot(number)
            }
            (_, b"..") if matches!(parent.split(), (Some(_), InodeId::ROOT)) => InodeId::SNAPSHOTS,
            _ => return Ok(None),
        }))
    }

    /// A control directory is open to all who can enter the root. Each snapshot has its own
    /// permissions.
    pub(in crate::fs) fn control_directory_attributes(&self, id: InodeId) -> Result<Attributes> {
        let (root, changed) = (self.attributes(InodeId::ROOT)?, self.snapshots.read().changed);
        // A link count of one means that subdirectories are not counted.
        let (permissions, links, modified) = (0o555, 1, changed);
        Ok(Attributes { inode: id, permissions, links, modified, changed, ..root })
    }

    pub(in crate::fs) fn list_control_directory(
        &self,
        id: InodeId,
        after: u64,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        if id == InodeId::CONTROL_DIRECTORY {
            let attributes = self.attributes(InodeId::SNAPSHOTS)?;
            let only = DirectoryEntry { name: SNAPSHOTS.into(), cookie: 1, attributes };
            return Ok([only]
                .into_iter()
                .filter(|entry| entry.cookie > after)
                .take(limit)
                .collect());
        }
        self.catalog().with_view(|view| {
            let snapshots = self.snapshots.read();
            let entry = |(cookie, Snapshot { name, root, .. })| {
                let rows = AsOf { rows: &view, number: Some(cookie) };
                let attributes = Inode::load_referenced(&rows, InodeId::ROOT)?.attributes(root);
                Ok(DirectoryEntry { name, cookie, attributes })
            };
            snapshots.from(after.saturating_add(1)).take(limit).map(entry).collect()
        })
    }

    /// The path of the root of the inode's tree.
    pub(in crate::fs) fn path_of_root(&self, id: InodeId) -> PathBuf {
        let snapshot = id.split().0.and_then(|number| self.snapshots.read().from(number).next());
        snapshot.map_or("/".into(), |(_, snapshot)| path_of_snapshots().join(snapshot.name))
    }
}
