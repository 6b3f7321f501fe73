//! Keeps the stores to mapped files when the daemon ends while programs still use the mount.
//!
//! Evicting a page writes it back, by whichever mount it was reached. Nothing brings a page in
//! afterwards, so a later store gets `SIGBUS` instead of being lost unnoticed.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fuser::{Errno, INodeNo, Notifier};

use super::open_files::OpenFiles;

#[derive(Default)]
pub(crate) struct Ending {
    has_begun: AtomicBool,
    first_loss: OnceLock<Errno>,
}

impl Ending {
    pub fn begin(&self) {
        self.has_begun.store(true, SeqCst);
    }

    /// Refuses a request that would give a program pages to store into.
    pub fn admit(&self) -> Result<(), Errno> {
        if self.has_begun.load(SeqCst) { Err(Errno::ENOTCONN) } else { Ok(()) }
    }

    /// Until the end begins, the program hears of this from `msync` or `fsync`.
    pub fn note_refused_write_back(&self, errno: Errno) {
        if self.has_begun.load(SeqCst) {
            self.first_loss.get_or_init(|| errno);
        }
    }

    pub fn evict_mapped_files(open_files: &OpenFiles, kernel: &Notifier) -> io::Result<()> {
        // A length of 0 reaches to the end of the file. One failure must not stop the rest.
        let files = open_files.with_dirty_pages().into_iter();
        let outcomes: Vec<_> = files.map(|id| kernel.inval_inode(INodeNo(id.0), 0, 0)).collect();
        outcomes.into_iter().collect()
    }

    pub fn outcome(&self) -> io::Result<()> {
        self.first_loss
            .get()
            .map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno.code())))
    }
}
