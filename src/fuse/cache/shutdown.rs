//! Saving writes made through `mmap` when the daemon stops while programs still use the mount.
//!
//! Evicting a page writes it back, whichever bind mount it was mapped through. No page is read in
//! afterwards, so a later write to the mapping gets `SIGBUS` instead of being lost silently.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fuser::Errno;

#[derive(Default)]
pub(crate) struct Shutdown {
    has_begun: AtomicBool,
    first_loss: OnceLock<Errno>,
}

impl Shutdown {
    pub fn begin(&self) {
        self.has_begun.store(true, SeqCst);
    }

    /// Once the shutdown has begun, refuses a request that would give a program pages to write to.
    pub fn admit(&self) -> Result<(), Errno> {
        if self.has_begun.load(SeqCst) { Err(Errno::ENOTCONN) } else { Ok(()) }
    }

    /// Before the shutdown, the program learns of such a failure from `msync` or `fsync`.
    pub fn note_refused_write_back(&self, errno: Errno) {
        if self.has_begun.load(SeqCst) {
            self.first_loss.get_or_init(|| errno);
        }
    }

    pub fn outcome(&self) -> io::Result<()> {
        self.first_loss
            .get()
            .map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno.code())))
    }
}
