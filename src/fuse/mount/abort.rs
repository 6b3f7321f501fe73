//! Aborting a connection from outside, through the kernel's `fusectl` filesystem.
//!
//! That ends every request with an error, whatever state the daemon is in.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags, major, minor, openat};

use super::loop_device::relay_device_of;
use super::syscalls::mount_detached;

/// Where `fusectl` is usually mounted. Users who cannot mount it find their own connections there.
const USUAL_MOUNT_POINT: &str = "/sys/fs/fuse/connections";
/// The kernel's own encoding of a device number has the minor number in this many low bits.
const MINOR_BITS: u32 = 20;

/// Opens the file that, when written to, aborts the connection of the mount with this device number.
/// The file stays tied to that connection even if the number is reused.
pub(crate) fn open_abort_file(device: u64) -> io::Result<File> {
    let root = mount_detached("fusectl", &[], &[])
        .or_else(|_| File::open(USUAL_MOUNT_POINT).map(OwnedFd::from))?;
    let name = format!("{}/abort", (major(device) << MINOR_BITS) | minor(device));
    let file = openat(root, &name, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty());
    file.map(File::from).map_err(|errno| {
        io::Error::other(format!(
            "cannot open {USUAL_MOUNT_POINT}/{name} ({errno}); run this as root, or have fusectl \
             mounted there"
        ))
    })
}

/// Opens the abort file of the `sync_relay` under the mount with this device number, if it has one.
pub(crate) fn open_relay_abort_file(device: u64) -> Option<File> {
    open_abort_file(relay_device_of(device)?).ok()
}

/// Aborts the connection of that relay. It fails only if the relay may still be running.
pub(crate) fn abort_relay(device: u64) -> io::Result<()> {
    let Some(relay) = relay_device_of(device) else { return Ok(()) };
    let exists =
        || Path::new(&format!("/sys/dev/block/{}:{}", major(relay), minor(relay))).exists();
    let aborted = open_abort_file(relay).and_then(|mut file| file.write_all(b"1"));
    aborted.or_else(|error| if exists() { Err(error) } else { Ok(()) })
}
