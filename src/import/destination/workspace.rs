//! The private directory that an import keeps in its destination until it is done.
//!
//! ```text
//! DEST/.twillfs-import/journal       the options, and the directories' final attributes
//! DEST/.twillfs-import/staged/       the copies that are being written, named by number
//! DEST/.twillfs-import/safeguards/   links to files that a removal from a source could reach
//! DEST/.twillfs-import/may-widen     exists while all narrow stripes are the import's own
//! ```
//!
//! Nothing in it inherits an ACL or a group. Only the process that has locked the destination touches
//! it. The pool makes changes durable in order, so nothing here is synced.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self as system, AtFlags, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::journal::Journal;
use super::pool::Destination;
use crate::backend::shown;
use crate::engine::WORKSPACE;
use crate::import::error::Error;
use crate::import::inode::{DirectoryCache, Stat, ignore, list, open_entry, remove_acls};

const JOURNAL: &str = "journal";
const STAGED: &str = "staged";
const MAY_WIDEN: &str = "may-widen";

pub(crate) struct Workspace<'a> {
    pub destination: &'a Destination,
    /// The destination, which is locked for as long as this descriptor is open.
    pub root: Arc<OwnedFd>,
    /// The workspace itself.
    pub directory: OwnedFd,
    pub staged: OwnedFd,
    /// A name that no source has, unless it is a view of the destination. It is the same in every run.
    pub probe: OsString,
}

impl<'a> Workspace<'a> {
    /// Locks the destination, and removes the incomplete copies that an earlier run has left.
    pub fn open(destination: &'a Destination) -> Result<Self, Error> {
        let root = open_entry(system::CWD, &destination.path)
            .map_err(|error| Error::BadDestination(shown(&destination.path), error))?;
        match system::flock(&root, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => return Err(Error::Busy(shown(&destination.path))),
            locked => locked.map_err(io::Error::from)?,
        }
        let path = destination.path.join(WORKSPACE);
        let failed = |error| Error::unwritable(&path, error);
        create_private_directory(&root, WORKSPACE).map_err(failed)?;
        let stat = Stat::at(&root, WORKSPACE).map_err(failed)?;
        if !(stat.is_directory() && destination.holds(&stat) && stat.is_owned_by_caller()) {
            return Err(Error::ForeignWorkspace(shown(&path)));
        }
        let prepare = || {
            let directory = open_entry(&root, WORKSPACE)?;
            remove_acls(&directory)?;
            system::fchmod(&directory, Mode::RWXU)?;
            create_private_directory(&directory, STAGED)?;
            Ok((open_entry(&directory, STAGED)?, directory))
        };
        let (staged, directory) = prepare().map_err(failed)?;
        let probe = format!("{WORKSPACE}-probe-{}", stat.inode).into();
        let workspace = Self { destination, root: Arc::new(root), directory, staged, probe };
        workspace.clear_staged().map(|()| workspace)
    }

    /// A cache that opens the directories of the destination.
    pub fn directories(&self) -> DirectoryCache {
        DirectoryCache::new(&self.root, self.destination.device)
    }

    pub fn clear_staged(&self) -> Result<(), Error> {
        let unlink = |name: &OsString, flags| system::unlinkat(&self.staged, name, flags);
        let remove = |name: &OsString| match unlink(name, AtFlags::empty()) {
            Err(Errno::ISDIR) => unlink(name, AtFlags::REMOVEDIR),
            removed => removed,
        };
        let cleared = list(&self.staged).and_then(|names| Ok(names.iter().try_for_each(remove)?));
        cleared.map_err(|error| self.unwritable(error))
    }

    /// Creates the probe in a directory of the pool, or removes it.
    pub fn set_probe(&self, directory: impl AsFd, is_present: bool) -> io::Result<()> {
        set_marker(directory, &self.probe, is_present)
    }

    /// A number above that of every inode so far.
    pub fn next_inode(&self) -> Result<u64, Error> {
        let created = create_private_directory(&self.staged, "mark");
        let stat = created.and_then(|()| Stat::at(&self.staged, "mark"));
        Ok(stat.map_err(|error| self.unwritable(error))?.inode)
    }

    pub fn has_journal(&self) -> Result<bool, Error> {
        Ok(Stat::find(&self.directory, JOURNAL)?.is_some())
    }

    /// Whether this import may start a conversion.
    pub fn may_widen(&self) -> Result<bool, Error> {
        Ok(Stat::find(&self.directory, MAY_WIDEN)?.is_some())
    }

    pub fn set_may_widen(&self, may_widen: bool) -> Result<(), Error> {
        set_marker(&self.directory, MAY_WIDEN.as_ref(), may_widen)
            .map_err(|error| self.unwritable(error))
    }

