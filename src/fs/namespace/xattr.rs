//! Extended attributes, among them ACLs and file capabilities.
//!
//! An inode counts its extended attributes, so an inode with none costs no lookup. An access ACL is
//! stored only if it says more than the mode, and always agrees with the mode.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::acl::{self, Acl};
use crate::catalog::Rows;
use crate::fs::tables::{Inode, Xattrs};
use crate::fs::{Edit, Error, Filesystem, FsTransaction, InodeId, Kind, Result};
use crate::pool::Fault;

pub(crate) const ACCESS_ACL: &[u8] = acl::ACCESS_XATTR.as_bytes();
pub(super) const DEFAULT_ACL: &[u8] = acl::DEFAULT_XATTR.as_bytes();
/// A program loses this attribute when its contents or its owner change.
pub(crate) const CAPABILITIES: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

const MAX_NAME_BYTES: usize = 255;
const MAX_VALUE_BYTES: usize = 64 << 10;
/// The names of this many attributes always fit into the 64 KiB that `listxattr` can return.
pub(crate) const MAX_PER_INODE: u16 = 256;

/// What [`Filesystem::set_xattr`] expects to find.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum XattrMode {
    /// The attribute may or may not exist.
    Any,
    /// It must not exist.
    Create,
    /// It must exist.
    Replace,
}

impl Filesystem {
    /// The value of an extended attribute.
    pub fn xattr(&self, id: InodeId, name: &OsStr) -> Result<Vec<u8>> {
        let name = checked(name)?;
        if id.is_control_directory() {
            return Err(Error::NoXattr);
        }
        self.with_view_of(id, |view, id| {
            get(view, id, &Inode::load(view, id)?, name)?.ok_or(Error::NoXattr)
        })
    }

    /// The names of an inode's extended attributes, sorted.
    pub fn xattr_names(&self, id: InodeId) -> Result<Vec<OsString>> {
        if id.is_control_directory() {
            return Ok(Vec::new());
        }
        self.with_view_of(id, |view, id| {
            if Inode::load(view, id)?.xattr_count == 0 {
                return Ok(Vec::new());
            }
            let rows = view.scan::<Xattrs>(keys_of(id), MAX_PER_INODE.into())?;
            Ok(rows.into_iter().map(|((_, name), _)| OsString::from_vec(name)).collect())
        })
    }

    /// Sets an attribute in the `user`, `trusted` or `security` namespace, or a POSIX ACL. Setting
    /// the access ACL also sets the permissions.
    pub fn set_xattr(
        &self,
        id: InodeId,
        name: &OsStr,
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        let name = checked(name)?;
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::XattrTooLarge);
        }
        self.admit_names()?;
        self.store.admit_rows(value.len() as u64)?;
        self.transact_on(id, |mut txn, mut inode| {
            // Other changes may have used that space meanwhile.
            txn.needs_space = true;
            txn.permit(id, Edit::Alter)?;
            match (mode, get(&txn, id, &inode, name)?) {
                (XattrMode::Create, Some(_)) => return Err(Error::Exists),
                (XattrMode::Replace, None) => return Err(Error::NoXattr),
                _ => {}
            }
            let acl = || Acl::decode(value).ok_or(Error::Invalid("not a valid ACL"));
            let value = match name {
                ACCESS_ACL | DEFAULT_ACL if inode.kind == Kind::Symlink => {
                    return Err(Error::UnsupportedXattr);
                }
                DEFAULT_ACL if !inode.is_directory() => return Err(Error::NotDirectory),
                DEFAULT_ACL => Some(acl()?.encode()),
                ACCESS_ACL => adopt_acl(&mut inode, &acl()?),
                _ => Some(value.to_vec()),
            };
            set(&mut txn, id, &mut inode, name, value)?;
            inode.changed = txn.now();
            inode.save(&mut txn, id);
            txn.apply()
        })
    }

    /// Removes an extended attribute. Removing an ACL that is not there succeeds, as on ext4.
    pub fn remove_xattr(&self, id: InodeId, name: &OsStr) -> Result<()> {
        let name = checked(name)?;
        self.admit()?;
        self.transact_on(id, |mut txn, mut inode| {
            txn.permit(id, Edit::Alter)?;
            if !set(&mut txn, id, &mut inode, name, None)?
                && !matches!(name, ACCESS_ACL | DEFAULT_ACL)
            {
                return Err(Error::NoXattr);
            }
            inode.changed = txn.now();
            inode.save(&mut txn, id);
            txn.apply()
        })
    }
}

/// Whether an extended attribute is where XFS stores an ACL. A copy of that attribute outlives the
/// ACL's removal, and would bring the ACL back on another XFS.
pub(crate) fn is_xfs_acl(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"trusted.SGI_ACL_")
}

