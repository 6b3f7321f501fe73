//! Serves a [`Filesystem`] to the kernel. No other module sees a fuser type.
//!
//! Invariants:
//! - Every change comes through the kernel, so the kernel's caches never go stale. The one exception
//!   is a provisional filesystem (`requests/current_filesystem.rs`).
//! - No serving thread waits for the kernel, or for a commit that a request asked for. Changes, which
//!   may wait for the disks, occupy only as many serving threads as their lanes allow.
//! - Every request is answered, with `EIO` if its handler panics. The panic also ends that thread, so
//!   whoever runs a [`Session`] has to end the mount from a panic hook.

mod cache;
mod mount;
mod requests;
mod thread_status;
mod tuning;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use fuser::{Config, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::fs::{Filesystem, MAX_FILE_BYTES};
pub(crate) use mount::abort::{abort_relay, open_abort_file, open_relay_abort_file};
pub(crate) use mount::options::Options;
use mount::root::{BlockDevice, RootMount, UnmountGuard};
use requests::handlers::Handlers;
pub(crate) use requests::public_status::read_report;
use requests::server::Server;

/// A mounted filesystem. Dropping it unmounts.
pub(crate) struct Session {
    session: fuser::Session<Handlers>,
    server: Arc<Server>,
    guard: Option<UnmountGuard>,
}

/// The daemon's handle on a mount while the [`Session`] runs.
pub(crate) struct Connection {
    device: OwnedFd,
    server: Arc<Server>,
    block_device: Option<BlockDevice>,
    /// Whether this process made the mount itself, and so can switch it to read-only and back.
    pub is_root_mount: bool,
}

/// Mounts `filesystem`. Its users wait until the session [runs](Session::run).
pub(crate) fn mount(
    filesystem: Arc<Filesystem>,
    mount_point: &Path,
    options: &Options,
) -> io::Result<(Session, Connection)> {
    // Once we are mounted, resolving the path could wait for a request that nobody serves yet.
    let mount_point = mount_point.canonicalize()?;
    let server = Arc::new(Server::new(filesystem, options));
    let handlers = Handlers(Arc::clone(&server));
    let mut config = Config::default();
    config.n_threads = Some(tuning::THREADS);
    let (session, guard, block_device) = match RootMount::new(&mount_point, options, &server)? {
        Some(RootMount { connection, guard, block_device }) => {
            // The kernel keeps other users out. Their `sync` is let through, and must be served.
            let session = fuser::Session::from_fd(handlers, connection, SessionACL::All, config)?;
            (session, Some(guard), block_device)
        }
        None => {
            config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
            config.mount_options = options.for_fusermount();
            (fuser::Session::new(handlers, &mount_point, &config)?, None, None)
        }
    };
    server.cache.connect(session.notifier());
    server.bursts.connect(session.as_fd().try_clone_to_owned()?);
    let device_number = block_device.as_ref().map(|device| device.number);
    if let Err(error) = tuning::raise_read_ahead(&mount_point, device_number) {
        log::debug!("read-ahead stays at the kernel's default: {error}");
    }
    let (device, is_root_mount) = (session.as_fd().try_clone_to_owned()?, guard.is_some());
    let connection = Connection { device, server: server.clone(), block_device, is_root_mount };
    Ok((Session { session, server, guard }, connection))
}

impl Session {
    /// Serves requests until the filesystem is unmounted and no longer in use. It syncs nothing.
    ///
    /// At the end it calls `on_unmount`, and then waits for [`Connection::let_unmount_return`].
    pub fn run(self, on_unmount: impl Fn() + Send + Sync + 'static) -> io::Result<()> {
        if let Some(guard) = self.guard {
            guard.disarm();
        }
        self.server.unmount_gate.on_unmount.get_or_init(|| Box::new(on_unmount));
        let outcome = self.session.run();
        // A session that fails may never have called `destroy`.
        self.server.unmount_gate.begin_unmount();
        outcome
    }
}

impl Connection {
    /// False once the filesystem has been unmounted everywhere, or its connection has been aborted.
    pub fn is_alive(&self) -> io::Result<bool> {
        let mut polled = [PollFd::new(&self.device, PollFlags::empty())];
        rustix::io::retry_on_intr(|| poll(&mut polled, Some(&Timespec::default())))?;
        Ok(!polled[0].revents().contains(PollFlags::ERR))
    }

    /// Waits for the pages of mapped files that the kernel has begun to write back.
    pub fn await_write_backs(&self) {
        self.server.mapped.await_write_backs();
    }

    /// Sets the function that writes what [`read_report`] returns. It runs on a serving thread.
    pub fn offer_report(&self, generate: impl Fn() -> io::Result<Vec<u8>> + Send + Sync + 'static) {
        self.server.reports.generator.get_or_init(|| Box::new(generate));
    }

    /// Whether a lookup in `directory` arrives at this mount. A serving thread must not call this.
    pub fn is_reached_through(&self, directory: &Path) -> bool {
        self.server.probes.is_reached_through(directory)
    }

    /// Refuses all further opens, reads and writes, runs `unmount`, and then has the kernel write
    /// back every page that programs have dirtied through `mmap`.
    pub fn shut_down(&self, unmount: impl FnOnce()) -> io::Result<()> {
        self.server.shutdown.has_begun.store(true, SeqCst);
        unmount();
        let evicted = self.server.mapped.evict_all();
        if let Some(errno) = self.server.shutdown.first_loss.get() {
            return Err(io::Error::from_raw_os_error(errno.code()));
        }
        // A filesystem that is gone has written everything back.
        if self.is_alive()? { evicted } else { Ok(()) }
    }

    /// Makes the mount serve the filesystem that `reopen` returns. Requests wait meanwhile.
    pub fn replace_filesystem<E>(
        &self,
        reopen: impl FnOnce() -> Result<Arc<Filesystem>, E>,
    ) -> Result<(), E> {
        let Server { filesystem, mapped, open_files, cache, .. } = &*self.server;
        filesystem
            .replace(|| reopen().inspect(|new| new.attach_page_cache(Box::new(mapped.clone()))))?;
        let files = open_files.being_read();
        cache.in_background(move |evictor| {
            files.into_iter().for_each(|id| evictor.evict_pages(id, 0..MAX_FILE_BYTES));
        });
        Ok(())
    }

    /// Until this is called, the `umount` that ends a `fuseblk` mount does not return.
    pub fn let_unmount_return(&self) {
        self.server.unmount_gate.open();
        self.block_device.iter().for_each(BlockDevice::release);
    }

    /// Removes the loop devices of a mount that has ended.
    pub fn remove_devices(&self) -> io::Result<()> {
        self.block_device.iter().try_for_each(BlockDevice::remove)
    }
}
