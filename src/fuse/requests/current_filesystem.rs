//! The filesystem that a mount serves.
//!
//! A pool that came up with too few backends is *provisional*: the others may bring a newer tree,
//! which then takes its place under the mount. Until it can write, the kernel keeps nothing of it. A
//! remount replaces the filesystem too, with one that has the same tree.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{RecursiveRwLock, RecursiveRwLockReadGuard, RwLock};

use crate::fs::Filesystem;
use crate::fuse::tuning::CACHE_LIFETIME;

/// How long a new request gives way to a replacement. An earlier request may be waiting for it.
const YIELD_PATIENCE: Duration = Duration::from_secs(1);

thread_local! {
    /// How many times this thread holds the tree.
    static HOLDS: Cell<usize> = const { Cell::new(0) };
}

pub(crate) struct Tree {
    /// Shared for the length of a request, and exclusive while it is replaced.
    filesystem: RecursiveRwLock<Arc<Filesystem>>,
    /// Exclusive while a replacement waits, which overlapping requests would otherwise starve.
    turnstile: RwLock<()>,
    is_provisional: AtomicBool,
}

pub(crate) struct HeldTree<'a>(RecursiveRwLockReadGuard<'a, Arc<Filesystem>>);

impl Deref for HeldTree<'_> {
    type Target = Arc<Filesystem>;

    fn deref(&self) -> &Arc<Filesystem> {
        &self.0
    }
}

impl Drop for HeldTree<'_> {
    fn drop(&mut self) {
        HOLDS.set(HOLDS.get() - 1);
    }
}

impl Tree {
    pub fn new(filesystem: Arc<Filesystem>, is_provisional: bool) -> Self {
        filesystem.await_forgets();
        let (filesystem, turnstile) = (RecursiveRwLock::new(filesystem), RwLock::default());
        Self { filesystem, turnstile, is_provisional: is_provisional.into() }
    }

    /// A request may call this while it holds the result of an earlier call.
    pub fn get(&self) -> HeldTree<'_> {
        if HOLDS.replace(HOLDS.get() + 1) == 0 && self.turnstile.is_locked_exclusive() {
            drop(self.turnstile.try_read_for(YIELD_PATIENCE));
        }
        HeldTree(self.filesystem.read())
    }

    pub fn is_provisional(&self) -> bool {
        self.is_provisional.load(SeqCst)
    }

    /// How long the kernel may keep an answer: not at all if it `may_change_unasked`. Ask before
    /// looking the answer up.
    pub fn lifetime_unless(&self, may_change_unasked: bool) -> Duration {
        if may_change_unasked || self.is_provisional() { Duration::ZERO } else { CACHE_LIFETIME }
    }

    /// Holds requests off while `reopen` runs, and serves what it returns from then on.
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