/// Whether an extended attribute belongs to a filesystem's implementation, and must not be copied.
pub(crate) fn is_internal_xattr(name: &OsStr) -> bool {
    is_xfs_acl(name) || name.as_bytes().starts_with(b"trusted.twillfs.")
}

/// Gives a new inode its directory's default ACL, limited to the permissions it was created with.
pub(super) fn inherit_acl(
    txn: &mut FsTransaction,
    id: InodeId,
    inode: &mut Inode,
    mut acl: Acl,
) -> Result<()> {
    if inode.is_directory() {
        set(txn, id, inode, DEFAULT_ACL, Some(acl.encode()))?;
    }
    acl.set_permissions(acl.permissions() & inode.permissions);
    let value = adopt_acl(inode, &acl);
    set(txn, id, inode, ACCESS_ACL, value).map(drop)
}

pub(super) fn align_acl_with_permissions(
    txn: &mut FsTransaction,
    id: InodeId,
    inode: &Inode,
) -> Result<()> {
    if let Some(mut acl) = stored_acl(txn, id, inode, ACCESS_ACL)? {
        acl.set_permissions(inode.permissions);
        txn.put::<Xattrs>(&(id, ACCESS_ACL.to_vec()), &acl.encode());
    }
    Ok(())
}

/// Deletes a batch of an inode's extended attributes. Returns whether none is left.
pub(crate) fn delete_some(txn: &mut FsTransaction, id: InodeId, inode: &mut Inode) -> Result<bool> {
    let (mut left, mut deleted_bytes) = (keys_of(id), 0);
    while inode.xattr_count > 0 && deleted_bytes < txn.limits().batch_bytes {
        let Some((key, value)) = txn.scan::<Xattrs>(left.clone(), 1)?.pop() else {
            return Ok(true);
        };
        txn.delete::<Xattrs>(&key);
        inode.xattr_count -= 1;
        deleted_bytes += key.1.len() + value.len();
        // A scan from the start would pass over each deleted row again.
        left.start = key;
    }
    Ok(inode.xattr_count == 0)
}

/// The keys of an inode's attributes.
pub(crate) fn keys_of(id: InodeId) -> Range<(InodeId, Vec<u8>)> {
    // Every namespace starts with a letter.
    (id, Vec::new())..(id, vec![u8::MAX])
}

/// Counts the rows of an inode's attributes, up to more than an inode can record.
pub(crate) fn count(rows: &impl Rows, id: InodeId) -> Result<usize, Fault> {
    Ok(rows.scan::<Xattrs>(keys_of(id), usize::from(u16::MAX) + 1)?.len())
}

fn checked(name: &OsStr) -> Result<&[u8]> {
    let name = name.as_bytes();
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        return Err(Error::XattrTooLarge);
    }
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        Some(rest) if rest.is_empty() || rest.contains(&0) => {
            Err(Error::Invalid("not a valid name for an extended attribute"))
        }
        None if !matches!(name, ACCESS_ACL | DEFAULT_ACL) => Err(Error::UnsupportedXattr),
        _ => Ok(name),
    }
}

pub(super) fn stored_acl(
    rows: &impl Rows,
    id: InodeId,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Acl>> {
    let value = get(rows, id, inode, name)?;
    value.map(|bytes| Acl::decode(&bytes).ok_or(Error::Inconsistent(id))).transpose()
}

/// Gives `inode` the permissions of its new access ACL, and returns the ACL's value if it needs one.
fn adopt_acl(inode: &mut Inode, acl: &Acl) -> Option<Vec<u8>> {
    inode.permissions = (inode.permissions & !0o777) | acl.permissions();
    acl.is_extended().then(|| acl.encode())
}

fn get(rows: &impl Rows, id: InodeId, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if inode.xattr_count == 0 {
        return Ok(None);
    }
    Ok(rows.get::<Xattrs>(&(id, name.to_vec()))?)
}

/// Sets an attribute, or deletes it if `value` is `None`. Returns whether it existed.
pub(crate) fn set(
    txn: &mut FsTransaction,
    id: InodeId,
    inode: &mut Inode,
    name: &[u8],
    value: Option<Vec<u8>>,
) -> Result<bool> {
    let existed = get(txn, id, inode, name)?.is_some();
    match &value {
        Some(_) if !existed && inode.xattr_count >= MAX_PER_INODE => {
            return Err(Error::TooManyXattrs);
        }
        Some(value) => txn.put::<Xattrs>(&(id, name.to_vec()), value),
        None if existed => txn.delete::<Xattrs>(&(id, name.to_vec())),
        None => {}
    }
    inode.xattr_count = inode.xattr_count - u16::from(existed) + u16::from(value.is_some());
    Ok(existed)
}
