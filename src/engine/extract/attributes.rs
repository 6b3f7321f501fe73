//! Gives what has been extracted its owner, mode, times, extended attributes and flags.
//!
//! Where the destination does not take an owner, a group or an ACL, the mode is narrowed, so that the
//! copy admits nobody whom the original kept out. Every change goes through a descriptor, and so
//! reaches the entry that was made, whatever has its name by then.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{self as system, AtFlags, CWD, Gid, IFlags, Mode, Timespec, Timestamps};
use rustix::fs::{Uid, XattrFlags};
use rustix::io::Errno;

use super::acl::{ACCESS_ACL, with_mode};
use super::links::LinkedFiles;
use super::report::{Failure, Salvage};
use crate::fs::{
    Attributes, FileFlags, Filesystem, InodeId, Kind, for_another_group, is_internal_xattr,
};

const SET_ID_BITS: u32 = 0o6000;
const GROUP_AND_OTHERS: u32 = 0o077;

/// An entry that has been made in the destination.
pub(super) struct Extracted<'a> {
    /// From the root of the destination.
    pub path: &'a Path,
    /// Opened with `O_PATH`, unless it is a regular file or a directory.
    pub file: &'a File,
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
        let Extracted { path, file, awaits_links } = entry;
        let (inode, route) = (attributes.inode, route_to(file));
        let mut mode = u32::from(attributes.permissions);
        let (has_owner, has_group) = copy_owner(file, attributes);
        if !(has_owner && has_group) {
            // Like `cp -a`: only root is expected to give files away, and nobody inherits a set-id bit.
            mode &= !SET_ID_BITS;
            if rustix::process::geteuid().is_root() {
                salvage.warn(path, "owner not set", &Errno::PERM);
            }
        }
        if !has_group {
            mode = for_another_group(mode);
        }
        if let Err(failure) = self.copy_xattrs(inode, &route) {
            salvage.warn(path, "extended attributes not set", &failure);
        }
        if let Err(failure) = self.copy_access_acl(inode, file, mode, has_group) {
            mode &= !GROUP_AND_OTHERS;
            salvage.warn(path, "ACL not set, so only the owner has access", &failure);
        }
        if attributes.kind != Kind::Symlink
            && let Err(errno) = system::chmod(&route, Mode::from_raw_mode(mode))
        {
            salvage.warn(path, "mode not set", &errno);
        }
        let times = Timestamps {
            last_access: timespec(attributes.accessed),
            last_modification: timespec(attributes.modified),
        };
        if let Err(errno) = system::utimensat(CWD, &route, &times, AtFlags::empty()) {
            salvage.warn(path, "times not set", &errno);
        }
        if matches!(attributes.kind, Kind::File | Kind::Directory)
            && !awaits_links
            && let Err(failure) = self.copy_flags(inode, file)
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

    /// Copies all but the access ACL.
    fn copy_xattrs(&self, inode: InodeId, route: &str) -> Result<(), Failure> {
        let mut outcome = Ok(());
        for name in self.fs.xattr_names(inode)? {
            let is_internal = is_internal_xattr(&name);
            if !is_internal && name != ACCESS_ACL {
                let value = self.fs.xattr(inode, &name)?;
                outcome = outcome.and(system::setxattr(route, &name, &value, XattrFlags::empty()));
            }
        }
        Ok(outcome?)
    }

    /// Fails if the original has an access ACL that is not in force on the copy.
    fn copy_access_acl(
        &self,
        inode: InodeId,
        file: &File,
        mode: u32,
        has_group: bool,
    ) -> Result<(), Failure> {
        if self.fs.xattr_names(inode)?.iter().all(|name| name != ACCESS_ACL) {
            return Ok(());
        }
        if !has_group {
            return Err(io::Error::other("the copy has another group").into());
        }
        let acl = with_mode(&self.fs.xattr(inode, ACCESS_ACL.as_ref())?, mode);
        system::setxattr(route_to(file), ACCESS_ACL, &acl, XattrFlags::empty())?;
        // A filesystem that stores ACLs without enforcing them leaves the mode as it was.
        let is_enforced = (file.metadata()?.mode() ^ mode) & GROUP_AND_OTHERS == 0;
        if is_enforced { Ok(()) } else { Err(Errno::NOTSUP.into()) }
    }
}

/// Says whether the copy has got the owner, and whether it has got the group. That goes by the result,
/// since some filesystems ignore the call.
fn copy_owner(file: &File, attributes: &Attributes) -> (bool, bool) {
    let owner = Some(Uid::from_raw_unchecked(attributes.uid));
    let group = Some(Gid::from_raw_unchecked(attributes.gid));
    let give = |owner| system::chownat(file, "", owner, group, AtFlags::EMPTY_PATH);
    _ = give(owner).or_else(|_| give(None));
    let compare = |it: std::fs::Metadata| (it.uid() == attributes.uid, it.gid() == attributes.gid);
    file.metadata().map_or((false, false), compare)
}

/// A path that leads to the open inode itself, even if that is a symbolic link. The calls that take
/// a descriptor refuse one that was opened with `O_PATH`.
fn route_to(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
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
