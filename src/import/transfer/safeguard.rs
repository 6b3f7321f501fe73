//! Hard links that keep the pool's files alive while a source that may be a view is emptied.
//!
//! A union or a network filesystem may show the pool's own files, and its caches can hide that from
//! every probe. Removing such a "source" would remove the pool's file. So before the removal, each file
//! in the pool that could be affected gets a second name that no view leads to:
//!
//! ```text
//! DEST/.twillfs-import/safeguards/NUMBER/NAME    NUMBER is its directory's in the journal
//! ```
//!
//! The link is durable before the removal. It is dropped only once the file is seen to have its own
//! name still, and otherwise gives the file that name back: after the batch, or in the next run.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self as system, AtFlags, RenameFlags};
use rustix::io::Errno;

use crate::import::error::Error;
use crate::import::names::candidates;
use crate::import::stat::Stat;
use crate::import::tree::{ROOT, Tree, list, open_entry};
use crate::import::workspace::{Workspace, make_directory};

const SAFEGUARDS: &str = "safeguards";

/// Safeguards the entry `name` of `directory`, which has this `number` in the journal.
pub(super) fn safeguard(
    workspace: &Workspace,
    (number, directory): (usize, &OwnedFd),
    name: &OsStr,
) -> io::Result<()> {
    let parent = format!("{SAFEGUARDS}/{number}");
    let path = Path::new(&parent).join(name);
    let link = || match system::linkat(directory, name, &workspace.own, &path, AtFlags::empty()) {
        // Two sources can have a file of one name.
        Err(Errno::EXIST) => Ok(()),
        linked => linked,
    };
    if link() == Ok(()) {
        return Ok(());
    }
    make_directory(&workspace.own, SAFEGUARDS)?;
    make_directory(&workspace.own, &parent)?;
    Ok(link()?)
}

/// Drops all safeguards, and returns the paths of the files that had to be restored from theirs.
/// `tree` is the journal's, and `destination` the path of its root.
pub(in crate::import) fn release_safeguards(
    workspace: &Workspace,
    tree: &Tree,
    destination: &Path,
) -> Result<Vec<PathBuf>, Error> {
    release(workspace, tree, destination).map_err(|error| workspace.unwritable(error))
}

fn release(workspace: &Workspace, tree: &Tree, destination: &Path) -> io::Result<Vec<PathBuf>> {
    let safeguards = match open_entry(&workspace.own, OsStr::new(SAFEGUARDS)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened?,
    };
    let (mut opener, mut restored) = (workspace.opener(), Vec::new());
    for group in list(&safeguards)? {
        // A file whose directory is gone, or is no longer in the journal, is restored at the top.
        let number = group.to_str().and_then(|text| text.parse().ok());
        let number = number.filter(|it| *it < tree.count() && opener.open(tree, *it).is_ok());
        let number = number.unwrap_or(ROOT);
        let (links, directory) = (open_entry(&safeguards, &group)?, opener.open(tree, number)?);
        for name in list(&links)? {
            let identity = Stat::at(&links, &name)?.identity();
            if Stat::find(&directory, &name)?.is_some_and(|it| it.identity() == identity) {
                system::unlinkat(&links, &name, AtFlags::empty())?;
            } else {
                let given = restore(&links, &name, &directory)?;
                restored.push(tree.path(destination, number).join(given));
            }
        }
        system::unlinkat(&safeguards, &group, AtFlags::REMOVEDIR)?;
    }
    system::unlinkat(&workspace.own, SAFEGUARDS, AtFlags::REMOVEDIR)?;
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
    unreachable!("the candidates have no end")
}
