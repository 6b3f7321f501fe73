//! The private directory in which a source file is verified before it is unlinked.
//!
//! Linux cannot unlink a name on the condition that it still leads to a given file, and a program may
//! save a new file under that name at any moment. So the entry is first renamed to where no program
//! looks. There it is verified, and then unlinked or put back.
//!
//! A full disk has no space for the directory, and must still be emptied. There the entry is renamed
//! in place, by adding a prefix to its name.
//!
//! A crash can leave any file in quarantine or with that prefix. The next run imports the file under
//! its former path, so there is nothing to recover first.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::fs::{self as system, AtFlags, Mode, RenameFlags};
use rustix::io::Errno;

use crate::import::inode::{Stat, open_path_to_directory};
use crate::import::names::{quarantine_name, with_removal_prefix};

/// NFS and FUSE keep an unlinked file under a hidden name until they have heard that it is closed.
const REMOVAL_ATTEMPTS: u32 = 100;
const REMOVAL_PAUSE: Duration = Duration::from_millis(10);

/// A directory that this run has created within the source directory whose entries it receives.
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
            let directory = Arc::new(open_path_to_directory(parent, &name)?);
            return Ok(Self { directory, name, parent: Arc::clone(parent) });
        }
        unreachable!("the sequence of names is endless")
    }

    /// Whether an error in creating or using a quarantine means that the filesystem has no free space for
    /// it, or cannot move files between directories.
    pub fn is_unavailable(errno: Errno) -> bool {
        [Errno::NOSPC, Errno::DQUOT, Errno::MLINK, Errno::XDEV, Errno::NOTSUP, Errno::NOSYS]
            .contains(&errno)
    }

    /// Moves whatever has this name in the parent into the quarantine.
    pub fn isolate(&self, name: &OsStr) -> Result<Isolated, Errno> {
        system::renameat(&self.parent, name, &self.directory, name)?;
        Ok(Isolated { directory: Arc::clone(&self.directory), name: name.to_owned() })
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
    pub name: OsString,
}

impl Isolated {
    /// Renames whatever has this name in `parent`, without moving it to a quarantine.
    pub fn in_place(parent: &Arc<OwnedFd>, name: &OsStr) -> io::Result<Self> {
        let entry = with_removal_prefix(name);
        match system::renameat_with(parent, name, parent, &entry, RenameFlags::NOREPLACE) {
            // Only an import makes such names, and this import holds the source's lock.
            Err(Errno::INVAL | Errno::NOSYS) if Stat::find(parent, &entry)?.is_none() => {
                system::renameat(parent, name, parent, &entry)?;
            }
            renamed => renamed?,
        }
        Ok(Self { directory: Arc::clone(parent), name: entry })
    }

    /// Moves the entry back to `name` in `parent`, unless another file has taken that name.
    pub fn put_back(&self, parent: &OwnedFd, name: &OsStr) -> io::Result<()> {
        let (from, entry) = (&self.directory, &self.name);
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
