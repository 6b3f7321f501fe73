//! Reading and changing an inode's attributes.

use std::time::SystemTime;

use super::xattr;
use crate::fs::base::tables::Inode;
use crate::fs::base::timestamp::Timestamp;
use crate::fs::gc::reclaim;
use crate::fs::{Attributes, Edit, Filesystem, InodeId, Result};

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
    /// The length of a file: it is cut, or extended with a hole.
    pub size_bytes: Option<u64>,
    /// The access time.
    pub accessed: Option<SetTime>,
    /// The modification time.
    pub modified: Option<SetTime>,
}

impl Changes {
    /// A plain `touch` does no more to the times than appending would.
    fn edit(self) -> Edit {
        let now = Some(SetTime::Now);
        let touch = Self { accessed: now, modified: now, ..Self::default() };
        Edit::append_if(self == touch || self == Self::default())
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

impl SetTime {
    fn resolve(self, now: Timestamp) -> Timestamp {
        match self {
            Self::Now => now,
            Self::At(time) => time.into(),
        }
    }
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
        if id.leads_to_snapshots() {
            return self.attributes_on_the_way(id);
        }
        if self.locate(id)?.0.is_none() {
            // One row needs no view, and so waits for no transaction.
            return Ok(Inode::load(self.catalog(), id)?.attributes(id));
        }
        let (view, own) = self.view_of(id)?;
        Ok(Inode::load(&view, own)?.attributes(id))
    }

    /// Makes all of `changes` at once, and returns the result. This works on a full pool.
    pub fn set_attributes(&self, id: InodeId, changes: Changes) -> Result<Attributes> {
        self.admit()?;
        let (mut txn, mut inode) = match changes.size_bytes {
            Some(size_bytes) => self.begin_on_file(id, size_bytes)?,
            None => self.begin_on(id)?,
        };
        self.permit(&txn, id, changes.edit())?;
        let now = self.now();
        inode.changed = now;

        let mut is_trimmed = true;
        if let Some(size_bytes) = changes.size_bytes {
            inode.size_bytes = size_bytes;
            inode.modified = now;
            is_trimmed = reclaim::trim_some(&mut txn, id, &mut inode)?;
        }
        if let Some(permissions) = changes.permissions {
            inode.permissions = permissions & PERMISSION_BITS;
            xattr::align_acl_with_permissions(&mut txn, id, &inode)?;
        }
        let is_chown = changes.uid.or(changes.gid).is_some() && !inode.is_directory();
        if is_chown || changes.size_bytes.is_some() {
            xattr::drop_capabilities(&mut txn, id, &mut inode)?;
        }
        inode.uid = changes.uid.unwrap_or(inode.uid);
        inode.gid = changes.gid.unwrap_or(inode.gid);
        inode.accessed = changes.accessed.map_or(inode.accessed, |time| time.resolve(now));
        inode.modified = changes.modified.map_or(inode.modified, |time| time.resolve(now));
        inode.save(&mut txn, id);
        txn.apply()?;

        if !is_trimmed {
            self.finish_trim_or_defer(id);
        }
        Ok(inode.attributes(id))
    }
}
