//! `.twillfs/snapshots`: the two directories on the way to the snapshots. They have no rows.
//!
//! `.twillfs` is found once the pool has had a snapshot, unless the root has a real entry of that
//! name. It is never listed, so that whatever walks the tree passes it by.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::catalog::AsOf;
use crate::fs::base::tables::Inode;
use crate::fs::{Attributes, DirectoryEntry, Error, Filesystem, InodeId, Result, Snapshot};

const HIDDEN: &str = ".twillfs";
const SNAPSHOTS: &str = "snapshots";

/// Whether a path from the root leads into a snapshot.
pub(crate) fn is_in_a_snapshot(path: &Path) -> bool {
    path.starts_with(path_of_snapshots())
}

fn path_of_snapshots() -> PathBuf {
    ["/", HIDDEN, SNAPSHOTS].iter().collect()
}

/// Whether a name may come or go with a snapshot, and so by no call that concerns its directory.
pub(crate) fn is_under_control_directory(parent: InodeId, name: &OsStr) -> bool {
    parent.leads_to_snapshots() || (parent == InodeId::ROOT && name == HIDDEN)
}

impl Filesystem {
    /// What a name that `parent` has no entry for leads to all the same.
    pub(in crate::fs) fn find_hidden(&self, parent: InodeId, name: &OsStr) -> Result<InodeId> {
        let is_there =
            is_under_control_directory(parent, name) && self.snapshots.read().has_been_used();
        is_there.then_some(InodeId::HIDDEN).ok_or(Error::NotFound)
    }

    /// Follows a name out of the two directories, or back to them. `None` for any other.
    pub(in crate::fs) fn find_on_the_way(
        &self,
        parent: InodeId,
        name: &OsStr,
    ) -> Result<Option<InodeId>> {
        Ok(Some(match (parent, name.as_bytes()) {
            (InodeId::HIDDEN | InodeId::SNAPSHOTS, b".") => parent,
            (InodeId::HIDDEN, b"..") => InodeId::ROOT,
            (InodeId::HIDDEN, _) if name == SNAPSHOTS => InodeId::SNAPSHOTS,
            (InodeId::HIDDEN, _) => return Err(Error::NotFound),
            (InodeId::SNAPSHOTS, b"..") => InodeId::HIDDEN,
            (InodeId::SNAPSHOTS, _) => {
                let number = self.snapshots.read().number_of(name).or(Err(Error::NotFound))?;
                InodeId::ROOT.in_snapshot(number)
            }
            (_, b"..") if matches!(parent.split(), (Some(_), InodeId::ROOT)) => InodeId::SNAPSHOTS,
            _ => return Ok(None),
        }))
    }

    /// Anyone may pass who may pass the root. Each snapshot has its own permissions from there.
    pub(in crate::fs) fn attributes_on_the_way(&self, id: InodeId) -> Result<Attributes> {
        let (root, changed) = (self.attributes(InodeId::ROOT)?, self.snapshots.read().changed);
        // A count of one says that subdirectories are not counted.
        let (permissions, links, modified) = (0o555, 1, changed);
        Ok(Attributes { inode: id, permissions, links, modified, changed, ..root })
    }

    pub(in crate::fs) fn list_on_the_way(
        &self,
        id: InodeId,
        after: u64,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        if id == InodeId::HIDDEN {
            let attributes = self.attributes(InodeId::SNAPSHOTS)?;
            let only = DirectoryEntry { name: SNAPSHOTS.into(), cookie: 1, attributes };
            return Ok([only].into_iter().filter(|it| it.cookie > after).take(limit).collect());
        }
        let (view, snapshots) = (self.catalog().view(), self.snapshots.read());
        let entry = |(cookie, Snapshot { name, root, .. })| {
            let rows = AsOf { rows: &view, number: Some(cookie) };
            let attributes = Inode::load_referenced(&rows, InodeId::ROOT)?.attributes(root);
            Ok(DirectoryEntry { name, cookie, attributes })
        };
        snapshots.from(after.saturating_add(1)).take(limit).map(entry).collect()
    }

    /// The path of the root of the inode's tree.
    pub(in crate::fs) fn path_of_root(&self, id: InodeId) -> PathBuf {
        let snapshot = id.split().0.and_then(|number| self.snapshots.read().from(number).next());
        snapshot.map_or("/".into(), |(_, it)| path_of_snapshots().join(it.name))
    }
}
