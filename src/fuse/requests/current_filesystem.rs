//! The filesystem that a mount serves.
//!
//! A pool that was mounted with too few backends is *provisional*: late backends may bring newer
//! contents, and a new filesystem then replaces the old one under the mount. The kernel caches
//! nothing of a provisional pool. A remount also replaces the filesystem, but with the same
//! contents.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{RecursiveRwLock, RecursiveRwLockReadGuard, RwLock};

use crate::fs::Filesystem;
use crate::fuse::tuning::CACHE_LIFETIME;

/// How long a new request yields to a replacement. The wait is limited because an earlier request,
/// which delays the replacement, may be waiting for the new one.
const YIELD_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct CurrentFilesystem {
    /// Shared for the length of a request, and exclusive while it is replaced.
    filesystem: RecursiveRwLock<Arc<Filesystem>>,
    /// Exclusive while a replacement waits, which overlapping requests would otherwise starve.
    turnstile: RwLock<()>,
    is_provisional: AtomicBool,
}

impl CurrentFilesystem {
    pub fn new(filesystem: Arc<Filesystem>, is_provisional: bool) -> Self {
        filesystem.await_forgets();
        let (filesystem, turnstile) = (RecursiveRwLock::new(filesystem), RwLock::default());
        Self { filesystem, turnstile, is_provisional: is_provisional.into() }
    }

    /// A request calls this once and passes the result down, since each call may yield.
    pub fn get(&self) -> RecursiveRwLockReadGuard<'_, Arc<Filesystem>> {
        if self.turnstile.is_locked_exclusive() {
            drop(self.turnstile.try_read_for(YIELD_TIMEOUT));
        }
        self.filesystem.read()
    }

    pub fn is_provisional(&self) -> bool {
        self.is_provisional.load(SeqCst)
    }

    /// How long the kernel may cache a reply. Call this before looking the reply up.
    pub fn cache_lifetime(&self, changes_without_kernel: bool) -> Duration {
        if changes_without_kernel || self.is_provisional() {
            Duration::ZERO
        } else {
            CACHE_LIFETIME
        }
    }

    /// Blocks requests while `reopen` runs, and then serves the filesystem that it returns.
    pub fn replace<E>(&self, reopen: impl FnOnce() -> Result<Arc<Filesystem>, E>) -> Result<(), E> {
        let _turnstile = self.turnstile.write();
        let mut filesystem = self.filesystem.write();
        let successor = reopen()?;
        successor.take_over_holds(&filesystem);
        self.is_provisional.store(successor.store().pool().is_read_only(), SeqCst);
        *filesystem = successor;
        Ok(())
    }
}
