//! Copies the owner, mode, times, extended attributes and flags to each extracted entry.
//!
//! Where the destination rejects an owner, a group or an ACL, the mode is restricted, so that the
//! copy is open to no user whom the original kept out. Every change goes through a descriptor, and
//! so reaches the entry that was created, even if another has taken its name.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{self as system, AtFlags, CWD, Gid, IFlags, Mode, Timespec, Timestamps};
use rustix::fs::{Uid, XattrFlags};
use rustix::io::Errno;

use super::report::{EntryError, ExtractReport};
use crate::fs::acl::{ACCESS_XATTR, Acl, for_another_group};
use crate::fs::{Attributes, Filesystem, InodeId, Kind, Timestamp, is_internal_xattr};

const SET_ID_BITS: u32 = 0o6000;
const GROUP_AND_OTHERS: u32 = 0o077;

/// Sets owner, extended attributes, mode, times and flags, in that order since each may undo or
/// forbid those before it.
///
/// `file` is opened with `O_PATH`, unless it is a regular file or a directory. If it `awaits_links`, it
/// gets no flags yet, since they would forbid those hard links.
pub(super) fn copy_attributes(
    fs: &Filesystem,
    (path, file): (&Path, &File),
    attributes: &Attributes,
    awaits_links: bool,
    report: &mut ExtractReport,
) {
    let (inode, proc_path) = (attributes.inode, proc_path_of(file));
    let mut mode = u32::from(attributes.permissions);
    let (has_owner, has_group) = copy_owner(file, attributes);
    if !(has_owner && has_group) {
        // Like `cp -a`: only root is expected to give files away, and nobody inherits a set-id bit.
        mode &= !SET_ID_BITS;
        if rustix::process::geteuid().is_root() {
            report.warn(path, "owner not set", &Errno::PERM);
        }
    }
    if !has_group {
        mode = for_another_group(mode);
    }
    if let Err(failure) = copy_xattrs(fs, inode, &proc_path) {
        report.warn(path, "extended attributes not set", &failure);
    }
    if let Err(failure) = copy_access_acl(fs, inode, file, mode, has_group) {
        mode &= !GROUP_AND_OTHERS;
        report.warn(path, "ACL not set, so only the owner has access", &failure);
    }
    if attributes.kind != Kind::Symlink
        && let Err(errno) = system::chmod(&proc_path, Mode::from_raw_mode(mode))
    {
        report.warn(path, "mode not set", &errno);
    }
    let times = Timestamps {
        last_access: timespec(attributes.accessed),
        last_modification: timespec(attributes.modified),
    };
    if let Err(errno) = system::utimensat(CWD, &proc_path, &times, AtFlags::empty()) {
        report.warn(path, "times not set", &errno);
    }
    if matches!(attributes.kind, Kind::File | Kind::Directory)
        && !awaits_links
        && let Err(failure) = copy_flags(fs, inode, file)
    {
        report.warn(path, "flags not set", &failure);
    }
}

pub(super) fn copy_flags(fs: &Filesystem, inode: InodeId, file: &File) -> Result<(), EntryError> {
    let flags = IFlags::from_bits_retain(fs.flags(inode)?.bits());
    if !flags.is_empty() {
        system::ioctl_setflags(file, system::ioctl_getflags(file)? | flags)?;
    }
    Ok(())
}

/// Copies all extended attributes but the access ACL.
fn copy_xattrs(fs: &Filesystem, inode: InodeId, proc_path: &str) -> Result<(), EntryError> {
    let mut outcome = Ok(());
    for name in fs.xattr_names(inode)? {
        if !is_internal_xattr(&name) && name != ACCESS_XATTR {
            let value = fs.xattr(inode, &name)?;
            outcome = outcome.and(system::setxattr(proc_path, &name, &value, XattrFlags::empty()));
        }
    }
    Ok(outcome?)
}

/// Fails if the original has an access ACL that is not in force on the copy.
fn copy_access_acl(
    fs: &Filesystem,
    inode: InodeId,
    file: &File,
    mode: u32,
    has_group: bool,
) -> Result<(), EntryError> {
    if fs.xattr_names(inode)?.iter().all(|name| name != ACCESS_XATTR) {
        return Ok(());
    }
    if !has_group {
        return Err(io::Error::other("the copy has another group").into());
    }
    let acl = with_mode(&fs.xattr(inode, ACCESS_XATTR.as_ref())?, mode)?;
    system::setxattr(proc_path_of(file), ACCESS_XATTR, &acl, XattrFlags::empty())?;
    // A filesystem that stores ACLs without enforcing them leaves the mode as it was.
    let is_enforced = (file.metadata()?.mode() ^ mode) & GROUP_AND_OTHERS == 0;
    if is_enforced { Ok(()) } else { Err(Errno::NOTSUP.into()) }
}

/// An access ACL as a `chmod` to `mode` would leave it. Setting an ACL also sets the mode, so a
/// `chmod` afterwards would leave the file too open in between.
pub(super) fn with_mode(acl: &[u8], mode: u32) -> io::Result<Vec<u8>> {
    let mut acl = Acl::decode(acl).ok_or_else(|| io::Error::other("not a valid ACL"))?;
    acl.set_permissions(mode as u16);
    Ok(acl.encode())
}

/// Returns whether the copy got the owner, and whether it got the group. It checks the result,
/// since some filesystems ignore the call.
fn copy_owner(file: &File, attributes: &Attributes) -> (bool, bool) {
    let owner = Some(Uid::from_raw_unchecked(attributes.uid));
    let group = Some(Gid::from_raw_unchecked(attributes.gid));
    let give = |owner| system::chownat(file, "", owner, group, AtFlags::EMPTY_PATH);
    _ = give(owner).or_else(|_| give(None));
    let compare =
        |found: std::fs::Metadata| (found.uid() == attributes.uid, found.gid() == attributes.gid);
    file.metadata().map_or((false, false), compare)
}

/// A path that leads to the open inode itself, even if that is a symbolic link. The calls that take
/// a descriptor refuse one that was opened with `O_PATH`.
fn proc_path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

fn timespec(time: SystemTime) -> Timespec {
    let Timestamp { seconds, nanoseconds } = time.into();
    Timespec { tv_sec: seconds, tv_nsec: nanoseconds as _ }
}
