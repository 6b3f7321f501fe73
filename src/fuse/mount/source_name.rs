//! Choosing the source name that the mount table shows for a `fuseblk` mount.
//!
//! The mount table shows the path by which the kernel found the device, but should show the pool's
//! backends. So one thread creates a device node with that name, in a tmpfs that only this thread
//! sees.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::{panic, thread};

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::{chroot, fchdir};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::syscalls::mount_detached;

/// Calls `mount` with a path to the device that is spelled `name`, and a path to the mount point.
///
/// `mount_point` must be absolute and free of symlinks.
pub(crate) fn with_source_name(
    name: &str,
    device_number: u64,
    mount_point: &Path,
    mount: impl FnOnce(&Path, &Path) -> io::Result<()> + Send,
) -> io::Result<()> {
    let name = Path::new(name.trim_end_matches('/'));
    let in_own_root = || {
        // SAFETY: this unshares only the root and working directories, and no descriptors.
        unsafe { unshare_unsafe(UnshareFlags::FS) }?;
        let (real_root, private_root) = (File::open("/")?, mount_detached("tmpfs", &[], &[])?);
        change_root(&private_root)?;
        name.parent().map_or(Ok(()), fs::create_dir_all)?;
        mknodat(CWD, name, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, device_number)?;
        // One of the two paths starts from the root, and the other from the working directory.
        if name.is_absolute() {
            fchdir(&real_root)?;
            mount(name, mount_point.strip_prefix("/").map_err(io::Error::other)?)
        } else {
            change_root(&real_root)?;
            fchdir(&private_root)?;
            mount(name, mount_point)
        }
    };
    thread::scope(|scope| {
        let thread =
            thread::Builder::new().name("mount".into()).spawn_scoped(scope, in_own_root)?;
        thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
    })
}

fn change_root(directory: impl AsFd) -> io::Result<()> {
    fchdir(directory)?;
    Ok(chroot(".")?)
}
