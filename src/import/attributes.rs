//! Owners, modes, times, ACLs, extended attributes and flags: reading, setting and comparing them.
//!
//! What a copy cannot have is known beforehand, and named. All the rest is set, or the copy fails.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::fs::{self as system, AtFlags, Gid, IFlags, Mode, Uid, XattrFlags};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};

use super::access::{Access, names_principals};
use super::stat::{Stat, Times};
use crate::backend::shown;
use crate::fs::{for_another_group, is_internal_xattr};

const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];
/// An ACL of this size has three entries, and says no more than the mode.
const PLAIN_ACL_BYTES: usize = 28;
/// A mount gets its labels from its options.
const SELINUX_LABEL: &str = "security.selinux";
/// An NFSv4 ACL, which the pool cannot keep.
const NFS4_ACL: &str = "system.nfs4_acl";
/// The most that the pool takes for one inode.
const MOST_XATTRS: usize = 256;
const SET_ID_BITS: u32 = 0o6000;
const OWNER_WRITES: u32 = 0o200;
const GROUP_AND_OTHERS: u32 = 0o077;

/// The way to an inode. Only files and directories can be opened with no side effect.
#[derive(Clone, Copy)]
pub(super) enum Handle<'a> {
    Open(BorrowedFd<'a>),
    Named(BorrowedFd<'a>, &'a OsStr),
}

#[derive(Clone)]
pub(super) struct Attributes {
    pub owner: (u32, u32),
    pub permissions: u32,
    pub times: Times,
    /// Immutable and append-only. They are set last of all, since they forbid the rest.
    pub flags: IFlags,
    xattrs: BTreeMap<OsString, Vec<u8>>,
    /// Something that the original has, and that is missing here.
    pub loss: Option<String>,
}

impl Attributes {
    /// Those of an inode, as far as this user can give them to a copy in the pool.
    pub fn to_copy(handle: Handle, stat: &Stat) -> io::Result<Self> {
        let mut it = Self::read(handle, stat)?;
        if it.xattrs.get(OsStr::new(NFS4_ACL)).is_some_and(|acl| names_principals(acl)) {
            it.keep_to_owner();
        }
        let is_root = geteuid().is_root();
        let is_kept = |name: &OsStr| {
            is_in(name, &["user."])
                || is_acl(name)
                || (is_root && is_in(name, &["trusted.", "security."]))
        };
        for (name, _) in it.xattrs.extract_if(.., |name, _| !is_kept(name)) {
            // Namespaces such as `btrfs` hold settings of the filesystem, and not of the file.
            if is_in(&name, &["system.", "security.", "trusted."]) {
                it.loss = Some(format!("its attribute {}", shown(&name)));
            }
        }
        while it.xattrs.len() > MOST_XATTRS
            && let Some(last) = it.xattrs.keys().rfind(|name| !is_acl(name)).cloned()
        {
            it.xattrs.remove(&last);
            it.loss = Some(format!("its extended attributes beyond the first {MOST_XATTRS}"));
        }
        if !is_root {
            it.confine_to_this_user()?;
        }
        Ok(it)
    }

    pub fn read(handle: Handle, stat: &Stat) -> io::Result<Self> {
        let mut xattrs = BTreeMap::new();
        let is_of_file = |name: &OsString| name != SELINUX_LABEL && !is_internal_xattr(name);
        for name in handle.xattr_names()?.into_iter().filter(is_of_file) {
            let value = handle.xattr(&name)?;
            if name != ACLS[0] || value.len() > PLAIN_ACL_BYTES {
                xattrs.insert(name, value);
            }
        }
        let Stat { owner, permissions, times, .. } = *stat;
        Ok(Self { owner, permissions, times, flags: handle.flags()?, xattrs, loss: None })
    }

    #[cfg(any(test, fuzzing))]
    pub fn bare(permissions: u32, flags: IFlags) -> Self {
        let (times, xattrs) = Default::default();
        Self { owner: (0, 0), permissions, times, flags, xattrs, loss: None }
    }

