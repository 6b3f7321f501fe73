//! What is asked of the kernel, mostly to save round trips.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use fuser::{FopenFlags, InitFlags, KernelConfig, Version};
use rustix::fs::{AtFlags, CWD, StatxFlags, major, minor, statx};

/// The threads that serve requests.
pub(super) const THREADS: usize = 16;
/// Read-ahead and write-back may occupy this many of the threads.
const BACKGROUND_REQUESTS: u16 = 12;
const REQUEST_BYTES: usize = 1 << 20;
const READ_AHEAD_KIB: u32 = 4096;

/// How long the kernel may keep names, absent names and attributes.
pub(super) const CACHE_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);
/// Cached pages outlive a close, and a close needs no request. No descriptor bypasses the page
/// cache: another descriptor could refill a page before the direct write lands, and then read
/// zeros, or undo the write through a mapping.
pub(super) const OPEN_FLAGS: FopenFlags =
    FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

/// The writeback cache is left out, because with it a full pool could not fail `write` itself.
/// Locks are left out, so that the kernel handles them as it does for a local filesystem.
/// Asynchronous direct I/O is left out, because after such a write the kernel neither syncs for
/// `O_DSYNC`, nor drops the pages that a reader cached meanwhile. Atomic `O_TRUNC` is left out,
/// because it truncates before the kernel's last checks, and so also in an `open` that fails.
const CAPABILITIES: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS);

pub(super) fn negotiate(config: &mut KernelConfig) -> io::Result<()> {
    let refused = |what| io::Error::other(format!("the kernel refused {what}"));
    config
        .add_capabilities(CAPABILITIES & config.capabilities())
        .map_err(|_| refused("a feature"))?;
    config.set_max_write(REQUEST_BYTES as u32).map_err(|_| refused("the request size"))?;
    config.set_max_background(BACKGROUND_REQUESTS).map_err(|_| refused("the queue length"))?;
    config
        .set_congestion_threshold(BACKGROUND_REQUESTS)
        .map_err(|_| refused("the queue length"))?;
    Ok(())
}

/// Whether the kernel checks who may set a file's flags. Older ones pass the ioctl on unchecked.
pub(super) fn checks_set_flags(config: &KernelConfig) -> bool {
    config.kernel_abi() >= Version(7, 34)
}

/// Whether the kernel writes back a copy of a dirty page, as it did before Linux 6.16.
pub(super) fn copies_pages_to_write_back(config: &KernelConfig) -> bool {
    config.kernel_abi() < Version(7, 44)
}

/// The FUSE handshake can only lower read-ahead from 128 KiB. Root can raise it afterwards.
/// A `fuseblk` mount has a `block_device`, and goes by that.
pub(super) fn raise_read_ahead(mount_point: &Path, block_device: Option<u64>) -> io::Result<()> {
    let name = match block_device {
        Some(device) => format!("{}:{}-fuseblk", major(device), minor(device)),
        None => {
            // The device number is known without a request, which nobody would serve yet.
            let mount = statx(CWD, mount_point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
            format!("{}:{}", mount.stx_dev_major, mount.stx_dev_minor)
        }
    };
    fs::write(format!("/sys/class/bdi/{name}/read_ahead_kb"), READ_AHEAD_KIB.to_string())
}
