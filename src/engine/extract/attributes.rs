//! Gives what has been extracted its owner, mode, times, extended attributes and flags.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::IFlags;
use rustix::fs::{self as system, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::links::LinkedFiles;
use super::salvage::{Failure, Salvage};
use crate::fs::{Attributes, FileFlags, Filesystem, InodeId, Kind};

/// An entry that has been made in the destination.
pub(super) struct Extracted<'a> {
    /// From the root of the destination.
    pub path: &'a Path,
    pub parent: &'a File,
    pub name: &'a OsStr,
    /// Only regular files and directories are open.
    pub file: Option<&'a File>,
    /// Whether it is yet to get further names, which its flags would forbid.
    pub awaits_links: bool,
}

pub(super) struct AttributeCopier<'a> {
    fs: &'a Filesystem,
}

impl<'a> AttributeCopier<'a> {
    pub fn new(fs: &'a Filesystem) -> Self {
        Self { fs }
    }

    /// Sets owner, extended attributes, mode, times and flags, in that order since each may undo or
    /// forbid those before it.
    pub fn copy(&self, entry: Extracted, attributes: &Attributes, salvage: &mut Salvage) {
        let Extracted { path, parent, name, file, awaits_links } = entry;
        let (owner, group) =
            (Uid::from_raw_unchecked(attributes.uid), Gid::from_raw_unchecked(attributes.gid));
        let mut mode = Mode::from_raw_mode(attributes.permissions.into());
        if let Err(errno) =
            system::chownat(parent, name, Some(owner), Some(group), AtFlags::SYMLINK_NOFOLLOW)
        {
            // Like `cp -a`: only root is expected to give files away, and nobody inherits a set-id bit.
            mode.remove(Mode::SUID | Mode::SGID);
            if rustix::process::geteuid().is_root() {
                salvage.warn(path, "owner not set", &errno);
            }
        }
        if let Err(failure) = self.copy_xattrs(attributes.inode, file) {
            salvage.warn(path, "extended attributes not set", &failure);
        }
        if attributes.kind != Kind::Symlink
            && let Err(errno) = system::chmodat(parent, name, mode, AtFlags::empty())
        {
            salvage.warn(path, "mode not set", &errno);
        }
        let times = Timestamps {
            last_access: timespec(attributes.accessed),
            last_modification: timespec(attributes.modified),
        };
        if let Err(errno) = system::utimensat(parent, name, &times, AtFlags::SYMLINK_NOFOLLOW) {
            salvage.warn(path, "times not set", &errno);
        }
        if let Some(file) = file.filter(|_| !awaits_links)
            && let Err(failure) = self.copy_flags(attributes.inode, file)
        {
            salvage.warn(path, "flags not set", &failure);
        }
    }

    /// Sets the flags that had to wait until every name was made.
    pub fn protect_linked_files(
        &self,
        files: LinkedFiles,
        salvage: &mut Salvage,
    ) -> io::Result<()> {
        let may_have_flags = |inode| {
            !matches!(self.fs.flags(inode), Ok(FileFlags::NONE))
                && self.fs.attributes(inode).is_ok_and(|it| it.kind == Kind::File)
        };
        files.finish(may_have_flags, |inode, file| {
            let outcome = file.map_err(Failure::from).and_then(|it| self.copy_flags(inode, &it));
            if let Err(failure) = outcome {
                let path = self.fs.path_of(inode).ok().flatten();
                let path = path.unwrap_or_else(|| format!("inode {inode}").into());
                salvage.warn(&path, "flags not set", &failure);
            }
        })
    }

    fn copy_flags(&self, inode: InodeId, file: &File) -> Result<(), Failure> {
        let flags = IFlags::from_bits_retain(self.fs.flags(inode)?.bits());
        if !flags.is_empty() {
            system::ioctl_setflags(file, system::ioctl_getflags(file)? | flags)?;
        }
        Ok(())
    }

    fn copy_xattrs(&self, inode: InodeId, file: Option<&File>) -> Result<(), Failure> {
        let mut outcome = Ok(());
        for name in self.fs.xattr_names(inode)? {
            let value = self.fs.xattr(inode, &name)?;
            let file = file.ok_or(Errno::NOTSUP)?;
            outcome = outcome.and(system::fsetxattr(file, &name, &value, XattrFlags::empty()));
        }
        Ok(outcome?)
    }
}

fn timespec(time: SystemTime) -> Timespec {
    let nanoseconds = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Timespec {
        tv_sec: nanoseconds.div_euclid(1_000_000_000) as i64,
        tv_nsec: nanoseconds.rem_euclid(1_000_000_000) as _,
    }
}
