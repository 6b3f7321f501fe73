//! Makes `sync` and `syncfs` reach the pool before Linux 6.18. Newer kernels forward them to FUSE.
//!
//! Both calls write back the dirty pages of a filesystem's block device, and wait for the result.
//! So the relay always keeps one page of the pool's loop device dirty, and backs that device with a
//! file in a hidden FUSE filesystem. A write to that file is answered once the pool has committed.
//! The kernel also writes the page back about every 30 seconds, which costs an idle pool nothing.
//!
//! Two pages alternate. The second is dirtied before the commit begins, so a `sync` either finds it
//! dirty, or began before that commit. Dirtying the same page could wait for its own write-back.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{io, thread};

use fuser::{Config, FileAttr, FileHandle, Generation, INodeNo, LockOwner, OpenFlags, Request};
use fuser::{ReplyAttr, ReplyData, ReplyEntry, ReplyWrite, Session, SessionACL, WriteFlags};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, openat};

use super::loop_device::{BACKING_FILE_NAME, LoopDevice, path_of};
use super::syscalls::{mount_detached, open_connection};
use crate::fuse::requests::convert::ABSENT;
use crate::fuse::requests::replies::written;
use crate::fuse::requests::server::Server;
use crate::fuse::tuning::CACHE_LIFETIME;

/// The distance between the two pages, which is the largest page size.
const SPACING_BYTES: u64 = 64 << 10;
const BACKING_FILE: FileAttr =
    FileAttr { ino: INodeNo(2), size: 2 * SPACING_BYTES, perm: 0o600, nlink: 1, ..ABSENT };
const FIRST_KERNEL_WITH_SYNC: (u32, u32) = (6, 18);

#[derive(Clone)]
pub(super) struct SyncRelay {
    /// The pool's loop device. It stays open, because a waiting `sync` blocks opening and closing it.
    device: Arc<Mutex<Option<File>>>,
    server: Arc<Server>,
}

impl SyncRelay {
    /// Returns `None` if this kernel is known to forward `sync`.
    pub fn if_needed(server: &Arc<Server>) -> Option<Self> {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let is_needed = parse_version(&release).is_none_or(|found| found < FIRST_KERNEL_WITH_SYNC);
        is_needed.then(|| Self { device: Arc::default(), server: Arc::clone(server) })
    }

    /// Mounts the hidden filesystem and opens its file. The filesystem ends when the file is closed.
    ///
    /// It has a loop device of its own, so that other processes can derive its device number and
    /// abort its connection.
    pub fn open_backing_file(&self, loop_index: u32) -> io::Result<OwnedFd> {
        let (device, connection) = (LoopDevice::empty(loop_index)?, open_connection()?);
        let (source, fd) = (path_of(device.index), connection.as_raw_fd().to_string());
        let values = [("source", &*source.to_string_lossy()), ("fd", &fd), ("rootmode", "40000")];
        let values = [&values[..], &[("user_id", "0"), ("group_id", "0")]].concat();
        // No path leads here. `allow_other` only lets any user's `losetup` describe the file.
        let root = mount_detached("fuseblk", &values, &["allow_other"])?;
        let session =
            Session::from_fd(self.clone(), connection, SessionACL::All, Config::default())?;
        thread::Builder::new().name("sync-relay".into()).spawn(move || {
            if let Err(error) = session.run() {
                log::warn!("sync no longer waits for this pool: {error}");
            }
        })?;
        Ok(openat(root, BACKING_FILE_NAME, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?)
    }

    /// Call this once the pool is mounted on `device`.
    pub fn start(&self, device: File) -> io::Result<()> {
        *self.device.lock() = Some(device);
        self.dirty_page(0)
    }

    /// Closes the device. The thread that serves the hidden filesystem must not call this.
    pub fn stop(&self) {
        let device = self.device.lock().take();
        // Closing may wait for a write-back, which needs the lock.
        drop(device);
    }

    fn dirty_page(&self, offset: u64) -> io::Result<()> {
        self.device.lock().as_ref().map_or(Ok(()), |device| device.write_all_at(&[0; 4096], offset))
    }
}

impl fuser::Filesystem for SyncRelay {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&CACHE_LIFETIME, &BACKING_FILE, Generation(0));
    }

    fn getattr(&self, _: &Request, _: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&CACHE_LIFETIME, &BACKING_FILE);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(&vec![0; len as usize]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // Closing the pool commits it.
        if self.server.unmount_gate.wait_if_unmounting() {
            return reply.written(bytes.len() as u32);
        }
        let other_page = if offset < SPACING_BYTES { SPACING_BYTES } else { 0 };
        if let Err(error) = self.dirty_page(other_page) {
            log::error!("sync no longer waits for this pool: {error}");
        }
        self.server.mapped.await_write_backs();
        written(reply, self.server.serve(|fs| fs.sync()).map(|()| bytes.len() as u64));
    }
}

fn parse_version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_releases_of_distributions_are_understood() {
        assert_eq!(parse_version("6.1.0-50-amd64\n"), Some((6, 1)));
        assert_eq!(parse_version("6.18-rc1"), Some((6, 18)));
        assert_eq!(parse_version(""), None);
    }
}
