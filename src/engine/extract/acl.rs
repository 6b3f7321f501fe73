//! POSIX ACLs in the form of extended attributes: a version, then entries of a tag, permissions and
//! an id. Pure.

pub(super) const ACCESS_ACL: &str = "system.posix_acl_access";
pub(super) const DEFAULT_ACL: &str = "system.posix_acl_default";

const VERSION_BYTES: usize = 4;
const ENTRY_BYTES: usize = 8;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// The access ACL with the mask and the entry for others that `mode` stands for. Setting an ACL also
/// sets the mode, so a `chmod` afterwards would come too late.
pub(super) fn with_mode(acl: &[u8], mode: u32) -> Vec<u8> {
    let mut acl = acl.to_vec();
    let entries = acl.get_mut(VERSION_BYTES..).unwrap_or_default();
    for [tag, _, permissions, ..] in entries.as_chunks_mut::<ENTRY_BYTES>().0 {
        match *tag {
            MASK => *permissions = (mode >> 3 & 0o7) as u8,
            OTHER => *permissions = (mode & 0o7) as u8,
            _ => {}
        }
    }
    acl
}
