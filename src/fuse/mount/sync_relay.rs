//! Makes `sync` and `syncfs` reach the pool on kernels before Linux 6.18, which do not pass them on.
//!
//! Both calls write back the dirty pages of a filesystem's block device, and wait for that. So one page
//! of the pool's loop device is always kept dirty. Its write-back arrives at the `barrier`, which
//! answers once the pool has committed. The kernel also writes the page back every half minute or so,
//! which costs an idle pool nothing.
//!
//! Two pages take turns. The other is dirtied before the commit begins, so a `sync` either finds it, or
//! began before that commit. Dirtying the same page could wait for its own write-back.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::fuse::liveness::is_connected;
use crate::fuse::requests::server::Server;

/// The distance between the two pages, which is the largest size of a page.
const SPACING_BYTES: u64 = 64 << 10;
pub(crate) const DEVICE_BYTES: u64 = 2 * SPACING_BYTES;
const FIRST_KERNEL_WITH_SYNC: (u32, u32) = (6, 18);

pub(crate) struct SyncRelay {
    /// It stays open, because `sync` keeps a device from being opened or closed while it waits.
    device: Mutex<Option<File>>,
    connection: OwnedFd,
    server: Arc<Server>,
}

impl SyncRelay {
    /// Whether this kernel is not known to pass `sync` on.
    pub fn is_needed() -> bool {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        parse_version(&release).is_none_or(|version| version < FIRST_KERNEL_WITH_SYNC)
    }

    pub fn new(device: File, connection: OwnedFd, server: Arc<Server>) -> Self {
        Self { device: Some(device).into(), connection, server }
    }

    pub fn start(&self) -> io::Result<()> {
        self.dirty_page(0)
    }

    pub fn is_mounted(&self) -> io::Result<bool> {
        is_connected(&self.connection)
    }

    /// Serves the write-back of the page at `offset`, and returns the error number to answer with.
    pub fn commit(&self, offset: u64) -> i32 {
        if let Err(error) = self.dirty_page(if offset < SPACING_BYTES { SPACING_BYTES } else { 0 })
        {
            log::error!("sync and umount no longer wait for this pool: {error}");
        }
        self.server.mapped.await_write_backs();
        self.server.serve(|fs| fs.sync()).map_or_else(|errno| errno.code(), |()| 0)
    }

    /// Lets go of the device. The thread that serves the barrier must not call this.
    pub fn stop(&self) {
        let device = self.device.lock().take();
        // Closing may wait for a write-back, which needs the lock.
        drop(device);
    }

    fn dirty_page(&self, offset: u64) -> io::Result<()> {
        self.device.lock().as_ref().map_or(Ok(()), |device| device.write_all_at(&[0; 4096], offset))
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
