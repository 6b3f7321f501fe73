//! Requests that wait for a commit, without a serving thread waiting with them.

use std::sync::Arc;

use fuser::Errno;
use parking_lot::Mutex;

use super::convert::errno;
use super::current_filesystem::Tree;
use crate::backend::{LocalHost, Workers};

type Waiter = Box<dyn FnOnce(Result<(), Errno>) + Send>;

/// One thread commits, and answers all who were waiting when that commit began. Each waiter stands
/// for a caller that is blocked in the kernel, which bounds their number.
pub(crate) struct SyncQueue {
    tree: Arc<Tree>,
    /// Those for whom no commit has begun yet. Whoever adds the first one orders that commit.
    waiters: Arc<Mutex<Vec<Waiter>>>,
    committer: Workers,
}

impl SyncQueue {
    pub fn new(tree: Arc<Tree>) -> Self {
        Self { tree, waiters: Arc::default(), committer: Workers::new(&LocalHost, "fsync", 1) }
    }

    /// Calls `reply` once every change so far is durable, or cannot be made so. It must not wait
    /// for a request or a commit.
    pub fn after_sync(&self, reply: impl FnOnce(Result<(), Errno>) + Send + 'static) {
        let mut waiters = self.waiters.lock();
        waiters.push(Box::new(reply));
        if waiters.len() > 1 {
            return;
        }
        drop(waiters);
        let (tree, waiters) = (Arc::clone(&self.tree), Arc::clone(&self.waiters));
        self.committer.spawn(move || {
            let batch = std::mem::take(&mut *waiters.lock());
            let outcome = tree.get().sync().map_err(|error| errno(&error));
            batch.into_iter().for_each(|reply| reply(outcome));
        });
    }
}
