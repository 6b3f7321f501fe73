//! Mounts a block device under a name of our choosing.
//!
//! The mount table shows the path by which the kernel found the device, and `mount -a` compares
//! that with fstab. So one thread makes the wanted name a device node, in a tmpfs that only it sees.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::{panic, thread};

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use rustix::process::{chroot, fchdir};
use rustix::thread::{UnshareFlags, unshare_unsafe};

/// Calls `mount` with paths that lead to the device, by way of `name`, and to the mount point.
///
/// `mount_point` must be absolute and free of symlinks.
pub(crate) fn with_alias(
    name: &str,
    device_number: u64,
    mount_point: &Path,
    mount: impl FnOnce(&Path, &Path) -> io::Result<()> + Send,
) -> io::Result<()> {
    let name = Path::new(name.trim_end_matches('/'));
    let in_own_root = || {
        // SAFETY: this parts only the root and working directories, and no descriptors.
        unsafe { unshare_unsafe(UnshareFlags::FS) }?;
        let (real_root, private_root) = (File::open("/")?, empty_tmpfs()?);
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

fn empty_tmpfs() -> io::Result<OwnedFd> {
    let context = mount::fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    mount::fsconfig_create(&context)?;
    Ok(mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}

fn change_root(directory: impl AsFd) -> io::Result<()> {
    fchdir(directory)?;
    Ok(chroot(".")?)
}
