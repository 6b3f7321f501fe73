//! The mount that root makes, with no helper.
//!
//! The kernel passes `sync` and `syncfs` on, and waits in `umount`, only for the type `fuseblk`.
//! That needs a block device, though nothing is ever read from it.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::mount::{UnmountFlags, mount, unmount};
use rustix::process::{getgid, getuid};

use super::barrier::Barrier;
use super::loop_device::{LoopDevice, Pair};
use super::source_name::with_alias;
use super::sync_relay::SyncRelay;
use crate::backend::{Host, LocalHost};
use crate::fuse::Options;

/// What a plain FUSE mount has. The default is 512.
const BLOCK_SIZE: &str = "blksize=4096";

/// Takes a mount down again when dropped, unless it was [kept](Self::keep).
pub(crate) struct Guard {
    mount_point: Option<PathBuf>,
    barrier: Arc<Barrier>,
}

impl Guard {
    pub fn keep(mut self) {
        self.mount_point = None;
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let Some(mount_point) = &self.mount_point else { return };
        self.barrier.open();
        // Forcing ends the connection, on which nobody would answer.
        if let Err(error) = unmount(mount_point, UnmountFlags::FORCE | UnmountFlags::DETACH) {
            log::error!("cannot unmount {}: {error}", mount_point.display());
        }
    }
}

/// A mount whose handshake is still to be answered.
pub(crate) struct RootMount {
    pub connection: OwnedFd,
    pub guard: Guard,
    pub block_device: Option<BlockDevice>,
}

pub(crate) struct BlockDevice {
    pub number: u64,
    /// It stays open only if a [`SyncRelay`] needs it.
    pub file: Option<File>,
}

impl RootMount {
    /// Returns `None` if this process may not mount.
    pub fn new(
        mount_point: &Path,
        options: &Options,
        barrier: &Arc<Barrier>,
        pool_id: u64,
    ) -> io::Result<Option<Self>> {
        let mounted = |connection, block_device| {
            let guard = Guard { mount_point: Some(mount_point.into()), barrier: barrier.clone() };
            Some(Self { connection, guard, block_device })
        };
        let mut obstacle = None;
        if options.syncfs && getuid().is_root() {
            let device = claim_device(barrier, pool_id);
            match device.and_then(|device| mount_on(device, mount_point, options)) {
                Ok((connection, device)) => {
                    barrier.close();
                    return Ok(mounted(connection, Some(device)));
                }
                Err(error) => obstacle = Some(error),
            }
        }
        let connection = open_connection()?;
        match mount_with(&connection, "fuse", Path::new(&options.source), mount_point, options) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Ok(None),
            outcome => outcome?,
        }
        if let Some(error) = obstacle {
            log::warn!(
                "sync and umount will not wait for this pool, which needs loop devices for that: \
                 {error}. Run `modprobe loop` and mount again, or accept it with `-o nosyncfs`"
            );
        }
        Ok(mounted(connection, None))
    }
}

/// A copy of the pool, or a dead mount that is still in use, may have the pool's own number. A random
/// one then gives NFS clients stale handles, and never another pool's files.
fn claim_device(barrier: &Arc<Barrier>, pool_id: u64) -> io::Result<LoopDevice> {
    match barrier.loop_device(Pair::for_key(pool_id)?) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            log::warn!("the mount gets a new device number, since {error}");
            barrier.loop_device(Pair::for_key(LocalHost.random())?)
        }
        claimed => claimed,
    }
}

/// Returns the connection and the device.
fn mount_on(
    device: LoopDevice,
    mount_point: &Path,
    options: &Options,
) -> io::Result<(OwnedFd, BlockDevice)> {
    let (number, connection) = (device.number()?, open_connection()?);
    let mount =
        |source: &Path, target: &Path| mount_with(&connection, "fuseblk", source, target, options);
    with_alias(&options.source, number, mount_point, mount).or_else(|error| {
        log::debug!("the mount table will show {}: {error}", device.path().display());
        mount(device.path(), mount_point)
    })?;
    Ok((connection, BlockDevice { number, file: SyncRelay::is_needed().then_some(device.file) }))
}

fn open_connection() -> io::Result<OwnedFd> {
    Ok(File::options().read(true).write(true).open("/dev/fuse")?.into())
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
    for word in options.words().chain((kind == "fuseblk").then_some(BLOCK_SIZE)) {
        text.extend([",", word]);
    }
    Ok(mount(source, target, kind, options.flags(), CString::new(text)?.as_c_str())?)
}
