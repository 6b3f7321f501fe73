//! Writing back the pages that programs have dirtied through shared mappings.
//!
//! The kernel keeps such pages dirty for 30 seconds, and does not tell the daemon about them. The
//! daemon can force their write-back only by evicting them.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::Errno;
use parking_lot::{Condvar, Mutex};

use super::eviction::{Evictor, KernelCache};
use super::open_files::OpenFiles;
use crate::fs::{InodeId, MAX_FILE_BYTES, PageCache};

/// Far longer than the kernel takes to send a write-back that it has queued.
const QUIET_PERIOD: Duration = Duration::from_millis(20);
/// A program that never stops writing back must not hold up others for ever.
const QUIET_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct MappedFiles {
    cache: KernelCache,
    open_files: Arc<OpenFiles>,
    pub write_backs: Arc<WriteBacks>,
}

impl MappedFiles {
    pub fn new(cache: KernelCache, open_files: Arc<OpenFiles>) -> Self {
        Self { cache, open_files, write_backs: Arc::default() }
    }

    /// Returns once the dirty pages of `files` have been written or refused.
    pub fn write_back_files(&self, evictor: &Evictor, files: &[InodeId]) {
        files.iter().for_each(|&id| evictor.evict_pages(id, 0..MAX_FILE_BYTES));
        if !files.is_empty() {
            self.await_write_backs();
        }
    }

    /// Writes back every file that may have dirty pages. One failure does not stop the rest.
    pub fn evict_all(&self) -> io::Result<()> {
        let evictor = self.cache.for_thread_that_serves_no_requests();
        let files = self.open_files.with_dirty_pages().into_iter();
        let outcome = files.map(|id| evictor.evict_file(id)).fold(Ok(()), Result::and);
        self.await_write_backs();
        outcome
    }

    /// Waits for the write-backs that an eviction has not waited for.
    pub fn await_write_backs(&self) {
        if self.write_backs.can_outlast_eviction.load(Relaxed)
            && !self.write_backs.wait_until_quiet(QUIET_TIMEOUT)
        {
            log::debug!("mapped files are written back without a pause; not waiting for one");
        }
    }
}

impl PageCache for MappedFiles {
    fn write_back(&self, is_selected: &dyn Fn(InodeId) -> bool) {
        let mut files = self.open_files.with_dirty_pages();
        files.retain(|&id| is_selected(id));
        self.write_back_files(&self.cache.for_thread_that_serves_no_requests(), &files);
    }
}

/// The state of a daemon that stops while programs still use the mount.
///
/// Evicting a page writes it back, whichever bind mount it was mapped through. No page is read in
/// afterwards, so a later write to the mapping gets `SIGBUS` instead of being lost silently.
#[derive(Default)]
pub(crate) struct Shutdown {
    pub has_begun: AtomicBool,
    pub first_loss: OnceLock<Errno>,
}

impl Shutdown {
    /// Before the shutdown, the program learns of such a failure from `msync` or `fsync`.
    pub fn note_refused_write_back(&self, errno: Errno) {
        if self.has_begun.load(SeqCst) {
            self.first_loss.get_or_init(|| errno);
        }
    }
}

/// The write-backs that have reached the daemon.
///
/// Before Linux 6.16 the kernel writes back a copy of a page, and marks the page itself clean at
/// once. Evicting the page then does not wait for a write-back that had already begun, as after
/// `munmap`. The only sign that all write-backs have arrived is that no more come.
#[derive(Default)]
pub(crate) struct WriteBacks {
    pub can_outlast_eviction: AtomicBool,
    activity: Mutex<Activity>,
    ended: Condvar,
}

#[derive(Default)]
struct Activity {
    unanswered: usize,
    last_answer: Option<Instant>,
}

impl WriteBacks {
    pub fn begin(&self) {
        self.activity.lock().unanswered += 1;
    }

    pub fn end(&self) {
        let mut activity = self.activity.lock();
        activity.unanswered -= 1;
        activity.last_answer = Some(Instant::now());
        self.ended.notify_all();
    }

    /// Returns false if `timeout` ran out first.
    fn wait_until_quiet(&self, timeout: Duration) -> bool {
        let deadline = Instant::now() + timeout;
        let mut activity = self.activity.lock();
        loop {
            let quiet_at = match activity.last_answer {
                _ if activity.unanswered > 0 => None,
                Some(time) if time.elapsed() < QUIET_PERIOD => Some(time + QUIET_PERIOD),
                _ => return true,
            };
            if Instant::now() >= deadline {
                return false;
            }
            self.ended.wait_until(&mut activity, quiet_at.unwrap_or(deadline));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn write_backs_are_over_only_a_while_after_the_last_answer() {
        let write_backs = WriteBacks::default();
        assert!(write_backs.wait_until_quiet(Duration::ZERO));
        write_backs.begin();
        assert!(!write_backs.wait_until_quiet(2 * QUIET_PERIOD));

        let before_answer = Instant::now();
        write_backs.end();
        assert!(write_backs.wait_until_quiet(Duration::from_secs(60)));
        assert!(before_answer.elapsed() >= QUIET_PERIOD);
    }
}
