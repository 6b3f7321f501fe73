//! The private directory in which a source's file is verified before it is unlinked.
//!
//! Linux cannot unlink a name on the condition that it still leads to a given file, and a program may
//! save a new file under that name at any moment. So the entry is first renamed to where no program
//! looks. There it is verified, and then unlinked or put back.
//!
//! A crash can leave any file in quarantine. The next run imports it as an entry of the directory
//! above, so there is nothing to recover first.
//!
//! A full disk has no space for the directory, and must be emptied all the same. There the entry is
//! *set aside*: renamed within its own directory. The next move gives such an entry its name back.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::fs::{self as system, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use crate::import::error::Obstacle;
use crate::import::names::{candidates, name_before_set_aside, quarantine_name, set_aside_name};
use crate::import::report::Report;
use crate::import::stat::Stat;
use crate::import::survey::{Listing, Source};

/// NFS and FUSE keep an unlinked file under a hidden name until they have heard that it is closed.
const REMOVAL_ATTEMPTS: u32 = 100;
const REMOVAL_PAUSE: Duration = Duration::from_millis(10);

/// A directory of this run's own, within the source directory whose entries it takes.
pub(super) struct Quarantine {
    directory: Arc<OwnedFd>,
    pub name: OsString,
    parent: Arc<OwnedFd>,
}

impl Quarantine {
    pub fn create(parent: &Arc<OwnedFd>) -> Result<Self, Errno> {
        for name in (0..).map(quarantine_name) {
            match system::mkdirat(parent, &name, Mode::RWXU) {
                Err(Errno::EXIST) => continue,
                created => created?,
            }
            let how = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let directory = Arc::new(system::openat(parent, &name, how, Mode::empty())?);
            return Ok(Self { directory, name, parent: Arc::clone(parent) });
        }
        unreachable!("the numbers have no end")
    }

    /// Whether an error in creating or filling one means that the filesystem has no free space for
    /// it, or cannot move files between directories.
    pub fn is_unavailable(errno: Errno) -> bool {
        [Errno::NOSPC, Errno::DQUOT, Errno::MLINK, Errno::XDEV, Errno::NOTSUP, Errno::NOSYS]
            .contains(&errno)
    }

    /// Moves in whatever has this name in the parent.
    pub fn take(&self, name: &OsStr) -> Result<Isolated, Errno> {
        system::renameat(&self.parent, name, &self.directory, name)?;
        let (directory, quarantine) = (Arc::clone(&self.directory), Some(self.name.clone()));
        Ok(Isolated { directory, entry: name.to_owned(), quarantine })
    }

    /// Removes the directory, which should be empty.
    pub fn remove(&self) -> io::Result<()> {
        let remove = || system::unlinkat(&self.parent, &self.name, AtFlags::REMOVEDIR);
        for _ in 1..REMOVAL_ATTEMPTS {
            match remove() {
                Err(Errno::NOTEMPTY) => thread::sleep(REMOVAL_PAUSE),
                removed => return Ok(removed?),
            }
        }
        Ok(remove()?)
    }
}

/// An entry that has been renamed to where no program looks.
pub(super) struct Isolated {
    pub directory: Arc<OwnedFd>,
    pub entry: OsString,
    /// The name of `directory`, unless the entry has only been set aside.
    pub quarantine: Option<OsString>,
}

impl Isolated {
    /// Sets aside whatever has this name in `parent`.
    pub fn take_offline(parent: &Arc<OwnedFd>, name: &OsStr) -> io::Result<Self> {
        let entry = set_aside_name(name);
        match system::renameat_with(parent, name, parent, &entry, RenameFlags::NOREPLACE) {
            // Only an import makes such names, and this one has the source's lock.
            Err(Errno::INVAL | Errno::NOSYS) if Stat::find(parent, &entry)?.is_none() => {
                system::renameat(parent, name, parent, &entry)?;
            }
            renamed => renamed?,
        }
        Ok(Self { directory: Arc::clone(parent), entry, quarantine: None })
    }

    /// Gives it a name in `parent`, unless yet another file has taken that name.
    pub fn put_back(&self, parent: &OwnedFd, name: &OsStr) -> io::Result<()> {
        let (from, entry) = (&self.directory, &self.entry);
        match system::renameat_with(from, entry, parent, name, RenameFlags::NOREPLACE) {
            // NFS and many FUSE filesystems lack the flag. A link never replaces a file either.
            Err(Errno::INVAL | Errno::NOSYS) => {
                system::linkat(from, entry, parent, name, AtFlags::empty())?;
                Ok(system::unlinkat(from, entry, AtFlags::empty())?)
            }
            renamed => Ok(renamed?),
        }
    }
}

/// Gives the entries that an earlier move has left set aside their names back, or else the next ones
/// that are free. One that cannot be renamed is left.
pub(in crate::import) fn restore_set_aside(
    source: &Source,
    listing: &mut Listing,
    report: &Report,
) {
    let (Listing { tree, folders, entries }, mut opener) = (listing, source.opener());
    entries.retain_mut(|entry| {
        let Some(name) = name_before_set_aside(&entry.name) else { return true };
        let restored = opener.open(tree, entry.folder).and_then(|parent| {
            let directory = Arc::clone(&parent);
            let isolated = Isolated { directory, entry: entry.name.clone(), quarantine: None };
            for candidate in candidates(name) {
                match isolated.put_back(&parent, &candidate) {
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                    outcome => return outcome.map(|()| candidate),
                }
            }
            unreachable!("the candidates have no end")
        });
        match restored {
            Ok(name) => entry.name = name,
            Err(error) => {
                folders[entry.folder].stays = true;
                let path = tree.path(&source.path, entry.folder).join(&entry.name);
                report.left(path, &Obstacle::NotRenamed(error));
                return false;
            }
        }
        true
    });
}
