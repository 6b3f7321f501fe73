//! Evicting pages, names and attributes from the kernel's caches.
//!
//! Evicting a page waits for its lock and, if it is dirty, for its write-back. Either may need a
//! request to be served. So a serving thread never evicts, or all of them could end up waiting.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, Notifier};

use crate::backend::{LocalHost, Workers, spawn_thread};
use crate::fs::{InodeId, MAX_FILE_BYTES};
use crate::fuse::thread_status::ThreadStatus;

const BACKGROUND_THREADS: usize = 4;

#[derive(Clone)]
pub(crate) struct KernelCache {
    notifier: Arc<OnceLock<Notifier>>,
    background: Arc<Workers>,
}

/// The right to wait for the kernel, which no serving thread has.
pub(crate) struct Evictor(KernelCache);

impl KernelCache {
    pub fn new() -> Self {
        let background = Arc::new(Workers::new(&LocalHost, "evict", BACKGROUND_THREADS));
        Self { notifier: Arc::default(), background }
    }

    /// Until this is called, the kernel has cached nothing.
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    /// Has the kernel ask for an inode's attributes when it next needs them. This never waits.
    pub fn expire_attributes(&self, id: InodeId) {
        if let Err(error) = self.notify(|kernel| kernel.inval_inode(INodeNo(id.0), -1, 0)) {
            log::warn!("the kernel may show outdated attributes of inode {id}: {error}");
        }
    }

    /// Queues `work` that no request waits for.
    pub fn in_background(&self, work: impl FnOnce(&Evictor) + Send + 'static) {
        let evictor = Evictor(self.clone());
        self.background.spawn(move || work(&evictor));
    }

    pub fn for_thread_that_serves_no_requests(&self) -> Evictor {
        Evictor(self.clone())
    }

    /// Runs `work` that a request waits for, on a new thread: in a queue it could be stuck behind
    /// an eviction that waits for that same request. There is one such thread for each blocked
    /// caller. If no thread can be started, the reply is dropped, which answers with `EIO`.
    pub fn on_own_thread(&self, work: impl FnOnce(&Evictor) + Send + 'static) {
        let evictor = Evictor(self.clone());
        if let Err(error) = spawn_thread("evict", move || work(&evictor)) {
            log::warn!("cannot start a thread to refresh the kernel's cache: {error}");
        }
    }

    fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) -> io::Result<()> {
        self.notifier.get().map_or(Ok(()), send)
    }
}

impl Evictor {
    /// Writes back and drops the pages that `range` touches, also from mappings.
    pub fn evict_pages(&self, id: InodeId, range: Range<u64>) {
        let len = range.end.min(MAX_FILE_BYTES).saturating_sub(range.start);
        let (inode, start) = (INodeNo(id.0), range.start as i64);
        if len > 0
            && let Err(error) = self.0.notify(|kernel| kernel.inval_inode(inode, start, len as i64))
        {
            log::warn!("the kernel may show outdated contents of inode {id}: {error}");
        }
    }

    /// Writes back and drops all pages of a file.
    pub fn evict_file(&self, id: InodeId) -> io::Result<()> {
        // A length of 0 reaches to the end of the file.
        self.0.notify(|kernel| kernel.inval_inode(INodeNo(id.0), 0, 0))
    }

    /// Starts to evict pages, and waits until that is done, or until it is found blocked after
    /// `limit`.
    pub fn evict_pages_within(&self, id: InodeId, range: Range<u64>, limit: Duration) {
        if range.is_empty() {
            return;
        }
        let (progress, watch) = mpsc::channel();
        self.0.on_own_thread(move |evictor| {
            _ = progress.send(ThreadStatus::of_this_thread());
            evictor.evict_pages(id, range);
        });
        // The wait counts from when the thread runs, and ends early when that drops the sender.
        let Ok(thread_status) = watch.recv() else { return };
        while matches!(watch.recv_timeout(limit), Err(RecvTimeoutError::Timeout))
            && thread_status.as_ref().is_some_and(ThreadStatus::is_runnable)
        {}
    }

    pub fn evict_name(&self, parent: InodeId, name: &OsStr) {
        if let Err(error) = self.0.notify(|kernel| kernel.inval_entry(INodeNo(parent.0), name)) {
            log::warn!("the kernel may show an outdated name in directory {parent}: {error}");
        }
    }
}
