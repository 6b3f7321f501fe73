//! The private directory that an import keeps in its destination until it is done.
//!
//! ```text
//! DEST/.twillfs-import/journal       what the directories are to be given at the end
//! DEST/.twillfs-import/staged/       what is being made, under numbers for names
//! DEST/.twillfs-import/safeguards/   links to files that a removal from a source could reach
//! DEST/.twillfs-import/may-widen     exists while all narrow stripes are the import's own
//! ```
//!
//! It hands down no ACL and no group. Only who has the lock on the destination touches it. The pool
//! makes changes durable in order, so nothing here is synced.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self as system, AtFlags, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::remove_acls;
use super::destination::{Destination, unwritable};
use super::error::Error;
use super::journal::Journal;
use super::stat::Stat;
use super::tree::{Opener, list, open_entry};
use crate::backend::shown;
use crate::engine::WORKSPACE;

const JOURNAL: &str = "journal";
const STAGED: &str = "staged";
const MAY_WIDEN: &str = "may-widen";

pub(super) struct Workspace {
    /// The destination, which is locked for as long as this is open.
    pub root: Arc<OwnedFd>,
    pub staged: OwnedFd,
    /// A name that no source has, unless it shows the destination. It is the same in every run.
    pub probe: OsString,
    /// The workspace itself.
    pub own: OwnedFd,
    device: u64,
    path: PathBuf,
}

impl Workspace {
    /// Takes the destination, and clears away what an earlier run left half made.
    pub fn open(destination: &Destination) -> Result<Self, Error> {
        let root = open_entry(system::CWD, destination.path.as_os_str())
            .map_err(|error| Error::BadDestination(shown(&destination.path), error))?;
        match system::flock(&root, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => return Err(Error::Busy(shown(&destination.path))),
            locked => locked.map_err(io::Error::from)?,
        }
        let path = destination.path.join(WORKSPACE);
        let failed = |error| unwritable(path.clone(), error);
        let is_own = |it: Stat| it.is_directory() && destination.holds(&it) && it.is_own();
        make_directory(&root, WORKSPACE).map_err(failed)?;
        if !is_own(Stat::at(&root, OsStr::new(WORKSPACE)).map_err(failed)?) {
            return Err(Error::ForeignWorkspace(shown(&path)));
        }
        let own = open_entry(&root, OsStr::new(WORKSPACE)).map_err(failed)?;
        let prepare = || {
            remove_acls(own.as_fd())?;
            system::fchmod(&own, Mode::RWXU)?;
            make_directory(&own, STAGED)?;
            let Stat { inode, .. } = Stat::of(&own)?;
            Ok((open_entry(&own, OsStr::new(STAGED))?, format!("{WORKSPACE}-probe-{inode}")))
        };
        let (staged, probe) = prepare().map_err(failed)?;
        let (root, device) = (Arc::new(root), destination.device);
        let workspace = Self { root, staged, probe: probe.into(), own, device, path };
        workspace.clear()?;
        Ok(workspace)
    }

    /// Opens the directories of the destination.
    pub fn opener(&self) -> Opener {
        Opener::new(&self.root, self.device)
    }

    /// Removes all that is staged.
    pub fn clear(&self) -> Result<(), Error> {
        let remove = |name: &OsString| match system::unlinkat(&self.staged, name, AtFlags::empty())
        {
            Err(Errno::ISDIR) => system::unlinkat(&self.staged, name, AtFlags::REMOVEDIR),
            removed => removed,
        };
        let cleared = list(&self.staged).and_then(|names| Ok(names.iter().try_for_each(remove)?));
        cleared.map_err(|error| self.unwritable(error))
    }

    /// Makes an empty file that has the probe's name.
    pub fn put_probe(&self, directory: impl AsFd) -> io::Result<()> {
        let kind = FileType::RegularFile;
        match system::mknodat(directory, &self.probe, kind, Mode::RUSR, 0) {
            Err(Errno::EXIST) => Ok(()),
            made => Ok(made?),
        }
    }

    /// A number above that of every inode so far.
    pub fn next_inode(&self) -> Result<u64, Error> {
        let made = make_directory(&self.staged, "mark");
        let stat = made.and_then(|()| Stat::at(&self.staged, OsStr::new("mark")));
        Ok(stat.map_err(|error| self.unwritable(error))?.inode)
    }

    pub fn has_journal(&self) -> Result<bool, Error> {
        Ok(Stat::find(&self.own, OsStr::new(JOURNAL))?.is_some())
    }

