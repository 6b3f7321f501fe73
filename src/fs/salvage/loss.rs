//! What a repair could not bring back.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::backend::RawPath;
use crate::catalog::{Rows, Salvage};
use crate::fs::base::tables::{Inodes, Listing};
use crate::fs::{InodeId, Result};
use crate::pool::Fault;

/// One thing that a repaired pool lacks.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Loss {
    /// The path in the repaired pool, or the name of a snapshot.
    pub(crate) subject: Option<RawPath>,
    pub(crate) harm: Harm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Harm {
    Bytes,
    Attributes,
    Xattrs,
    Name,
    Everything,
    Snapshot,
    Flags,
    UnknownSnapshots,
    UnknownRollback,
    UnknownFiles,
}

impl fmt::Display for Loss {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(subject) = &self.subject {
            write!(formatter, "{subject}: ")?;
        }
        formatter.write_str(match self.harm {
            Harm::Bytes => "some of its data is lost, and reads as zeros",
            Harm::Attributes => "its owner, mode and times are lost, and so is any hole at its end",
            Harm::Xattrs => "extended attributes are lost, so only its owner may use it now",
            Harm::Name => "one of its names is lost",
            Harm::Everything => "nothing is left of it",
            Harm::Snapshot => "this snapshot is lost",
            Harm::Flags => "if any files were immutable or append-only, they may no longer be",
            Harm::UnknownSnapshots => {
                "if the pool had a schedule, or snapshots that are not named here, they may be lost"
            }
            Harm::UnknownRollback => {
                "if a rollback was unfinished, the tree is a mixture of its two states"
            }
            Harm::UnknownFiles => "some files may be lost without a trace",
        })
    }
}

/// The losses so far. Paths are worked out last, since files may yet move.
#[derive(Default)]
pub(super) struct Losses {
    by_inode: BTreeMap<InodeId, Vec<Harm>>,
    /// The names, each in its directory, that led to nothing.
    dangling: Vec<(InodeId, Vec<u8>)>,
    others: Vec<Loss>,
}

impl Losses {
    pub(super) fn note(&mut self, inode: InodeId, harm: Harm) {
        if !self.has(inode, harm) {
            self.by_inode.entry(inode).or_default().push(harm);
        }
    }

    pub(super) fn note_dangling(&mut self, directory: InodeId, name: Vec<u8>) {
        self.dangling.push((directory, name));
    }

    pub(super) fn note_snapshot(&mut self, name: &[u8]) {
        let subject = Some(RawPath(OsStr::from_bytes(name).into()));
        self.others.push(Loss { subject, harm: Harm::Snapshot });
    }

    pub(super) fn note_general(&mut self, harm: Harm) {
        self.others.push(Loss { subject: None, harm });
    }

    pub(super) fn has(&self, inode: InodeId, harm: Harm) -> bool {
        self.by_inode.get(&inode).is_some_and(|harms| harms.contains(&harm))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_inode.is_empty() && self.dangling.is_empty() && self.others.is_empty()
    }

    /// Leaves out the files that had been deleted anyway.
    pub(super) fn into_list(self, rows: &Salvage) -> Result<Vec<Loss>, Fault> {
        let mut list = Vec::new();
        for (inode, harms) in self.by_inode {
            if let Some(path) = path_of(rows, inode)? {
                list.extend(
                    harms
                        .into_iter()
                        .map(|harm| Loss { subject: Some(RawPath(path.clone())), harm }),
                );
            }
        }
        for (directory, name) in self.dangling {
            let path = path_of(rows, directory)?.unwrap_or_default().join(OsStr::from_bytes(&name));
            list.push(Loss { subject: Some(RawPath(path)), harm: Harm::Everything });
        }
        Ok([list, self.others].concat())
    }
}

/// `None` if the way up from the inode ends, or goes in a circle, before it reaches the root.
pub(super) fn path_of(rows: &Salvage, mut id: InodeId) -> Result<Option<PathBuf>, Fault> {
    let (mut names, mut seen) = (Vec::new(), HashSet::new());
    while id != InodeId::ROOT {
        let home =
            rows.get::<Inodes>(&id)?.and_then(|inode| inode.home).filter(|_| seen.insert(id));
        let Some(home) = home else { return Ok(None) };
        names.extend(rows.get::<Listing>(&home)?.map(|(_, name)| name));
        id = home.0;
    }
    let names = names.iter().rev().map(|name| OsStr::from_bytes(name));
    Ok(Some([OsStr::new("/")].into_iter().chain(names).collect()))
}
