//! The daemon: how it starts and stops, and how it works with `mount`, `sync` and signals.

mod boot;
mod bursts;
mod control_socket;
mod hangs;
mod lifecycle;
mod mount_helpers;
mod remount;
mod sync;
mod system;
mod termination;

use crate::harness::*;

/// Links the program under the names by which `mount(8)` and `umount(8)` call it.
fn link_helpers(pool: &Pool) {
    for name in ["mount.twillfs", "umount.fuse.twillfs", "umount.fuseblk.twillfs"] {
        std::os::unix::fs::symlink(TWILLFS, pool.path(name)).unwrap();
    }
}
