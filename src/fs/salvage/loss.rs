//! What a repair could not restore.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::backend::RawPath;
use crate::catalog::Salvage;
use crate::fs::namespace::directory::path_in;
use crate::fs::{Error, InodeId, Result};
use crate::pool::Fault;

/// One thing that a repaired pool has lost.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Loss {
    /// The path in the repaired pool, or the name of a snapshot.
    pub(crate) subject: Option<RawPath>,
    pub(crate) kind: LossKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum LossKind {
    #[error("some of its data is lost, and reads as zeros")]
    Bytes,
    #[error("its owner, mode and times are lost, and so is any hole at its end")]
    Attributes,
    #[error("extended attributes are lost, so only its owner may use it now")]
    Xattrs,
    #[error("one of its names is lost")]
    Name,
    #[error("nothing is left of it")]
    Everything,
    #[error("this snapshot is lost")]
    Snapshot,
    #[error("if any files were immutable or append-only, they may no longer be")]
    Flags,
    #[error("if the pool had a schedule, or snapshots that are not named here, they may be lost")]
    UnknownSnapshots,
    #[error("if a rollback was unfinished, the tree is a mixture of its two states")]
    UnknownRollback,
    #[error("some files may be lost without a trace")]
    UnknownFiles,
}

impl fmt::Display for Loss {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(subject) = &self.subject {
            write!(formatter, "{subject}: ")?;
        }
        self.kind.fmt(formatter)
    }
}

/// The losses so far. Paths are resolved last, since files may still move.
#[derive(Default)]
pub(super) struct Losses {
    by_inode: BTreeMap<InodeId, Vec<LossKind>>,
    /// The names whose inodes are lost, each with its directory.
    dangling: Vec<(InodeId, Vec<u8>)>,
    others: Vec<Loss>,
}

impl Losses {
    pub(super) fn note(&mut self, inode: InodeId, kind: LossKind) {
        if !self.has(inode, kind) {
            self.by_inode.entry(inode).or_default().push(kind);
        }
    }

    pub(super) fn note_dangling(&mut self, directory: InodeId, name: Vec<u8>) {
        self.dangling.push((directory, name));
    }

    pub(super) fn note_snapshot(&mut self, name: &[u8]) {
        let subject = Some(RawPath(OsStr::from_bytes(name).into()));
        self.others.push(Loss { subject, kind: LossKind::Snapshot });
    }

    pub(super) fn note_general(&mut self, kind: LossKind) {
        self.others.push(Loss { subject: None, kind });
    }

    pub(super) fn has(&self, inode: InodeId, kind: LossKind) -> bool {
        self.by_inode.get(&inode).is_some_and(|kinds| kinds.contains(&kind))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_inode.is_empty() && self.dangling.is_empty() && self.others.is_empty()
    }

    /// Leaves out the files that had been deleted anyway.
    pub(super) fn into_list(self, rows: &Salvage) -> Result<Vec<Loss>, Fault> {
        let mut list = Vec::new();
        for (inode, kinds) in self.by_inode {
            if let Some(path) = path_of(rows, inode)? {
                let subject = Some(RawPath(path));
                list.extend(kinds.into_iter().map(|kind| Loss { subject: subject.clone(), kind }));
            }
        }
        for (directory, name) in self.dangling {
            let path = path_of(rows, directory)?.unwrap_or_default().join(OsStr::from_bytes(&name));
            list.push(Loss { subject: Some(RawPath(path)), kind: LossKind::Everything });
        }
        Ok([list, self.others].concat())
    }
}

/// `None` if the inode's chain of parents ends, or forms a cycle, before it reaches the root.
pub(super) fn path_of(rows: &Salvage, id: InodeId) -> Result<Option<PathBuf>, Fault> {
    match path_in(rows, id) {
        Ok(path) => Ok(path.map(|path| Path::new("/").join(path))),
        Err(Error::Storage(fault)) => Err(fault),
        Err(_) => Ok(None),
    }
}
