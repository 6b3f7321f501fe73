//! Owners, modes, times, ACLs, extended attributes and flags: reading, setting and comparing them.
//!
//! What a copy cannot have is known beforehand, and reported. Everything else is set, or the copy fails.
//!
//! Symbolic links and special files can only be opened with `O_PATH`, and few system calls accept such
//! a descriptor. So every inode is addressed through `/proc/self/fd`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self as system, AtFlags, Gid, IFlags, Mode, Uid, XattrFlags};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};

use super::access::{Access, names_principals};
use super::stat::{Stat, Times};
use crate::backend::shown;
use crate::fs::acl::{ACCESS_XATTR, DEFAULT_XATTR, for_another_group};
use crate::fs::is_internal_xattr;
use crate::import::error::SkipReason;

const ACLS: [&str; 2] = [ACCESS_XATTR, DEFAULT_XATTR];
/// An ACL of this size has three entries, and says no more than the mode.
const PLAIN_ACL_BYTES: usize = 28;
/// A mount gets its labels from its options.
const SELINUX_LABEL: &str = "security.selinux";
/// An NFSv4 ACL, which the pool cannot keep.
const NFS4_ACL: &str = "system.nfs4_acl";
/// The pool's limit for one inode.
const MAX_XATTRS: usize = 256;
const SET_ID_BITS: u32 = 0o6000;
const OWNER_WRITES: u32 = 0o200;
const GROUP_AND_OTHERS: u32 = 0o077;

#[derive(Clone)]
pub(crate) struct Attributes {
    pub owner: (u32, u32),
    pub permissions: u32,
    pub times: Times,
    /// Immutable and append-only. They are set last of all, since they forbid other changes.
    pub flags: IFlags,
    xattrs: BTreeMap<OsString, Vec<u8>>,
    /// Something that the original has, and that the copy cannot have.
    pub loss: Option<String>,
}

impl Attributes {
    /// The attributes of an inode, as far as this user can give them to a copy in the pool.
    pub fn for_copy(inode: impl AsFd, stat: &Stat) -> io::Result<Self> {
        let mut copy = Self::read(inode, stat)?;
        if copy.xattrs.get(OsStr::new(NFS4_ACL)).is_some_and(|acl| names_principals(acl)) {
            copy.restrict_to_owner();
        }
        let is_root = geteuid().is_root();
        let is_kept = |name: &OsStr| {
            is_in(name, &["user."])
                || is_acl(name)
                || (is_root && is_in(name, &["trusted.", "security."]))
        };
        for (name, _) in copy.xattrs.extract_if(.., |name, _| !is_kept(name)) {
            // Namespaces such as `btrfs` hold settings of the filesystem, and not of the file.
            if is_in(&name, &["system.", "security.", "trusted."]) {
                copy.loss = Some(format!("its attribute {}", shown(&name)));
            }
        }
        while copy.xattrs.len() > MAX_XATTRS
            && let Some(last) = copy.xattrs.keys().rfind(|name| !is_acl(name)).cloned()
        {
            copy.xattrs.remove(&last);
            copy.loss = Some(format!("its extended attributes beyond the first {MAX_XATTRS}"));
        }
        if !is_root {
            copy.adapt_to_this_user()?;
        }
        Ok(copy)
    }

    pub fn read(inode: impl AsFd, stat: &Stat) -> io::Result<Self> {
        let mut xattrs = BTreeMap::new();
        let is_of_file = |name: &OsString| name != SELINUX_LABEL && !is_internal_xattr(name);
        for name in xattr_names(&inode)?.into_iter().filter(is_of_file) {
            let value = xattr(&inode, &name)?;
            if name != ACCESS_XATTR || value.len() > PLAIN_ACL_BYTES {
                xattrs.insert(name, value);
            }
        }
        let Stat { owner, permissions, times, .. } = *stat;
        Ok(Self { owner, permissions, times, flags: flags(inode)?, xattrs, loss: None })
    }

    #[cfg(any(test, fuzzing))]
    pub fn bare(permissions: u32, flags: IFlags) -> Self {
        let (times, xattrs) = Default::default();
        Self { owner: (0, 0), permissions, times, flags, xattrs, loss: None }
    }

