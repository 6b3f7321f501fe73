//! Makes the `umount` system call wait until the pool is flushed.
//!
//! Unmounting a `fuseblk` filesystem waits for the answer to `FUSE_DESTROY`, but fuser gives that
//! answer before it tells us. So the pool's loop device is backed by an empty file in a second
//! `fuseblk` filesystem, which is in no mount table and is served here. Each holds the only
//! reference to the next, so the one call takes them all down:
//!
//! ```text
//! the pool's mount --> its loop device --> the empty file --> this filesystem's FUSE_DESTROY
//! ```
//!
//! Where there is a `sync_relay`, the daemon holds the loop device too. The call then waits for the
//! write-back of the relay's page instead.
//!
//! If the daemon dies, both connections end with it and nothing waits.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, OnceLock};
use std::thread;

use parking_lot::{Condvar, Mutex};
use rustix::fs::{MemfdFlags, Mode, OFlags, memfd_create, openat};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::loop_device::{LoopDevice, Pair};
use super::sync_relay::{DEVICE_BYTES, SyncRelay};

/// What `losetup` shows as the backing file of both devices.
const FILE_NAME: &str = "twillfs";

/// Lets every unmount pass, except between [`close`](Self::close) and [`open`](Self::open).
#[derive(Default)]
pub(crate) struct Barrier {
    is_closed: Mutex<bool>,
    opened: Condvar,
    relay: OnceLock<SyncRelay>,
}

impl Barrier {
    /// A device whose last user, in letting go of it, has to pass this barrier.
    pub fn loop_device(self: &Arc<Self>, pair: Pair) -> io::Result<LoopDevice> {
        let nothing = memfd_create(FILE_NAME, MemfdFlags::CLOEXEC)?;
        let own_device = LoopDevice::over(nothing.as_fd(), pair.barrier)?;
        let connection = File::options().read(true).write(true).open("/dev/fuse")?;
        let context = mount::fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&context, "source", own_device.path())?;
        mount::fsconfig_set_string(&context, "fd", connection.as_raw_fd().to_string())?;
        for (key, value) in [("rootmode", "40000"), ("user_id", "0"), ("group_id", "0")] {
            mount::fsconfig_set_string(&context, key, value)?;
        }
        // No path leads here. This only lets whoever may list loop devices describe the file.
        mount::fsconfig_set_flag(&context, "allow_other")?;
        mount::fsconfig_create(&context)?;

        let barrier = Arc::clone(self);
        let size_bytes = if SyncRelay::is_needed() { DEVICE_BYTES } else { 0 };
        thread::Builder::new().name("barrier".into()).spawn(move || {
            if let Err(error) = barrier.serve(&connection, size_bytes) {
                log::warn!("umount will not wait for the flush: {error}");
            }
        })?;
        let root =
            mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        let file = openat(&root, FILE_NAME, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
        LoopDevice::over(file.as_fd(), pair.pool)
    }

    pub fn start_relay(&self, relay: SyncRelay) -> io::Result<()> {
        self.relay.get_or_init(|| relay).start()
    }

    /// But for the relay, this process must have let go of the device by now, or it might come to wait
    /// for itself.
    pub fn close(&self) {
        *self.is_closed.lock() = true;
    }

    pub fn open(&self) {
        *self.is_closed.lock() = false;
        self.opened.notify_all();
        self.relay.get().inspect(|relay| relay.stop());
    }

    fn pass(&self) {
        self.opened.wait_while(&mut self.is_closed.lock(), |is_closed| *is_closed);
    }

