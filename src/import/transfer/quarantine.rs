//! The private directory in which a source's file is verified before it is unlinked.
//!
//! Linux cannot unlink a name on the condition that it still leads to a given file, and a program may
//! save a new file under that name at any moment. So the entry is first renamed to where no program
//! looks. There it is verified, and then unlinked or put back.
//!
//! A crash can leave any file in quarantine. The next run imports it as an entry of the directory
//! above, so there is nothing to recover first.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::fs::{self as system, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use crate::import::names::quarantine_name;

/// NFS and FUSE keep an unlinked file under a hidden name until they have heard that it is closed.
const REMOVAL_ATTEMPTS: u32 = 100;
const REMOVAL_PAUSE: Duration = Duration::from_millis(10);

/// A directory of this run's own, within the source directory whose entries it takes.
pub(super) struct Quarantine {
    pub directory: OwnedFd,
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
            let directory = system::openat(parent, &name, how, Mode::empty())?;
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
    pub fn take(&self, name: &OsStr) -> Result<(), Errno> {
        system::renameat(&self.parent, name, &self.directory, name)
    }

    /// Returns an entry to the parent, unless yet another file has taken its name.
    pub fn put_back(&self, name: &OsStr) -> io::Result<()> {
        let (from, to) = (&self.directory, &self.parent);
        match system::renameat_with(from, name, to, name, RenameFlags::NOREPLACE) {
            // NFS and many FUSE filesystems lack the flag. A link never replaces a file either.
            Err(Errno::INVAL | Errno::NOSYS) => {
                system::linkat(from, name, to, name, AtFlags::empty())?;
                Ok(system::unlinkat(from, name, AtFlags::empty())?)
            }
            renamed => Ok(renamed?),
        }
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