    fn adapt_to_this_user(&mut self) -> io::Result<()> {
        let is_member = getgroups()?.contains(&Gid::from_raw_unchecked(self.owner.1));
        let owner = (geteuid().as_raw(), if is_member { self.owner.1 } else { getegid().as_raw() });
        if !std::mem::replace(&mut self.flags, IFlags::empty()).is_empty() {
            self.loss = Some("its flags, which only root can set".into());
        }
        if owner.1 != self.owner.1 {
            if self.xattrs.contains_key(OsStr::new(ACCESS_XATTR)) {
                self.restrict_to_owner();
            }
            self.permissions = for_another_group(self.permissions);
        }
        if owner != self.owner {
            (self.owner, self.permissions) = (owner, self.permissions & !SET_ID_BITS);
            self.loss = Some("its owner or group, which only root can set".into());
        }
        Ok(())
    }

    /// For a copy on which the original's ACL cannot be in force. The mode alone may admit more users.
    fn restrict_to_owner(&mut self) {
        self.xattrs.remove(OsStr::new(ACCESS_XATTR));
        self.permissions &= !GROUP_AND_OTHERS;
    }

    pub fn access(&self) -> Access {
        let acl = self.xattrs.get(OsStr::new(ACCESS_XATTR)).cloned();
        Access { owner: self.owner, permissions: self.permissions, acl }
    }

    /// Sets everything but the flags on a copy whose data has been written. `created` has the copy's
    /// present owner and mode. The order matters: a change of owner clears set-id bits and
    /// capabilities, and an ACL changes the mode.
    pub fn apply(&self, copy: impl AsFd, created: &Stat) -> io::Result<()> {
        if created.owner != self.owner {
            let user = Some(Uid::from_raw_unchecked(self.owner.0));
            let group = Some(Gid::from_raw_unchecked(self.owner.1));
            system::chownat(&copy, "", user, group, AtFlags::EMPTY_PATH)?;
        }
        if !self.xattrs.is_empty() && created.permissions & OWNER_WRITES == 0 {
            set_permissions(&copy, created.permissions | OWNER_WRITES)?;
        }
        // ACLs come last, since one may take from the owner the right to set other attributes.
        let (acls, others): (Vec<_>, Vec<_>) =
            self.xattrs.iter().partition(|(name, _)| is_acl(name));
        for (name, value) in others.into_iter().chain(acls) {
            set_xattr(&copy, name, value)?;
        }
        let may_differ = created.permissions != self.permissions || !self.xattrs.is_empty();
        if may_differ && created.kind != system::FileType::Symlink {
            set_permissions(&copy, self.permissions)?;
        }
        set_times(copy, self.times)
    }

    /// The mode to create a copy with. It lacks the set-id bits, which writing would clear.
    pub fn initial_mode(stat: &Stat) -> Mode {
        Mode::from_raw_mode(stat.permissions & !SET_ID_BITS)
    }

    /// Gives an inode the extended attributes that it lacks, other than ACLs.
    pub fn add_missing_xattrs(&self, inode: impl AsFd) -> io::Result<()> {
        let mut own = self.xattrs.iter().filter(|(name, _)| !is_acl(name)).peekable();
        let present = if own.peek().is_some() { xattr_names(&inode)? } else { Vec::new() };
        let mut missing = own.filter(|(name, _)| !present.contains(name));
        missing.try_for_each(|(name, value)| set_xattr(&inode, name, value))
    }

    /// Fails if the original must stay in its source, although the pool has a copy.
    pub fn require_removable(&self) -> Result<(), SkipReason> {
        if !self.flags.is_empty() {
            return Err(SkipReason::Protected);
        }
        self.loss.clone().map_or(Ok(()), |loss| Err(SkipReason::Incomplete(loss)))
    }

    /// Whether `other` lets the same users do the same things.
    pub fn has_same_access_as(&self, other: &Self) -> bool {
        let has_same =
            |name| self.xattrs.get(OsStr::new(name)) == other.xattrs.get(OsStr::new(name));
        (self.owner, self.permissions) == (other.owner, other.permissions)
            && ACLS.into_iter().all(has_same)
    }

