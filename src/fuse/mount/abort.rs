//! Aborting a connection from outside, through the kernel's `fusectl` filesystem.
//!
//! That ends every request with an error, whatever state the daemon is in.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;

use rustix::fs::{Mode, OFlags, major, minor, openat};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::loop_device::{self, Pair};

/// Where `fusectl` is by custom. Users who cannot mount it find their own connections there.
const USUAL_MOUNT_POINT: &str = "/sys/fs/fuse/connections";
/// The kernel's own encoding of a device number has the minor number in this many low bits.
const MINOR_BITS: u32 = 20;

/// Opens the file that, when written to, aborts the connection of the mount with this device number.
/// It stays tied to that connection, also once another has got the number.
pub(crate) fn open_abort_file(device: u64) -> io::Result<File> {
    let root = mount_privately().or_else(|_| File::open(USUAL_MOUNT_POINT).map(OwnedFd::from))?;
    let name = format!("{}/abort", (major(device) << MINOR_BITS) | minor(device));
    let file = openat(root, &name, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty());
    file.map(File::from).map_err(|errno| {
        io::Error::other(format!(
            "cannot open {USUAL_MOUNT_POINT}/{name} ({errno}); run this as root, or have fusectl \
             mounted there"
        ))
    })
}

/// Aborts the connection of the mount with this device number.
pub(crate) fn abort_connection(device: u64) -> io::Result<()> {
    open_abort_file(device)?.write_all(b"1")
}

/// Aborts the connection of the `barrier` under a `fuseblk` mount, so that unmounting the pool does
/// not wait for its daemon.
pub(crate) fn abort_barrier(device: u64) -> io::Result<()> {
    abort_connection(barrier_of(device).ok_or_else(|| io::Error::other("its number is unknown"))?)
}

/// The device number of the `barrier` under the mount with this one, if it has a barrier.
pub(crate) fn barrier_of(device: u64) -> Option<u64> {
    Pair::of_mount(device).map(|pair| loop_device::device_number(pair.barrier))
}

fn mount_privately() -> io::Result<OwnedFd> {
    let context = mount::fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    mount::fsconfig_create(&context)?;
    Ok(mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}
