//! Requests that wait for a commit, without a serving thread waiting with them.

use std::sync::Arc;

use fuser::Errno;
use parking_lot::Mutex;

use super::convert::errno;
use super::current_filesystem::CurrentFilesystem;
use crate::backend::{LocalHost, Workers};

type Waiter = Box<dyn FnOnce(Result<(), Errno>) + Send>;

/// One thread commits, and answers all requests that were waiting when that commit began. Each
/// waiter stands for a caller that is blocked in the kernel, which bounds their number.
pub(crate) struct SyncQueue {
    filesystem: Arc<CurrentFilesystem>,
    /// The waiters whose commit has not begun yet. The thread that adds the first schedules the
    /// commit.
    waiters: Arc<Mutex<Vec<Waiter>>>,
    committer: Workers,
}

impl SyncQueue {
    pub fn new(filesystem: Arc<CurrentFilesystem>) -> Self {
        Self {
            filesystem,
            waiters: Arc::default(),
            committer: Workers::new(&LocalHost, "fsync", 1),
        }
    }

    /// Calls `reply` once every change so far is durable, or the commit has failed. `reply` must
    /// not wait for a request or a commit.
    pub fn after_sync(&self, reply: impl FnOnce(Result<(), Errno>) + Send + 'static) {
        let mut waiters = self.waiters.lock();
        waiters.push(Box::new(reply));
        if waiters.len() > 1 {
            return;
        }
        drop(waiters);
        let (filesystem, waiters) = (Arc::clone(&self.filesystem), Arc::clone(&self.waiters));
        self.committer.spawn(move || {
            let batch = std::mem::take(&mut *waiters.lock());
            let outcome = filesystem.get().sync().map_err(|error| errno(&error));
            batch.into_iter().for_each(|reply| reply(outcome));
        });
    }
}