    fn confine_to_this_user(&mut self) -> io::Result<()> {
        let is_member = getgroups()?.contains(&Gid::from_raw_unchecked(self.owner.1));
        let owner = (geteuid().as_raw(), if is_member { self.owner.1 } else { getegid().as_raw() });
        if !std::mem::replace(&mut self.flags, IFlags::empty()).is_empty() {
            self.loss = Some("its flags, which only root can set".into());
        }
        if owner.1 != self.owner.1 {
            if self.xattrs.contains_key(OsStr::new(ACLS[0])) {
                self.keep_to_owner();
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
    fn keep_to_owner(&mut self) {
        self.xattrs.remove(OsStr::new(ACLS[0]));
        self.permissions &= !GROUP_AND_OTHERS;
    }

    pub fn access(&self) -> Access {
        let acl = self.xattrs.get(OsStr::new(ACLS[0])).cloned();
        Access { owner: self.owner, permissions: self.permissions, acl }
    }

    /// Sets all but the flags on an inode that is as `made` says, and has been written. A change of
    /// owner clears set-id bits and capabilities, and an ACL changes the mode, hence the order.
    pub fn apply(&self, handle: Handle, made: &Stat) -> io::Result<()> {
        if made.owner != self.owner {
            handle.set_owner(self.owner)?;
        }
        if !self.xattrs.is_empty() && made.permissions & OWNER_WRITES == 0 {
            handle.set_permissions(made.permissions | OWNER_WRITES)?;
        }
        // An ACL may take from the owner the right to set the others.
        let (acls, others): (Vec<_>, Vec<_>) = self.xattrs.iter().partition(|it| is_acl(it.0));
        others
            .into_iter()
            .chain(acls)
            .try_for_each(|(name, value)| handle.set_xattr(name, value))?;
        let may_differ = made.permissions != self.permissions || !self.xattrs.is_empty();
        if may_differ && made.kind != system::FileType::Symlink {
            handle.set_permissions(self.permissions)?;
        }
        handle.set_times(self.times)
    }

    /// The permissions that a copy can be made with, and that nothing will clear.
    pub fn plain_permissions(stat: &Stat) -> Mode {
        Mode::from_raw_mode(stat.permissions & !SET_ID_BITS)
    }

    /// Gives an inode the extended attributes that it lacks, other than ACLs.
    pub fn supplement(&self, handle: Handle) -> io::Result<()> {
        let mut further = self.xattrs.iter().filter(|(name, _)| !is_acl(name)).peekable();
        let present = if further.peek().is_some() { handle.xattr_names()? } else { Vec::new() };
        let mut lacking = further.filter(|(name, _)| !present.contains(name));
        lacking.try_for_each(|(name, value)| handle.set_xattr(name, value))
    }

    /// Whether `other` lets the same users do the same things.
    pub fn grants_as(&self, other: &Self) -> bool {
        let has_same =
            |name| self.xattrs.get(OsStr::new(name)) == other.xattrs.get(OsStr::new(name));
        (self.owner, self.permissions) == (other.owner, other.permissions)
            && ACLS.into_iter().all(has_same)
    }

    /// Whether `other` could be a copy of these, from which permissions have been taken away since.
    pub fn is_restricted_in(&self, other: &Self) -> bool {
        (self.owner.0, self.times.modified) == (other.owner.0, other.times.modified)
            && other.permissions & !self.permissions == 0
            && (self.owner == other.owner || other.permissions & SET_ID_BITS == 0)
            && !other.access().allows_more_than(&self.access())
    }

    /// Whether `other` has all of these extended attributes, but for the ACLs.
    pub fn has_xattrs_in(&self, other: &Self) -> bool {
        let mut plain = self.xattrs.iter().filter(|(name, _)| !is_acl(name));
        plain.all(|(name, value)| other.xattrs.get(name) == Some(value))
    }
}

fn is_in(name: &OsStr, namespaces: &[&str]) -> bool {
    namespaces.iter().any(|namespace| name.as_bytes().starts_with(namespace.as_bytes()))
}

fn is_acl(name: &OsStr) -> bool {
    ACLS.iter().any(|acl| name == *acl)
}

impl Handle<'_> {
    pub fn set_permissions(self, permissions: u32) -> io::Result<()> {
        let mode = Mode::from_raw_mode(permissions);
        Ok(match self {
            Self::Open(open) => system::fchmod(open, mode),
            Self::Named(directory, name) => {
                system::chmodat(directory, name, mode, AtFlags::empty())
            }
        }?)
    }

    pub fn set_times(self, times: Times) -> io::Result<()> {
        Ok(match self {
            Self::Open(open) => system::futimens(open, &times.into()),
            Self::Named(directory, name) => {
                system::utimensat(directory, name, &times.into(), AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }

    fn set_owner(self, (user, group): (u32, u32)) -> io::Result<()> {
        let (user, group) =
            (Some(Uid::from_raw_unchecked(user)), Some(Gid::from_raw_unchecked(group)));
        Ok(match self {
            Self::Open(open) => system::fchown(open, user, group),
            Self::Named(directory, name) => {
                system::chownat(directory, name, user, group, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }

    fn flags(self) -> io::Result<IFlags> {
        let Self::Open(open) = self else { return Ok(IFlags::empty()) };
        match system::ioctl_getflags(open) {
            Err(Errno::NOTTY | Errno::NOSYS | Errno::NOTSUP | Errno::INVAL) => Ok(IFlags::empty()),
            flags => Ok(flags? & (IFlags::IMMUTABLE | IFlags::APPEND)),
        }
    }

    fn xattr_names(self) -> io::Result<Vec<OsString>> {
        let listed = fetch(|buffer| match self {
            Self::Open(open) => system::flistxattr(open, buffer),
            Self::Named(directory, name) => system::llistxattr(short_path(directory, name), buffer),
        });
        let names = match listed {
            Err(Errno::NOTSUP | Errno::NOSYS) => Vec::new(),
            listed => listed?,
        };
        let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        Ok(names.map(|name| OsStr::from_bytes(name).to_owned()).collect())
    }

    pub fn xattr(self, key: &OsStr) -> io::Result<Vec<u8>> {
        Ok(fetch(|buffer| match self {
            Self::Open(open) => system::fgetxattr(open, key, buffer),
            Self::Named(parent, name) => system::lgetxattr(short_path(parent, name), key, buffer),
        })?)
    }

    fn set_xattr(self, key: &OsStr, value: &[u8]) -> io::Result<()> {
        Ok(match self {
            Self::Open(open) => system::fsetxattr(open, key, value, XattrFlags::empty()),
            Self::Named(directory, name) => {
                system::lsetxattr(short_path(directory, name), key, value, XattrFlags::empty())
            }
        }?)
    }
}

/// Who may use an inode. This needs no permission to read it.
pub(super) fn access_of(handle: Handle, stat: &Stat) -> io::Result<Access> {
    let acl = match handle.xattr(OsStr::new(ACLS[0])) {
        Err(error) if error.raw_os_error() == Some(libc::ENODATA) => None,
        acl => Some(acl?),
    };
    Ok(Access { owner: stat.owner, permissions: stat.permissions, acl })
}

/// Removes the ACLs that a new directory in the pool has inherited.
pub(super) fn remove_acls(directory: BorrowedFd) -> io::Result<()> {
    Ok(ACLS.iter().try_for_each(|acl| system::fremovexattr(directory, *acl))?)
}

/// Sets those of `flags` that an open file or directory lacks.
pub(super) fn protect(open: BorrowedFd, flags: IFlags) -> io::Result<()> {
    let present = system::ioctl_getflags(open)?;
    if present.contains(flags) {
        Ok(())
    } else {
        Ok(system::ioctl_setflags(open, present | flags)?)
    }
}

/// For the calls that take no directory.
fn short_path(directory: BorrowedFd, name: &OsStr) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name)
}

/// Has `fill` give a value or a list of names, which is mostly short and never over 64 KiB.
fn fetch(fill: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let within = |buffer: &mut [u8]| fill(buffer).map(|len| buffer[..len].to_vec());
    match within(&mut [0; 512]) {
        Err(Errno::RANGE) => within(&mut vec![0; 64 << 10]),
        outcome => outcome,
    }
}
