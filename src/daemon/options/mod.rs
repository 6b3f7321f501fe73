//! Parsing the source and the options of a mount, as given on the command line or in fstab.

pub(super) mod mount_options;
pub(super) mod quantity;
pub(super) mod source;
