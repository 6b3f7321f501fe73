//! Makes the `umount` system call wait until the pool is closed.
//!
//! Unmounting a `fuseblk` filesystem waits for the reply to `FUSE_DESTROY`, and the handler of that
//! request waits at this gate. If the daemon dies, the connection ends and nothing waits.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Default)]
pub(crate) struct UnmountGate {
    /// Asks the daemon to close the pool. Unset until the session runs, so that dropping a mount
    /// that was never served waits for nothing.
    pub on_unmount: OnceLock<Box<dyn Fn() + Send + Sync>>,
    is_unmounting: AtomicBool,
    opened: OnceLock<()>,
}

impl UnmountGate {
    /// Reports the end of the mount to the daemon, and waits until the gate is open.
    pub fn begin_unmount(&self) {
        if let Some(on_unmount) = self.on_unmount.get() {
            self.is_unmounting.store(true, SeqCst);
            on_unmount();
            self.opened.wait();
        }
    }

    /// If the mount has ended, waits until the gate is open and returns true.
    pub fn wait_if_unmounting(&self) -> bool {
        self.is_unmounting.load(SeqCst).then(|| self.opened.wait()).is_some()
    }

    pub fn open(&self) {
        self.opened.get_or_init(|| ());
    }
}
