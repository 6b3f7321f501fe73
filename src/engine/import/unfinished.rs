//! The directories that an import has begun to fill, for `status` to name.
//!
//! An import is unfinished while its directory has a [`WORKSPACE`]. An extended attribute of the
//! root lists the directories to look in. It is only a hint: no import depends on it.

use std::ffi::OsStr;

use parking_lot::RwLock;

use crate::backend::RawPath;
use crate::fs::{Error, Filesystem, InodeId, XattrMode};

/// The name of the directory that an import keeps in its destination until it is done.
pub(crate) const WORKSPACE: &str = ".twillfs-import";
/// Inode numbers, of eight bytes each.
const XATTR: &str = "trusted.twillfs.imports";

pub(crate) struct UnfinishedImports {
    /// A copy of the attribute, so that `status` reads no row if no import is unfinished.
    directories: RwLock<Vec<InodeId>>,
}

impl UnfinishedImports {
    pub fn load(fs: &Filesystem) -> Self {
        let value = fs.xattr(InodeId::ROOT, OsStr::new(XATTR)).unwrap_or_else(|error| {
            if !matches!(error, Error::NoXattr | Error::NotFound) {
                log::warn!("cannot tell whether an import is unfinished: {error}");
            }
            Vec::new()
        });
        let numbers = value.as_chunks().0.iter().map(|bytes| InodeId(u64::from_le_bytes(*bytes)));
        Self { directories: RwLock::new(numbers.collect()) }
    }

    pub fn note(
        &self,
        fs: &Filesystem,
        directory: InodeId,
        is_unfinished: bool,
    ) -> Result<(), Error> {
        // This keeps out other changes until the attribute is saved, but does not block `status`.
        let mut current = self.directories.upgradable_read();
        let mut directories = current.clone();
        directories.retain(|id| *id != directory && !matches!(path_of(fs, *id), Ok(None)));
        directories.extend(is_unfinished.then_some(directory));
        let value: Vec<_> = directories.iter().flat_map(|id| id.0.to_le_bytes()).collect();
        current.with_upgraded(|current| *current = directories);
        let saved = match value.is_empty() {
            true => fs.remove_xattr(InodeId::ROOT, OsStr::new(XATTR)),
            false => fs.set_xattr(InodeId::ROOT, OsStr::new(XATTR), &value, XattrMode::Any),
        };
        if matches!(saved, Err(Error::NoXattr)) { Ok(()) } else { saved }
    }

    pub fn paths(&self, fs: &Filesystem) -> Vec<RawPath> {
        let directories = self.directories.read().clone();
        let look_up = |id| {
            path_of(fs, id)
                .inspect_err(|error| log::warn!("cannot find an unfinished import: {error}"))
                .ok()?
        };
        directories.into_iter().filter_map(look_up).collect()
    }
}

/// The path of a directory, if it still has a workspace.
fn path_of(fs: &Filesystem, directory: InodeId) -> Result<Option<RawPath>, Error> {
    match fs.lookup(directory, OsStr::new(WORKSPACE)) {
        Ok(_) => Ok(fs.path_of(directory)?.map(RawPath)),
        Err(Error::NotFound | Error::Stale | Error::NotDirectory) => Ok(None),
        Err(error) => Err(error),
    }
}