    fn serve(&self, mut connection: &File, size_bytes: u64) -> io::Result<()> {
        let mut request = [0; wire::REQUEST_BYTES];
        loop {
            match connection.read(&mut request) {
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            let errno = match (wire::operation(&request), self.relay.get()) {
                (wire::DESTROY, _) => {
                    self.pass();
                    // Closing the connection is answer enough.
                    return Ok(());
                }
                (wire::WRITE, Some(relay)) if relay.is_mounted()? => {
                    relay.commit(wire::transfer(&request).0)
                }
                (wire::WRITE, Some(_)) => {
                    self.pass();
                    0
                }
                _ => 0,
            };
            if let Some(reply) = wire::reply(&request, size_bytes, errno) {
                connection.write_all(&reply)?;
            }
        }
    }
}

/// As much of `<linux/fuse.h>` as it takes to serve one file of zeros.
mod wire {
    /// The kernel hands no request to a smaller buffer.
    pub const REQUEST_BYTES: usize = 8192;
    const REPLY_HEADER_BYTES: usize = 16;

    const LOOKUP: u32 = 1;
    const FORGET: u32 = 2;
    const GETATTR: u32 = 3;
    const OPEN: u32 = 14;
    const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    const INIT: u32 = 26;
    const INTERRUPT: u32 = 36;
    pub const DESTROY: u32 = 38;
    const BATCH_FORGET: u32 = 42;

    const FOPEN_NOFLUSH: u32 = 1 << 5;
    const FILE_INODE: u64 = 2;
    const FOREVER_SECONDS: u64 = u32::MAX as u64;

    /// A request starts with its length (4 bytes), its operation (4) and its number (8).
    pub fn operation(request: &[u8; REQUEST_BYTES]) -> u32 {
        u32::from_ne_bytes([request[4], request[5], request[6], request[7]])
    }

    /// The offset (8 bytes) and the length (4) of a read or a write, after the header (40) and a handle (8).
    pub fn transfer(request: &[u8; REQUEST_BYTES]) -> (u64, u32) {
        (
            u64::from_ne_bytes(request.as_chunks().0[6]),
            u32::from_ne_bytes(request.as_chunks().0[14]),
        )
    }

    /// A reply starts with its length (4 bytes), a negated errno (4) and the request's number (8).
    pub fn reply(request: &[u8; REQUEST_BYTES], size_bytes: u64, errno: i32) -> Option<Vec<u8>> {
        let with_attributes = |start: &[u64]| with_attributes(start, size_bytes);
        let (errno, body) = match operation(request) {
            FORGET | BATCH_FORGET | INTERRUPT => return None,
            _ if errno != 0 => (errno, Vec::new()),
            READ => (0, vec![0; transfer(request).1 as usize]),
            WRITE => (0, fields(&[], &[transfer(request).1, 0])),
            // Version 7.31, with no features.
            INIT => (0, fields(&[], &[7, 31, 0, 0, 0, 0])),
            LOOKUP => (0, with_attributes(&[FILE_INODE, 0, FOREVER_SECONDS, FOREVER_SECONDS])),
            GETATTR => (0, with_attributes(&[FOREVER_SECONDS])),
            OPEN => (0, fields(&[0], &[FOPEN_NOFLUSH, 0])),
            _ => (libc::ENOSYS, Vec::new()),
        };
        let header = [(REPLY_HEADER_BYTES + body.len()) as u32, (-errno).cast_unsigned()];
        Some([&fields(&[], &header), &request[8..16], &body].concat())
    }

    /// `fuse_entry_out` or `fuse_attr_out`: both end in two unused words and a `fuse_attr`.
    fn with_attributes(start: &[u64], size_bytes: u64) -> Vec<u8> {
        let (mode, links) = (libc::S_IFREG | 0o600, 1);
        let file =
            fields(&[FILE_INODE, size_bytes, 0, 0, 0, 0], &[0, 0, 0, mode, links, 0, 0, 0, 0, 0]);
        [fields(start, &[0, 0]), file].concat()
    }

    fn fields(long: &[u64], short: &[u32]) -> Vec<u8> {
        let long = long.iter().flat_map(|field| field.to_ne_bytes());
        long.chain(short.iter().flat_map(|field| field.to_ne_bytes())).collect()
    }
}
