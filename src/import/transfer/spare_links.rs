//! Hard links that keep the pool's files alive while a source that may be a view is emptied.
//!
//! A union or a network filesystem may show the pool's own files, and its caches can hide that from
//! every probe. Removing such a "source" would remove the pool's file. So before the removal, each file
//! in the pool that could be affected gets a second name that no view leads to:
//!
//! ```text
//! DEST/.twillfs-import/safeguards/NUMBER/NAME    NUMBER is that of the file's directory in the journal
//! ```
//!
//! The link is durable before the removal. After the batch, or in the next run, the link is removed if
//! the file still has its own name. Otherwise the link is renamed to restore that name.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self as system, AtFlags, RenameFlags};
use rustix::io::Errno;

use crate::import::destination::{Workspace, create_private_directory};
use crate::import::inode::{DirectoryTree, ROOT, Stat, ignore, list, open_entry};
use crate::import::names::candidates;

const SAFEGUARDS: &str = "safeguards";

/// An entry of the pool that has a safeguard: the number of its directory, and its name.
pub(super) type Safeguarded = (usize, OsString);

/// Safeguards the entry `name` of `directory`, which has this `number` in the journal.
pub(super) fn safeguard(
    workspace: &Workspace,
    directory: &OwnedFd,
    number: usize,
    name: &OsStr,
) -> io::Result<Safeguarded> {
    let (own, parent) = (&workspace.directory, format!("{SAFEGUARDS}/{number}"));
    let path = Path::new(&parent).join(name);
    // The link exists already if two sources have a file of this name.
    let link =
        || ignore(Errno::EXIST, system::linkat(directory, name, own, &path, AtFlags::empty()));
    if link().is_err() {
        create_private_directory(own, SAFEGUARDS)?;
        create_private_directory(own, &parent)?;
        link()?;
    }
    Ok((number, name.to_owned()))
}

/// Removes all safeguards, and returns the paths of the files that had to be restored from theirs.
/// `tree` is the journal's.
pub(crate) fn release_safeguards(
    workspace: &Workspace,
    tree: &DirectoryTree,
) -> io::Result<Vec<PathBuf>> {
    let safeguards = match open_entry(&workspace.directory, SAFEGUARDS) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened?,
    };
    let (mut in_pool, mut restored) = (workspace.directories(), Vec::new());
    for group in list(&safeguards)? {
        // A file whose directory is gone, or is no longer in the journal, is restored at the top.
        let number = group.to_str().and_then(|text| text.parse().ok());
        let number = number.filter(|id| *id < tree.count() && in_pool.open(tree, *id).is_ok());
        let number = number.unwrap_or(ROOT);
        let (links, directory) = (open_entry(&safeguards, &group)?, in_pool.open(tree, number)?);
        for name in list(&links)? {
            let identity = Stat::at(&links, &name)?.identity();
            if Stat::find(&directory, &name)?.is_some_and(|stat| stat.identity() == identity) {
                system::unlinkat(&links, &name, AtFlags::empty())?;
            } else {
                let given = restore(&links, &name, &directory)?;
                restored.push(tree.path(&workspace.destination.path, number).join(given));
            }
        }
        system::unlinkat(&safeguards, &group, AtFlags::REMOVEDIR)?;
    }
    system::unlinkat(&workspace.directory, SAFEGUARDS, AtFlags::REMOVEDIR)?;
    Ok(restored)
}

/// Moves a link to `directory`, and returns the name that it got there.
fn restore(links: &OwnedFd, name: &OsStr, directory: &OwnedFd) -> io::Result<PathBuf> {
    for candidate in candidates(name) {
        match system::renameat_with(links, name, directory, &candidate, RenameFlags::NOREPLACE) {
            Err(Errno::EXIST) => {}
            renamed => return Ok(renamed.map(|()| candidate.into())?),
        }
    }
    unreachable!("the sequence of names is endless")
}
