//! The directory that an extraction fills.
//!
//! It is private from before the first entry is created until the last entry is finished. So no
//! other user can read a copy before that copy has its permissions, or replace an entry with a
//! symbolic link. It has no default ACL meanwhile, so no copy inherits one.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self as system, AtFlags, Dir, Mode, OFlags, Uid, XattrFlags};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::attributes::{copy_attributes, with_mode};
use super::report::ExtractReport;
use crate::fs::acl::{ACCESS_XATTR, DEFAULT_XATTR};
use crate::fs::{Attributes, Filesystem};

pub(super) const DIRECTORY: OFlags =
    OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const MAX_XATTR_BYTES: usize = 64 << 10;

/// Why a directory cannot be the destination. Each message follows the directory's path.
#[derive(Debug, thiserror::Error)]
pub(super) enum DestinationError {
    #[error("is not empty; extract to an empty or new directory")]
    NotEmpty,
    #[error("has been replaced meanwhile; extract to a place that other users cannot change")]
    Replaced,
    #[error("belongs to another user, who could change it meanwhile; extract to a new directory")]
    Foreign,
    #[error(
        "is on a filesystem that keeps no permissions, so other users could read every file; mount \
          with `-o umask=077`, or below a directory that only you can enter"
    )]
    KeepsNoModes,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<Errno> for DestinationError {
    fn from(errno: Errno) -> Self {
        Self::Io(errno.into())
    }
}

pub(super) struct Destination {
    pub root: File,
    /// Its earlier owner, mode and ACLs, if it existed.
    former: Option<Permissions>,
}

struct Permissions {
    metadata: Metadata,
    acls: Vec<(&'static str, Vec<u8>)>,
}

impl Destination {
    /// Creates or takes over the directory that the user has `typed`. `path` is the same, absolute
    /// and free of symbolic links.
    pub fn claim(typed: &Path, path: &Path) -> Result<Self, DestinationError> {
        let (parent, has_private_ancestor) = open_parent(path)?;
        let name = path.file_name().ok_or(DestinationError::NotEmpty)?;
        let existed = match system::mkdirat(&parent, name, Mode::RWXU) {
            Err(Errno::EXIST) => true,
            created => created.map(|()| false)?,
        };
        let root = File::from(system::openat(&parent, name, DIRECTORY, Mode::empty())?);
        let found = Permissions::read(&root)?;
        // This lets the kernel refuse a link that another user has put into a directory like /tmp.
        let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
        if identity(&typed.metadata()?) != identity(&found.metadata) {
            return Err(DestinationError::Replaced);
        }
        require_empty(&root)?;
        let destination = Self { root, former: existed.then_some(found) };
        let Err(reason) = destination.make_private(has_private_ancestor) else {
            return Ok(destination);
        };
        // The reason for the refusal matters more than a failure to undo these changes.
        _ = match &destination.former {
            Some(former) => former.restore(&destination.root, 0o777),
            None => system::unlinkat(&parent, name, AtFlags::REMOVEDIR).map_err(Into::into),
        };
        Err(reason)
    }

    /// Checks the result, since some filesystems refuse these changes and others ignore them.
    fn make_private(&self, has_private_ancestor: bool) -> Result<(), DestinationError> {
        let user = geteuid();
        _ = system::fchown(&self.root, Some(user), None);
        _ = system::fchmod(&self.root, Mode::RWXU);
        let Permissions { metadata, acls } = Permissions::read(&self.root)?;
        if !has_private_ancestor && metadata.mode() & 0o077 != 0 {
            let is_foreign =
                self.former.is_some() && !user.is_root() && metadata.uid() != user.as_raw();
            return Err(if is_foreign {
                DestinationError::Foreign
            } else {
                DestinationError::KeepsNoModes
            });
        }
        acls.iter().try_for_each(|(name, _)| system::fremovexattr(&self.root, *name))?;
        require_empty(&self.root)
    }

    /// Gives the destination the permissions of `top`, the pool's root directory. A directory that
    /// already existed does not become more open than it was.
    pub fn publish(
        &self,
        fs: &Filesystem,
        mut top: Attributes,
        report: &mut ExtractReport,
    ) -> io::Result<()> {
        if let Some(former) = &self.former {
            let has_no_acl = fs
                .xattr_names(top.inode)
                .is_ok_and(|all| all.iter().all(|name| name != ACCESS_XATTR));
            if has_no_acl && top.permissions & 0o055 == 0o055 {
                return former.restore(&self.root, top.permissions.into());
            }
            top.permissions &= former.metadata.mode() as u16 | !0o077;
        }
        copy_attributes(fs, (Path::new("."), &self.root), &top, false, report);
        Ok(())
    }
}

impl Permissions {
    fn read(directory: &File) -> io::Result<Self> {
        let (mut acls, mut buffer) = (Vec::new(), vec![0; MAX_XATTR_BYTES]);
        for name in [ACCESS_XATTR, DEFAULT_XATTR] {
            match system::fgetxattr(directory, name, &mut buffer[..]) {
                Err(Errno::NODATA | Errno::NOTSUP | Errno::NOSYS) => {}
                len => acls.push((name, buffer[..len?].to_vec())),
            }
        }
        Ok(Self { metadata: directory.metadata()?, acls })
    }

    /// Restores these permissions on a directory, but its group and others get no more than `limit`
    /// allows.
    fn restore(&self, directory: &File, limit: u32) -> io::Result<()> {
        let (then, now) = (&self.metadata, Self::read(directory)?);
        if (now.metadata.uid(), now.metadata.mode()) == (then.uid(), then.mode())
            && now.acls == self.acls
        {
            return Ok(());
        }
        let mode = then.mode() & (limit | !0o077);
        for (name, acl) in &self.acls {
            let acl = if *name == ACCESS_XATTR { &with_mode(acl, mode)? } else { acl };
            system::fsetxattr(directory, *name, acl, XattrFlags::empty())?;
        }
        system::fchmod(directory, Mode::from_raw_mode(mode))?;
        if now.metadata.uid() != then.uid() {
            system::fchown(directory, Some(Uid::from_raw_unchecked(then.uid())), None)?;
        }
        Ok(())
    }
}

/// Opens the parent of `path` without following a link, and creates it if needed. Also returns
/// whether any directory on the path keeps out all other users.
fn open_parent(path: &Path) -> io::Result<(OwnedFd, bool)> {
    let flags = DIRECTORY | OFlags::PATH;
    let (mut parent, mut has_private_ancestor) = (system::open("/", flags, Mode::empty())?, false);
    for name in path.parent().unwrap_or(path).iter().skip(1) {
        let open = || system::openat(&parent, name, flags, Mode::empty());
        parent = match open() {
            Err(Errno::NOENT) => {
                system::mkdirat(&parent, name, Mode::from_raw_mode(0o777)).and_then(|()| open())?
            }
            opened => opened?,
        };
        let stat = system::fstat(&parent)?;
        has_private_ancestor |= stat.st_uid == geteuid().as_raw() && stat.st_mode & 0o011 == 0;
    }
    Ok((parent, has_private_ancestor))
}

fn require_empty(directory: &File) -> Result<(), DestinationError> {
    for entry in Dir::read_from(directory)? {
        if !matches!(entry?.file_name().to_bytes(), b"." | b"..") {
            return Err(DestinationError::NotEmpty);
        }
    }
    Ok(())
}
