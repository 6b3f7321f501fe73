//! The path of a request that changes something: through a lane, and then, if it has to be durable,
//! through a commit. Its reply is a closure, because any thread may come to send it.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;

use fuser::Errno;
use rustix::mount::MountFlags;

use super::convert::errno;
use super::server::Server;
use crate::fs::{Error, Filesystem, InodeId};
use crate::fuse::cache::open_files::Descriptor;

/// What a request changes of one inode, and through which descriptor.
pub(crate) struct InodeChange {
    pub id: InodeId,
    pub bytes: Range<u64>,
    pub descriptor: Option<Descriptor>,
    /// Whether dirty mapped pages have to reach the pool before this change does.
    pub needs_write_back: bool,
    /// The size of the arguments that the request keeps while it is queued.
    pub payload_bytes: usize,
}

impl InodeChange {
    pub fn attributes(id: InodeId) -> Self {
        Self { id, bytes: 0..0, descriptor: None, needs_write_back: false, payload_bytes: 0 }
    }

    pub fn contents(id: InodeId, bytes: Range<u64>, descriptor: Descriptor) -> Self {
        Self { bytes, descriptor: Some(descriptor), ..Self::attributes(id) }
    }
}

/// A directory, and a name in it.
type Name<'a> = (InodeId, &'a OsStr);

impl Server {
    /// Serves a request that changes an inode. The kernel implements `O_SYNC` and `-o sync` only
    /// for `write`, so other changes are synced here.
    pub fn serve_change<T: Send + 'static>(
        self: &Arc<Self>,
        change: InodeChange,
        request: impl FnOnce(&Self, &Filesystem) -> Result<T, Error> + Send + 'static,
        reply: impl FnOnce(&Self, Result<T, Errno>) + Send + 'static,
    ) {
        let InodeChange { id, bytes, descriptor, needs_write_back, payload_bytes } = change;
        let is_synchronous = self.mount_flags.contains(MountFlags::SYNCHRONOUS)
            || descriptor.is_some_and(Descriptor::is_synchronous);
        let change = move |server: &Arc<Self>| {
            let outcome = request(server, &server.filesystem.get());
            match outcome {
                Ok(answer) if is_synchronous => server.after_sync(move |server, synced| {
                    if synced.is_err() {
                        server.refresh_after_failure(id, bytes);
                    }
                    reply(server, synced.map(|()| answer));
                }),
                outcome => {
                    if matches!(outcome, Err(Error::Storage(_))) {
                        server.refresh_after_failure(id, bytes);
                    }
                    reply(server, outcome.map_err(|error| errno(&error)));
                }
            }
        };
        if needs_write_back && self.open_files.may_have_dirty_pages(id) {
            let server = Arc::clone(self);
            self.cache.on_own_thread(move |evictor| {
                server.mapped.write_back_files(evictor, &[id]);
                change(&server);
            });
        } else {
            let lane = if descriptor.is_some() { &self.data_lane } else { &self.metadata_lane };
            lane.submit(self, payload_bytes, change);
        }
    }

    /// The kernel assumes that a failed request changed nothing, which an I/O error can make
    /// untrue.
    fn refresh_after_failure(&self, id: InodeId, bytes: Range<u64>) {
        self.cache.expire_attributes(id);
        if !bytes.is_empty() {
            self.cache.in_background(move |evictor| evictor.evict_pages(id, bytes));
        }
    }

    /// Serves a request that changes `names`, which are passed back to it. The kernel does not
    /// implement `dirsync`, so that is done here.
    pub fn serve_name_change<const COUNT: usize, T: Send + 'static>(
        self: &Arc<Self>,
        names: [Name; COUNT],
        request: impl FnOnce(&Filesystem, [Name; COUNT]) -> Result<T, Error> + Send + 'static,
        reply: impl FnOnce(&Self, Result<T, Errno>) + Send + 'static,
    ) {
        let is_synchronous =
            self.mount_flags.intersects(MountFlags::SYNCHRONOUS | MountFlags::DIRSYNC);
        let names = names.map(|(parent, name)| (parent, name.to_owned()));
        self.metadata_lane.submit(self, 0, move |server| {
            let borrowed = names.each_ref().map(|(parent, name)| (*parent, name.as_os_str()));
            let outcome = server.serve(|fs| request(fs, borrowed));
            if outcome.is_err() || !is_synchronous {
                return reply(server, outcome);
            }
            server.after_sync(move |server, synced| {
                if synced.is_err() {
                    // The change remains, though the kernel is told that it failed.
                    server.cache.in_background(move |evictor| {
                        names.iter().for_each(|(parent, name)| evictor.evict_name(*parent, name));
                    });
                }
                reply(server, synced.and(outcome));
            });
        });
    }

    /// Calls `reply` once every change so far is durable, or the commit has failed. `reply` must
    /// not wait for a request or a commit.
    ///
    /// No serving thread waits meanwhile. The first waiter schedules a commit, which answers all
    /// requests that are waiting when it begins.
    pub fn after_sync(
        self: &Arc<Self>,
        reply: impl FnOnce(&Self, Result<(), Errno>) + Send + 'static,
    ) {
        let mut waiters = self.sync_waiters.lock();
        waiters.push(Box::new(reply));
        if waiters.len() > 1 {
            return;
        }
        drop(waiters);
        let server = Arc::clone(self);
        self.committer.spawn(move || {
            let batch = std::mem::take(&mut *server.sync_waiters.lock());
            let outcome = server.serve(|fs| fs.sync());
            batch.into_iter().for_each(|reply| reply(&server, outcome));
        });
    }

    /// Frees an inode that the kernel has dropped, if it has no name left.
    pub fn forget_inode(self: &Arc<Self>, id: InodeId) {
        // This is decided now. By the time a queued task runs, the kernel may use the inode again.
        if self.filesystem.get().may_be_orphan(id) {
            self.freeing_lane.submit(self, 0, move |server| server.filesystem.get().forget(id));
        }
    }
}
