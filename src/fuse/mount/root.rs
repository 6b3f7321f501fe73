//! Mounting as root, without fusermount3.
//!
//! The kernel forwards `sync` and `syncfs`, and makes `umount` wait, only for the type `fuseblk`.
//! That type needs a block device, though nothing is ever read from it.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::mount::{UnmountFlags, mount, unmount};
use rustix::process::{getgid, getuid};

use super::loop_device::{self, LoopDevice};
use super::options::Options;
use super::source_name::with_source_name;
use super::sync_relay::SyncRelay;
use super::syscalls::open_connection;
use crate::backend::{Host, LocalHost};
use crate::fuse::requests::server::Server;

/// The block size of a plain FUSE mount. For `fuseblk` the default is 512.
const BLOCK_SIZE: &str = "blksize=4096";

/// Unmounts when dropped, unless it was [disarmed](Self::disarm).
pub(crate) struct UnmountGuard(Option<PathBuf>);

impl UnmountGuard {
    pub fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for UnmountGuard {
    fn drop(&mut self) {
        let Some(mount_point) = &self.0 else { return };
        // Forcing aborts the connection, which nobody serves.
        if let Err(error) = unmount(mount_point, UnmountFlags::FORCE | UnmountFlags::DETACH) {
            log::error!("cannot unmount {}: {error}", mount_point.display());
        }
    }
}

/// A mount whose `FUSE_INIT` has not been answered yet.
pub(crate) struct RootMount {
    pub connection: OwnedFd,
    pub guard: UnmountGuard,
    pub block_device: Option<BlockDevice>,
}

/// The loop device of a `fuseblk` mount.
pub(crate) struct BlockDevice {
    pub number: u64,
    index: u32,
    relay: Option<SyncRelay>,
}

impl BlockDevice {
    /// Lets the kernel detach the device as soon as the mount ends.
    pub fn release(&self) {
        self.relay.iter().for_each(SyncRelay::stop);
    }

    /// Removes the device after the mount has ended.
    pub fn remove(&self) -> io::Result<()> {
        loop_device::remove_detached(if self.relay.is_some() { self.index + 1 } else { self.index })
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        self.release();
    }
}

impl RootMount {
    /// Returns `None` if this process may not mount.
    pub fn new(
        mount_point: &Path,
        options: &Options,
        server: &Arc<Server>,
    ) -> io::Result<Option<Self>> {
        let wants_device = options.syncfs && getuid().is_root();
        let on_device = wants_device.then(|| Self::on_loop_device(mount_point, options, server));
        let obstacle = match on_device.transpose() {
            Ok(Some(mounted)) => return Ok(Some(mounted)),
            outcome => outcome.err(),
        };
        let connection = open_connection()?;
        match mount_with(&connection, "fuse", Path::new(&options.source), mount_point, options) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Ok(None),
            outcome => outcome?,
        }
        if let Some(error) = obstacle {
            log::warn!(
                "sync and umount will not wait for this pool, which needs a loop device for that: \
                 {error}. Run `modprobe loop` and mount again, or accept it with `-o nosyncfs`"
            );
        }
        let guard = UnmountGuard(Some(mount_point.into()));
        Ok(Some(Self { connection, guard, block_device: None }))
    }

    fn on_loop_device(
        mount_point: &Path,
        options: &Options,
        server: &Arc<Server>,
    ) -> io::Result<Self> {
        let relay = SyncRelay::if_needed(server);
        let pool_id = server.filesystem.get().store().pool().id().0;
        // A copy of the pool, or a dead mount that is still in use, may hold the pool's own number.
        // A random number then gives NFS clients stale handles, and never another pool's files.
        let device = match claim_device(pool_id, relay.as_ref()) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                log::warn!("the mount gets a new device number, since {error}");
                claim_device(LocalHost.random(), relay.as_ref())?
            }
            claimed => claimed?,
        };
        let (number, connection) = (device.file.metadata()?.rdev(), open_connection()?);
        let mount = |source: &Path, target: &Path| {
            mount_with(&connection, "fuseblk", source, target, options)
        };
        with_source_name(&options.source, number, mount_point, mount).or_else(|error| {
            log::debug!("the mount table will show the loop device: {error}");
            mount(&loop_device::path_of(device.index), mount_point)
        })?;
        let guard = UnmountGuard(Some(mount_point.into()));
        let block_device = BlockDevice { number, index: device.index, relay };
        if let Some(relay) = &block_device.relay {
            relay.start(device.file)?;
        }
        Ok(Self { connection, guard, block_device: Some(block_device) })
    }
}

fn claim_device(key: u64, relay: Option<&SyncRelay>) -> io::Result<LoopDevice> {
    let index = loop_device::index_for_key(key)?;
    match relay {
        Some(relay) => LoopDevice::over(relay.open_backing_file(index + 1)?.as_fd(), index),
        None => LoopDevice::empty(index),
    }
}

fn mount_with(
    connection: &OwnedFd,
    kind: &str,
    source: &Path,
    target: &Path,
    options: &Options,
) -> io::Result<()> {
    let (fd, uid, gid) = (connection.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let mut text = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid}");
    for option in options.data_options().chain((kind == "fuseblk").then_some(BLOCK_SIZE)) {
        text.extend([",", option]);
    }
    Ok(mount(source, target, kind, options.flags, CString::new(text)?.as_c_str())?)
}
