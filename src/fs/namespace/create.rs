//! Creating inodes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use rustix::process::{getegid, geteuid};

use super::attributes::PERMISSION_BITS;
use super::directory::NameSlot;
use super::xattr;
use crate::catalog::Rows;
use crate::fs::Timestamp;
use crate::fs::tables::{Inode, Orphans, Targets};
use crate::fs::{Attributes, Edit, Error, Filesystem, FsTransaction, InodeId, Kind, Result};
use crate::pool::Fault;

/// `PATH_MAX` less the terminating zero.
const MAX_TARGET_BYTES: usize = 4095;
const SET_GID: u16 = libc::S_ISGID as u16;

/// What [`Filesystem::create`] creates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Node<'a> {
    /// An empty file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link to this target.
    Symlink(&'a OsStr),
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// The character device with this number.
    CharDevice(u32),
    /// The block device with this number.
    BlockDevice(u32),
}

/// The user who creates an inode. The default is root, with a umask of zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Creator {
    /// The new inode's owner.
    pub uid: u32,
    /// Its group, unless the directory is setgid.
    pub gid: u32,
    /// Permissions to withhold, unless the directory has a default ACL.
    pub umask: u16,
}

impl Creator {
    /// The effective user and group of this process, with the customary umask of 022.
    pub fn current() -> Self {
        Self { uid: geteuid().as_raw(), gid: getegid().as_raw(), umask: 0o022 }
    }
}

impl Node<'_> {
    fn check(self) -> Result<()> {
        match self {
            Self::Symlink(target) if target.is_empty() => Err(Error::NotFound),
            Self::Symlink(target) if target.len() > MAX_TARGET_BYTES => Err(Error::NameTooLong),
            Self::Symlink(target) if target.as_bytes().contains(&0) => {
                Err(Error::Invalid("a link's target cannot hold a zero byte"))
            }
            _ => Ok(()),
        }
    }

    /// An inode of this type that has no name yet.
    pub(in crate::fs) fn inode(self, permissions: u16, creator: Creator, now: Timestamp) -> Inode {
        let (kind, size_bytes, device) = match self {
            Self::File => (Kind::File, 0, 0),
            Self::Directory => (Kind::Directory, 0, 0),
            Self::Symlink(target) => (Kind::Symlink, target.len() as u64, 0),
            Self::Fifo => (Kind::Fifo, 0, 0),
            Self::Socket => (Kind::Socket, 0, 0),
            Self::CharDevice(device) => (Kind::CharDevice, 0, device),
            Self::BlockDevice(device) => (Kind::BlockDevice, 0, device),
        };
        Inode {
            kind,
            permissions: permissions & PERMISSION_BITS,
            uid: creator.uid,
            gid: creator.gid,
            links: u32::from(kind == Kind::Directory),
            primary_name: None,
            size_bytes,
            stored_bytes: 0,
            device,
            last_cookie: 0,
            xattr_count: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
        }
    }
}

impl Filesystem {
    /// Creates `node` under a name that `parent` does not have yet.
    pub fn create(
        &self,
        parent: InodeId,
        name: &OsStr,
        node: Node<'_>,
        permissions: u16,
        creator: Creator,
    ) -> Result<Attributes> {
        node.check()?;
        self.admit_names()?;
        self.transact(|mut txn| {
            let slot = NameSlot::find(&txn, parent, name)?;
            if slot.entry.is_some() {
                return Err(Error::Exists);
            }
            let (id, mut inode) = new_child(&mut txn, parent, node, permissions, creator)?;
            slot.attach(&mut txn, id, &mut inode)?;
            txn.apply()?;
            Ok(inode.attributes(id))
        })
    }

    /// Creates a file with no name, as `O_TMPFILE` does, already [held](Self::hold). It is deleted
    /// when released, unless it has been [linked](Self::link) by then.
    pub fn create_unnamed(
        &self,
        parent: InodeId,
        permissions: u16,
        creator: Creator,
    ) -> Result<Attributes> {
        self.admit_names()?;
        let id = self.transact(|mut txn| {
            let (id, inode) = new_child(&mut txn, parent, Node::File, permissions, creator)?;
            inode.save(&mut txn, id);
            txn.put::<Orphans>(&id, &());
            txn.apply().map(|()| id)
        })?;
        self.hold(id)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, id: InodeId) -> Result<OsString> {
        self.with_view_of(id, |view, id| {
            if Inode::load(view, id)?.kind != Kind::Symlink {
                return Err(Error::Invalid("not a symbolic link"));
            }
            let target = view.get::<Targets>(&id)?.ok_or(Error::Inconsistent(id))?;
            Ok(OsString::from_vec(target))
        })
    }

    pub(in crate::fs) fn create_root(&self) -> Result<()> {
        // The root is created even if the pool has no space for other inodes.
        self.admit()?;
        self.transact(|mut txn| {
            let mut root = Node::Directory.inode(0o755, Creator::current(), txn.now());
            root.links = 2;
            root.save(&mut txn, self.summary.allocate_inode());
            txn.apply()
        })
    }
}

/// A new inode with its number, and with what it inherits from its directory. The caller saves it.
pub(super) fn new_child(
    txn: &mut FsTransaction,
    parent_id: InodeId,
    node: Node,
    permissions: u16,
    creator: Creator,
) -> Result<(InodeId, Inode)> {
    let parent = Inode::load_directory(txn, parent_id)?;
    txn.permit(parent_id, Edit::Append)?;
    let id = txn.summary.allocate_inode();
    if id >= InodeId::LIMIT {
        return Err(Fault::NoSpace.into());
    }
    let mut inode = node.inode(permissions, creator, txn.now());
    if parent.permissions & SET_GID != 0 {
        inode.gid = parent.gid;
        if inode.is_directory() {
            inode.permissions |= SET_GID;
        }
    }
    if let Node::Symlink(target) = node {
        txn.put::<Targets>(&id, &target.as_bytes().to_vec());
        inode.permissions = 0o777;
    } else if let Some(acl) = xattr::stored_acl(txn, parent_id, &parent, xattr::DEFAULT_ACL)? {
        xattr::inherit_acl(txn, id, &mut inode, acl)?;
    } else {
        inode.permissions &= !(creator.umask & 0o777);
    }
    Ok((id, inode))
}