    pub fn save(&self, journal: &Journal) -> Result<(), Error> {
        let write = || {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::CLOEXEC;
            let mut file = File::from(system::openat(&self.staged, JOURNAL, flags, Mode::RUSR)?);
            file.write_all(&journal.encode())?;
            Ok(system::renameat(&self.staged, JOURNAL, &self.directory, JOURNAL)?)
        };
        write().map_err(|error| self.unwritable(error))
    }

    /// Makes every change to the pool durable.
    pub fn sync(&self) -> Result<(), Error> {
        system::fsync(&self.root).map_err(|errno| self.unwritable(errno.into()))
    }

    pub fn remove(&self) -> Result<(), Error> {
        self.clear_staged()?;
        self.set_may_widen(false)?;
        let remove = || {
            ignore(Errno::NOENT, system::unlinkat(&self.directory, JOURNAL, AtFlags::empty()))?;
            system::unlinkat(&self.directory, STAGED, AtFlags::REMOVEDIR)?;
            Ok(system::unlinkat(&self.root, WORKSPACE, AtFlags::REMOVEDIR)?)
        };
        remove().map_err(|error| self.unwritable(error))?;
        self.sync()
    }

    pub fn unwritable(&self, error: io::Error) -> Error {
        Error::unwritable(self.destination.path.join(WORKSPACE), error)
    }
}

impl Journal {
    /// The journal of an unfinished import to `destination`, if there is one.
    pub(crate) fn load(destination: &Path) -> Result<Option<Self>, Error> {
        let workspace = destination.join(WORKSPACE);
        let path = shown(workspace.join(JOURNAL));
        match read_journal(&workspace) {
            Ok(bytes) => Self::decode(&bytes).map(Some).ok_or(Error::BadJournal(path)),
            Err(error) => match error.kind() {
                ErrorKind::NotFound => Ok(None),
                ErrorKind::InvalidData => Err(Error::BadJournal(path)),
                _ => Err(Error::BadDestination(path, error)),
            },
        }
    }
}

/// A dry run has not checked who owns the workspace. So this follows no link, and reads no pipe or
/// device, which may never end.
fn read_journal(workspace: &Path) -> io::Result<Vec<u8>> {
    let directory = open_entry(system::CWD, workspace)?;
    let stat = Stat::at(&directory, JOURNAL)?;
    if !stat.is_file() {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut bytes = Vec::new();
    File::from(open_entry(&directory, JOURNAL)?).take(stat.size_bytes).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Creates or removes an empty file, unless that is done already.
fn set_marker(directory: impl AsFd, name: &OsStr, is_present: bool) -> io::Result<()> {
    match is_present {
        true => ignore(
            Errno::EXIST,
            system::mknodat(directory, name, FileType::RegularFile, Mode::RUSR, 0),
        ),
        false => ignore(Errno::NOENT, system::unlinkat(directory, name, AtFlags::empty())),
    }
}

/// Does nothing if the directory exists.
pub(crate) fn create_private_directory(parent: impl AsFd, name: &str) -> io::Result<()> {
    ignore(Errno::EXIST, system::mkdirat(parent, name, Mode::RWXU))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn only_a_regular_file_in_the_workspace_itself_is_a_journal() {
        let scratch = tempfile::tempdir().unwrap();
        let [valid, linked, piped, diverted] =
            ["a", "b", "c", "d"].map(|name| scratch.path().join(name));
        let journal_of = |destination: &Path| destination.join(WORKSPACE).join(JOURNAL);
        for destination in [&valid, &linked, &piped] {
            assert!(matches!(Journal::load(destination), Ok(None)));
            fs::create_dir_all(destination.join(WORKSPACE)).unwrap();
            assert!(matches!(Journal::load(destination), Ok(None)));
        }
        fs::write(journal_of(&valid), Journal::default().encode()).unwrap();
        symlink(journal_of(&valid), journal_of(&linked)).unwrap();
        system::mkfifoat(system::CWD, journal_of(&piped), Mode::RWXU).unwrap();
        fs::create_dir(&diverted).unwrap();
        symlink(valid.join(WORKSPACE), diverted.join(WORKSPACE)).unwrap();

        assert!(matches!(Journal::load(&valid), Ok(Some(_))));
        assert!(matches!(Journal::load(&linked), Err(Error::BadJournal(_))));
        assert!(matches!(Journal::load(&piped), Err(Error::BadJournal(_))));
        assert!(matches!(Journal::load(&diverted), Err(Error::BadDestination(..))));
    }
}
