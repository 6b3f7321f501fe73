//! Serves a [`Filesystem`] to the kernel. No other module sees a fuser type.
//!
//! Invariants:
//! - Every change comes through the kernel, so what it caches stays right for as long as it likes.
//!   The one exception is a provisional `tree`.
//! - No serving thread waits for the kernel or for a commit that a request asked for, and changes,
//!   which may wait for the disks, occupy only as many serving threads as their `lane`s allow.
//! - Every request is answered, one whose handler panics with `EIO`. The panic also ends that
//!   thread, so whoever runs a [`Session`] has to end the mount from a panic hook.

mod cache;
mod liveness;
mod mount;
mod requests;
mod tuning;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, Notifier, SessionACL};

use crate::fs::{Filesystem, MAX_FILE_BYTES};
use cache::shutdown::Ending;
pub(crate) use mount::abort::{abort_barrier, abort_connection, barrier_of, open_abort_file};
use mount::barrier::Barrier;
use mount::loop_device::{self, Pair};
pub(crate) use mount::options::Options;
use mount::root::{Guard, RootMount};
use mount::sync_relay::SyncRelay;
use requests::handlers::Handlers;
pub(crate) use requests::report::read_report;
use requests::server::Server;

/// A mounted filesystem. Dropping it unmounts.
pub(crate) struct Session {
    session: fuser::Session<Handlers>,
    guard: Option<Guard>,
}

/// What the daemon keeps of a mount while the [`Session`] runs.
pub(crate) struct Connection {
    device: OwnedFd,
    barrier: Arc<Barrier>,
    kernel: Notifier,
    server: Arc<Server>,
    is_root_mount: bool,
    block_device: Option<u64>,
}

/// Mounts `filesystem`. Its users wait until the session [runs](Session::run).
pub(crate) fn mount(
    filesystem: Arc<Filesystem>,
    mount_point: &Path,
    options: &Options,
) -> io::Result<(Session, Connection)> {
    // Once we are mounted, resolving the path could wait for a request that nobody serves yet.
    let mount_point = mount_point.canonicalize()?;
    let (notifier, barrier) = (Arc::default(), Arc::default());
    let pool_id = filesystem.store().pool().id().0;
    let server = Arc::new(Server::new(filesystem, options, Arc::clone(&notifier)));
    let handlers = Handlers(Arc::clone(&server));
    let mut config = Config::default();
    config.n_threads = Some(tuning::THREADS);
    let root_mount = RootMount::new(&mount_point, options, &barrier, pool_id)?;
    let (session, guard, block_device) = match root_mount {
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
    notifier.get_or_init(|| session.notifier());
    let (block_device, relayed_device) = block_device.map(|it| (it.number, it.file)).unzip();
    if let Err(error) = tuning::raise_read_ahead(&mount_point, block_device) {
        log::debug!("read-ahead stays at the kernel's default: {error}");
    }
    let device = session.as_fd().try_clone_to_owned()?;
    if let Some(file) = relayed_device.flatten() {
        barrier.start_relay(SyncRelay::new(file, device.try_clone()?, Arc::clone(&server)))?;
    }
    let (kernel, is_root_mount) = (session.notifier(), guard.is_some());
    let connection = Connection { device, barrier, kernel, server, is_root_mount, block_device };
    Ok((Session { session, guard }, connection))
}

impl Session {
    /// Serves requests until the kernel ends the connection, as it does once the filesystem is
    /// unmounted and no longer in use. It syncs nothing.
    pub fn run(self) -> io::Result<()> {
        if let Some(guard) = self.guard {
            guard.keep();
        }
        self.session.run()
    }
}

impl Connection {
    /// Whether the filesystem still exists, in any mount namespace or in none.
    pub fn is_alive(&self) -> io::Result<bool> {
        liveness::is_connected(&self.device)
    }

    /// Waits for the pages of mapped files that the kernel has begun to write back.
    pub fn await_write_backs(&self) {
        self.server.mapped.await_write_backs();
    }

    /// Has `author` write what [`read_report`] returns. It runs on a serving thread.
    pub fn offer_report(&self, author: impl Fn() -> io::Result<Vec<u8>> + Send + Sync + 'static) {
        self.server.reports.author.get_or_init(|| Box::new(author));
    }

    /// Whether a lookup in `directory` arrives at this mount. A serving thread must not call this.
    pub fn is_reached_through(&self, directory: &Path) -> bool {
        self.server.probes.is_reached_through(directory)
    }

    /// Runs `unmount`, and then takes in all that programs have stored in mapped files, however
    /// they reached them. From the start, no file can be opened, read or written any more.
    pub fn keeping_stores(&self, unmount: impl FnOnce()) -> io::Result<()> {
        self.server.ending.begin();
        unmount();
        let evicted = Ending::evict_mapped_files(&self.server.open_files, &self.kernel);
        self.await_write_backs();
        self.server.ending.outcome()?;
        // A filesystem that is gone has written everything back.
        if self.is_alive()? { evicted } else { Ok(()) }
    }

    /// Has the mount serve what `reopen` returns. Requests wait meanwhile.
    pub fn replace_filesystem<E>(
        &self,
        reopen: impl FnOnce() -> Result<Arc<Filesystem>, E>,
    ) -> Result<(), E> {
        let Server { tree, mapped, open_files, cache, .. } = &*self.server;
        tree.replace(|| reopen().inspect(|new| new.attach_page_cache(Box::new(mapped.clone()))))?;
        let files = open_files.being_read();
        cache.in_background(move |evictor| {
            files.into_iter().for_each(|id| evictor.evict_pages(id, 0..MAX_FILE_BYTES));
        });
        Ok(())
    }

    /// Whether this process made the mount itself, and so can change whether the kernel lets it write.
    pub fn is_root_mount(&self) -> bool {
        self.is_root_mount
    }

    /// Until this is called, the `umount` that ends a `fuseblk` mount does not return.
    pub fn let_unmount_return(&self) {
        self.barrier.open();
    }

    /// Removes the loop devices of a mount that has ended.
    pub fn remove_devices(&self) -> io::Result<()> {
        self.block_device.and_then(Pair::of_mount).map_or(Ok(()), loop_device::remove_detached)
    }
}
