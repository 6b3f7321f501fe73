//! Making inodes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::atomic::Ordering;

use rustix::process::{getegid, geteuid};

use super::attributes::PERMISSION_BITS;
use super::directory::Slot;
use super::{directory, xattr};
use crate::catalog::Rows;
use crate::fs::base::tables::{Inode, InodeFloor, Inodes, Orphans, Targets};
use crate::fs::base::timestamp::Timestamp;
use crate::fs::{Attributes, Edit, Error, Filesystem, InodeId, Kind, Result};
use crate::pool::Fault;
use crate::store::Transaction;

/// `PATH_MAX` less the terminating zero.
const MAX_TARGET_BYTES: usize = 4095;
const SET_GID: u16 = libc::S_ISGID as u16;

/// What [`Filesystem::create`] is to make.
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

/// On whose behalf an inode is made. The default is root, with a umask of zero.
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
            home: None,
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
    /// Makes `node` under a name that `parent` does not have yet.
    pub fn create(
        &self,
        parent: InodeId,
        name: &OsStr,
        node: Node<'_>,
        permissions: u16,
        creator: Creator,
    ) -> Result<Attributes> {
        node.check()?;
        self.admit_rows()?;
        let mut txn = self.begin()?;
        let now = self.now();
        let slot = Slot::find(&txn, parent, name)?;
        if slot.entry.is_some() {
            return Err(Error::Exists);
        }
        let mut inode = node.inode(permissions, creator, now);
        let id = self.adopt(&mut txn, parent, &mut inode, creator)?;
        if let Node::Symlink(target) = node {
            txn.put::<Targets>(&id, &target.as_bytes().to_vec());
        }
        directory::attach(&mut txn, &slot, id, &mut inode, now)?;
        txn.apply()?;
        Ok(inode.attributes(id))
    }

    /// Makes a file with no name, as `O_TMPFILE` does, already [held](Self::hold). It is deleted
    /// when released, unless it has been [linked](Self::link) by then.
    pub fn create_unnamed(
        &self,
        parent: InodeId,
        permissions: u16,
        creator: Creator,
    ) -> Result<Attributes> {
        self.admit_rows()?;
        let mut txn = self.begin()?;
        let mut inode = Node::File.inode(permissions, creator, self.now());
        let id = self.adopt(&mut txn, parent, &mut inode, creator)?;
        inode.save(&mut txn, id);
        txn.put::<Orphans>(&id, &());
        txn.apply()?;
        self.hold(id)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, id: InodeId) -> Result<OsString> {
        let (view, id) = self.view_of(id)?;
        if Inode::load(&view, id)?.kind != Kind::Symlink {
            return Err(Error::Invalid("not a symbolic link"));
        }
        let target = view.get::<Targets>(&id)?.ok_or(Error::Inconsistent(id))?;
        Ok(OsString::from_vec(target))
    }

    pub(in crate::fs) fn create_root(&self) -> Result<()> {
        // No pool is too small for its root.
        self.admit()?;
        let mut txn = self.begin()?;
        let mut root = Node::Directory.inode(0o755, Creator::current(), self.now());
        root.links = 2;
        root.save(&mut txn, self.allocate_inode());
        txn.apply()
    }

    /// Puts a whiteout in a slot whose entry has been detached.
    pub(in crate::fs) fn make_whiteout(
        &self,
        txn: &mut Transaction,
        slot: &Slot,
        creator: Creator,
        now: Timestamp,
    ) -> Result<()> {
        let mut inode = Node::CharDevice(0).inode(0, creator, now);
        let id = self.adopt(txn, slot.parent(), &mut inode, creator)?;
        directory::attach(txn, slot, id, &mut inode, now)
    }

    /// Numbers a new inode, and gives it what it inherits from its directory.
    fn adopt(
        &self,
        txn: &mut Transaction,
        parent_id: InodeId,
        inode: &mut Inode,
        creator: Creator,
    ) -> Result<InodeId> {
        let parent = Inode::load_directory(txn, parent_id)?;
        self.permit(txn, parent_id, Edit::Append)?;
        let id = self.allocate_inode();
        if id >= InodeId::LIMIT {
            return Err(Fault::NoSpace.into());
        }
        if parent.permissions & SET_GID != 0 {
            inode.gid = parent.gid;
            if inode.is_directory() {
                inode.permissions |= SET_GID;
            }
        }
        if inode.kind == Kind::Symlink {
            inode.permissions = 0o777;
        } else if let Some(acl) = xattr::default_acl(txn, parent_id, &parent)? {
            xattr::inherit_acl(txn, id, inode, acl)?;
        } else {
            inode.permissions &= !(creator.umask & 0o777);
        }
        Ok(id)
    }

    fn allocate_inode(&self) -> InodeId {
        InodeId(self.next_inode.fetch_add(1, Ordering::Relaxed))
    }

    /// Removes an inode's row and sees to it that its number stays used.
    pub(in crate::fs) fn retire_inode(&self, txn: &mut Transaction, id: InodeId) {
        txn.delete::<Inodes>(&id);
        txn.put::<InodeFloor>(&(), &self.next_inode_id());
    }
}
