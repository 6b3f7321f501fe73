//! System calls on the files and directories of the sources and the destination.
//!
//! Everything is reached through descriptors, so no symbolic link is ever followed.

mod access;
mod attributes;
mod holes;
mod stat;
mod tree;

pub(super) use access::Access;
pub(super) use attributes::{
    Attributes, read_access, remove_acls, set_flags, set_permissions, set_times, xattr,
};
pub(super) use holes::data_ranges;
pub(super) use stat::{Stat, Times};
pub(super) use tree::{
    DirectoryCache, DirectoryTree, ROOT, ignore, list, open_entry, open_path,
    open_path_to_directory,
};
