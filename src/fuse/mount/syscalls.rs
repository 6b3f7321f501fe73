//! Thin wrappers for the system calls that several files here need.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

pub(super) fn open_connection() -> io::Result<OwnedFd> {
    Ok(File::options().read(true).write(true).open("/dev/fuse")?.into())
}

/// Mounts a filesystem that appears in no mount table, and returns its root.
pub(super) fn mount_detached(
    kind: &str,
    values: &[(&str, &str)],
    flags: &[&str],
) -> io::Result<OwnedFd> {
    let context = mount::fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    values.iter().try_for_each(|&(key, value)| mount::fsconfig_set_string(&context, key, value))?;
    flags.iter().try_for_each(|&flag| mount::fsconfig_set_flag(&context, flag))?;
    mount::fsconfig_create(&context)?;
    Ok(mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}