    /// Whether this import may start a conversion.
    pub fn may_widen(&self) -> Result<bool, Error> {
        Ok(Stat::find(&self.own, OsStr::new(MAY_WIDEN))?.is_some())
    }

    pub fn set_may_widen(&self, may_widen: bool) -> Result<(), Error> {
        let changed = match may_widen {
            true => system::mknodat(&self.own, MAY_WIDEN, FileType::RegularFile, Mode::RUSR, 0),
            false => system::unlinkat(&self.own, MAY_WIDEN, AtFlags::empty()),
        };
        match changed {
            Ok(()) | Err(Errno::EXIST | Errno::NOENT) => Ok(()),
            Err(errno) => Err(self.unwritable(errno.into())),
        }
    }

    pub fn save(&self, journal: &Journal) -> Result<(), Error> {
        let write = || {
            let how = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::CLOEXEC;
            let mut file = File::from(system::openat(&self.staged, JOURNAL, how, Mode::RUSR)?);
            file.write_all(&journal.encode())?;
            Ok(system::renameat(&self.staged, JOURNAL, &self.own, JOURNAL)?)
        };
        write().map_err(|error| self.unwritable(error))
    }

    /// Makes every change to the pool durable.
    pub fn sync(&self) -> Result<(), Error> {
        system::fsync(&self.root).map_err(|errno| self.unwritable(errno.into()))
    }

    pub fn remove(&self) -> Result<(), Error> {
        self.clear()?;
        self.set_may_widen(false)?;
        let remove = || {
            match system::unlinkat(&self.own, JOURNAL, AtFlags::empty()) {
                Err(Errno::NOENT) => {}
                removed => removed?,
            }
            system::unlinkat(&self.own, STAGED, AtFlags::REMOVEDIR)?;
            system::unlinkat(&self.root, WORKSPACE, AtFlags::REMOVEDIR)
        };
        remove().map_err(|errno| self.unwritable(errno.into()))?;
        self.sync()
    }

    pub fn unwritable(&self, error: io::Error) -> Error {
        unwritable(self.path.clone(), error)
    }
}

impl Journal {
    /// That of an unfinished import to `destination`, if there is one.
    pub(super) fn load(destination: &Path) -> Result<Option<Self>, Error> {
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

/// A dry run has not checked whose the workspace is. So this follows no link, and reads no pipe or
/// device, which may never end.
fn read_journal(workspace: &Path) -> io::Result<Vec<u8>> {
    let (own, name) = (open_entry(system::CWD, workspace.as_os_str())?, OsStr::new(JOURNAL));
    let stat = Stat::at(&own, name)?;
    if !stat.is_file() {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut bytes = Vec::new();
    File::from(open_entry(&own, name)?).take(stat.size_bytes).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Creates a private directory, unless it exists.
pub(super) fn make_directory(parent: impl AsFd, name: &str) -> io::Result<()> {
    match system::mkdirat(parent, name, Mode::RWXU) {
        Err(Errno::EXIST) => Ok(()),
        made => Ok(made?),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn only_a_regular_file_in_the_workspace_itself_is_a_journal() {
        let scratch = tempfile::tempdir().unwrap();
        let [sound, linked, piped, diverted] =
            ["a", "b", "c", "d"].map(|it| scratch.path().join(it));
        let journal_of = |destination: &Path| destination.join(WORKSPACE).join(JOURNAL);
        for destination in [&sound, &linked, &piped] {
            assert!(matches!(Journal::load(destination), Ok(None)));
            fs::create_dir_all(destination.join(WORKSPACE)).unwrap();
            assert!(matches!(Journal::load(destination), Ok(None)));
        }
        fs::write(journal_of(&sound), Journal::default().encode()).unwrap();
        symlink(journal_of(&sound), journal_of(&linked)).unwrap();
        system::mkfifoat(system::CWD, journal_of(&piped), Mode::RWXU).unwrap();
        fs::create_dir(&diverted).unwrap();
        symlink(sound.join(WORKSPACE), diverted.join(WORKSPACE)).unwrap();

        assert!(matches!(Journal::load(&sound), Ok(Some(_))));
        assert!(matches!(Journal::load(&linked), Err(Error::BadJournal(_))));
        assert!(matches!(Journal::load(&piped), Err(Error::BadJournal(_))));
        assert!(matches!(Journal::load(&diverted), Err(Error::BadDestination(..))));
    }
}
