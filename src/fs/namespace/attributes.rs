//! Reading and changing an inode's attributes and flags.

use std::time::SystemTime;

use super::xattr;
use crate::fs::gc::reclaim;
use crate::fs::tables::Inode;
use crate::fs::{Attributes, Edit, Error, FileFlags, Filesystem, FsTransaction};
use crate::fs::{InodeId, Kind, Result};

/// The bits of a mode that are not its file type.
pub(crate) const PERMISSION_BITS: u16 = 0o7777;

/// What [`Filesystem::set_attributes`] is to change. `None` leaves an attribute as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Changes {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The length of a file, which is truncated or extended with a hole.
    pub size_bytes: Option<u64>,
    /// The access time.
    pub accessed: Option<SetTime>,
    /// The modification time.
    pub modified: Option<SetTime>,
}

impl Changes {
    /// A plain `touch` counts as an append, since it changes the times no more than appending does.
    fn edit(self) -> Edit {
        let now = Some(SetTime::Now);
        let touch = Self { accessed: now, modified: now, ..Self::default() };
        Edit::append_if(self == touch || self == Self::default())
    }

    /// Returns the changed inode, and whether no extent is left beyond its end.
    fn apply(self, mut txn: FsTransaction, id: InodeId, mut inode: Inode) -> Result<(Inode, bool)> {
        txn.permit(id, self.edit())?;
        let now = txn.now();
        inode.changed = now;

        let mut is_trimmed = true;
        if let Some(size_bytes) = self.size_bytes {
            inode.size_bytes = size_bytes;
            inode.modified = now;
            is_trimmed = reclaim::trim_some(&mut txn, id, &mut inode)?;
        }
        if let Some(permissions) = self.permissions {
            inode.permissions = permissions & PERMISSION_BITS;
            xattr::align_acl_with_permissions(&mut txn, id, &inode)?;
        }
        let is_chown = self.uid.or(self.gid).is_some() && !inode.is_directory();
        if is_chown || self.size_bytes.is_some() {
            xattr::set(&mut txn, id, &mut inode, xattr::CAPABILITIES, None)?;
        }
        inode.uid = self.uid.unwrap_or(inode.uid);
        inode.gid = self.gid.unwrap_or(inode.gid);
        let resolve = |time| if let SetTime::At(time) = time { time.into() } else { now };
        inode.accessed = self.accessed.map_or(inode.accessed, resolve);
        inode.modified = self.modified.map_or(inode.modified, resolve);
        inode.save(&mut txn, id);
        txn.apply().map(|()| (inode, is_trimmed))
    }
}

/// A new value for one of an inode's times.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetTime {
    /// The moment of the change.
    Now,
    /// This moment, to the nanosecond.
    At(SystemTime),
}

impl Inode {
    pub fn attributes(&self, id: InodeId) -> Attributes {
        Attributes {
            inode: id,
            kind: self.kind,
            permissions: self.permissions,
            uid: self.uid,
            gid: self.gid,
            links: self.links,
            size_bytes: self.size_bytes,
            // A file that is being trimmed still counts extents beyond its end.
            stored_bytes: self.stored_bytes.min(self.size_bytes),
            device: self.device,
            accessed: self.accessed.into(),
            modified: self.modified.into(),
            changed: self.changed.into(),
            born: self.born.into(),
        }
    }
}

impl Filesystem {
    /// The attributes of an inode.
    pub fn attributes(&self, id: InodeId) -> Result<Attributes> {
        if id.is_control_directory() {
            return self.control_directory_attributes(id);
        }
        if self.snapshots.read().locate(id)?.0.is_none() {
            // Reading a single row needs no view, and so waits for no transaction.
            return Ok(Inode::load(self.catalog(), id)?.attributes(id));
        }
        Ok(self.with_view_of(id, |view, live_id| Inode::load(view, live_id))?.attributes(id))
    }

    /// Makes all of `changes` at once, and returns the result. This works on a full pool.
    pub fn set_attributes(&self, id: InodeId, changes: Changes) -> Result<Attributes> {
        self.admit()?;
        let apply = |txn, inode| changes.apply(txn, id, inode);
        let (inode, is_trimmed) = match changes.size_bytes {
            Some(size_bytes) => self.transact_on_file(id, size_bytes, apply)?,
            None => self.transact_on(id, apply)?,
        };

        // The truncation has taken effect, so it cannot fail any more.
        if !is_trimmed && let Err(error) = self.finish_trim(id) {
            log::warn!("the space truncated from inode {id} will be freed later: {error}");
        }
        Ok(inode.attributes(id))
    }

    /// The flags of an inode.
    pub fn flags(&self, id: InodeId) -> Result<FileFlags> {
        if id.is_control_directory() {
            return Ok(FileFlags::NONE);
        }
        self.with_view_of(id, |view, id| {
            Inode::load(view, id)?;
            Ok(self.summary.flags.get(view, &id)?.unwrap_or_default())
        })
    }

    /// Replaces the flags of a file or directory. They apply to every caller, also to those that
    /// already hold the inode. This works on a full pool.
    pub fn set_flags(&self, id: InodeId, flags: FileFlags) -> Result<()> {
        self.admit()?;
        if !matches!(self.attributes(id)?.kind, Kind::File | Kind::Directory) {
            return Err(Error::Invalid("only files and directories have flags"));
        }
        if FileFlags::from_bits(flags.bits()).is_none() {
            return Err(Error::Invalid("unsupported flags"));
        }
        self.transact_on(id, |mut txn, mut inode| {
            txn.set_flags(id, flags)?;
            inode.changed = txn.now();
            inode.save(&mut txn, id);
            txn.apply()
        })
    }
}
