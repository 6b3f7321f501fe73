//! Names and metadata: creating, finding, renaming and removing files, and their attributes, flags,
//! extended attributes and ACLs.

pub(crate) mod acl;
pub(super) mod attributes;
pub(super) mod create;
pub(super) mod directory;
pub(super) mod rename;
pub(super) mod xattr;
