//! What a copy of a file keeps of its attributes, when it goes into the pool or out of it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// Whether an extended attribute is where XFS stores an ACL. A copy of that outlives the ACL's removal,
/// and would bring it back on another XFS.
pub(crate) fn is_xfs_acl(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"trusted.SGI_ACL_")
}

/// Whether an extended attribute is a filesystem's own, and no part of the file.
pub(crate) fn is_internal_xattr(name: &OsStr) -> bool {
    is_xfs_acl(name) || name.as_bytes().starts_with(b"trusted.twillfs.")
}

/// The mode for a copy that has another group. Any user may be in that group or outside it, so each
/// gets what both had.
pub(crate) fn for_another_group(permissions: u32) -> u32 {
    let common = permissions & permissions >> 3 & 0o7;
    permissions & !0o077 | common << 3 | common
}