    /// Whether this could be a copy of `original` from which permissions have been revoked since.
    pub fn is_restricted_copy_of(&self, original: &Self) -> bool {
        (self.owner.0, self.times.modified) == (original.owner.0, original.times.modified)
            && self.permissions & !original.permissions == 0
            && (self.owner == original.owner || self.permissions & SET_ID_BITS == 0)
            && !self.access().allows_more_than(&original.access())
    }

    /// Whether this has every extended attribute of `original`, not counting ACLs.
    pub fn has_all_xattrs_of(&self, original: &Self) -> bool {
        let mut plain = original.xattrs.iter().filter(|(name, _)| !is_acl(name));
        plain.all(|(name, value)| self.xattrs.get(name) == Some(value))
    }
}

fn is_in(name: &OsStr, namespaces: &[&str]) -> bool {
    namespaces.iter().any(|namespace| name.as_bytes().starts_with(namespace.as_bytes()))
}

fn is_acl(name: &OsStr) -> bool {
    ACLS.iter().any(|acl| name == *acl)
}

pub(crate) fn set_permissions(inode: impl AsFd, permissions: u32) -> io::Result<()> {
    Ok(system::chmod(proc_path(&inode), Mode::from_raw_mode(permissions))?)
}

pub(crate) fn set_times(inode: impl AsFd, times: Times) -> io::Result<()> {
    Ok(system::utimensat(system::CWD, proc_path(&inode), &times.into(), AtFlags::empty())?)
}

/// The immutable and append-only flags. An `O_PATH` descriptor has none.
fn flags(inode: impl AsFd) -> io::Result<IFlags> {
    match system::ioctl_getflags(inode) {
        Err(Errno::NOTTY | Errno::NOSYS | Errno::NOTSUP | Errno::INVAL | Errno::BADF) => {
            Ok(IFlags::empty())
        }
        flags => Ok(flags? & (IFlags::IMMUTABLE | IFlags::APPEND)),
    }
}

/// Adds `flags` to a file or directory that is open for reading.
pub(crate) fn set_flags(open: impl AsFd, flags: IFlags) -> io::Result<()> {
    let present = if flags.is_empty() { flags } else { system::ioctl_getflags(&open)? };
    if present.contains(flags) {
        Ok(())
    } else {
        Ok(system::ioctl_setflags(open, present | flags)?)
    }
}

fn xattr_names(inode: impl AsFd) -> io::Result<Vec<OsString>> {
    let names = match fetch(|buffer| system::listxattr(proc_path(&inode), buffer)) {
        Err(Errno::NOTSUP | Errno::NOSYS) => Vec::new(),
        listed => listed?,
    };
    let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
    Ok(names.map(|name| OsStr::from_bytes(name).to_owned()).collect())
}

pub(crate) fn xattr(inode: impl AsFd, name: impl AsRef<OsStr>) -> Result<Vec<u8>, Errno> {
    fetch(|buffer| system::getxattr(proc_path(&inode), name.as_ref(), buffer))
}

fn set_xattr(inode: impl AsFd, name: &OsStr, value: &[u8]) -> io::Result<()> {
    Ok(system::setxattr(proc_path(&inode), name, value, XattrFlags::empty())?)
}

/// Who may use an inode. This needs no permission to read the inode.
pub(crate) fn read_access(inode: impl AsFd, stat: &Stat) -> io::Result<Access> {
    let acl = match xattr(inode, ACCESS_XATTR) {
        Err(Errno::NODATA) => None,
        acl => Some(acl?),
    };
    Ok(Access { owner: stat.owner, permissions: stat.permissions, acl })
}

/// Removes the ACLs that a new directory in the pool has inherited.
pub(crate) fn remove_acls(directory: impl AsFd) -> io::Result<()> {
    Ok(ACLS.iter().try_for_each(|acl| system::fremovexattr(&directory, *acl))?)
}

/// A path that leads to the very inode of a descriptor, even if that is a symbolic link.
fn proc_path(inode: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", inode.as_fd().as_raw_fd())
}

/// Has `fill` read a value or a list of names, which is usually short and never over 64 KiB.
fn fetch(fill: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let within = |buffer: &mut [u8]| fill(buffer).map(|len| buffer[..len].to_vec());
    match within(&mut [0; 512]) {
        Err(Errno::RANGE) => within(&mut vec![0; 64 << 10]),
        outcome => outcome,
    }
}
