//! The state behind a mount, and the requests that take more than one call of the filesystem.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, FopenFlags, Notifier, Request};
use rustix::process::getuid;

use super::convert;
use super::current_filesystem::Tree;
use super::lane::Lane;
use super::privileges::{self, Requester};
use super::probe::Probes;
use super::readdir::Listings;
use super::report::Reports;
use super::sync_queue::SyncQueue;
use crate::fs::{Attributes, CAPABILITIES, Changes, Edit, Error, FileFlags};
use crate::fs::{Filesystem, InodeId, Kind, MAX_FILE_BYTES, is_xfs_acl};
use crate::fuse::Options;
use crate::fuse::cache::eviction::KernelCache;
use crate::fuse::cache::mapped_files::MappedFiles;
use crate::fuse::cache::open_files::{Descriptor, OpenFiles};
use crate::fuse::cache::shutdown::Ending;
use crate::fuse::tuning::{DATA_LANE, FREEING_LANE, METADATA_LANE, OPEN_FLAGS};
use crate::pool::Fault;

pub(crate) struct Server {
    pub tree: Arc<Tree>,
    pub cache: KernelCache,
    pub lanes: Lanes,
    pub syncs: SyncQueue,
    pub syncs_changes: bool,
    pub syncs_names: bool,
    /// The only user besides root who may enter `.twillfs`, unless all may.
    snapshot_reader: Option<u32>,
    pub kernel_guards_flags: AtomicBool,
    pub open_files: Arc<OpenFiles>,
    pub mapped: MappedFiles,
    pub ending: Ending,
    pub listings: Listings,
    pub probes: Probes,
    pub reports: Reports,
}

/// The lanes are apart so that a stream of writes, or the freeing of large files, does not make
/// `mkdir` wait its turn behind them.
pub(crate) struct Lanes {
    pub data: Lane<Arc<Server>>,
    pub metadata: Lane<Arc<Server>>,
    pub freeing: Lane<Arc<Server>>,
}

impl Default for Lanes {
    fn default() -> Self {
        let [data, metadata, freeing] = [DATA_LANE, METADATA_LANE, FREEING_LANE]
            .map(|limits| Lane::new(limits.threads, limits.queue_bytes));
        Self { data, metadata, freeing }
    }
}

impl Server {
    pub fn new(
        filesystem: Arc<Filesystem>,
        options: &Options,
        notifier: Arc<OnceLock<Notifier>>,
    ) -> Self {
        let (cache, open_files) = (KernelCache::new(notifier), Arc::default());
        let mapped = MappedFiles::new(cache.clone(), Arc::clone(&open_files));
        filesystem.attach_page_cache(Box::new(mapped.clone()));
        let tree = Arc::new(Tree::new(filesystem, options.awaits_backends));
        Self {
            syncs: SyncQueue::new(Arc::clone(&tree)),
            tree,
            cache,
            lanes: Lanes::default(),
            syncs_changes: options.sync,
            syncs_names: options.sync || options.dirsync,
            snapshot_reader: (!options.snapshots_for_all).then(|| getuid().as_raw()),
            kernel_guards_flags: false.into(),
            open_files,
            mapped,
            ending: Ending::default(),
            listings: Listings::default(),
            probes: Probes::default(),
            reports: Reports::default(),
        }
    }

    pub fn serve<T>(
        &self,
        request: impl FnOnce(&Filesystem) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        request(&self.tree.get()).map_err(|error| convert::errno(&error))
    }

    /// Serves a request that leaves pages in the kernel's cache, or within a program's reach.
    pub fn serve_pages<T>(
        &self,
        request: impl FnOnce(&Filesystem) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        self.ending.admit()?;
        self.serve(request)
    }

    /// The attributes to give the kernel. `tar` takes a file with no blocks for one hole and does
    /// not read it, so one whose only data may be in dirty pages shows a block.
    pub fn shown(&self, mut found: Attributes) -> Attributes {
        if is_one_hole(&found) && self.open_files.may_have_dirty_pages(found.inode) {
            found.stored_bytes = 1;
        }
        // A snapshot has the permissions of its time, which may since have been narrowed.
        if let Some(uid) = self.snapshot_reader.filter(|_| found.inode.leads_to_snapshots()) {
            (found.uid, found.permissions) = (uid, 0o500);
        }
        if hides_privileges(found.inode) && found.kind == Kind::File {
            found.permissions &= !((libc::S_ISUID | libc::S_ISGID) as u16);
        }
        found
    }

    pub fn xattr(&self, id: InodeId, name: &OsStr) -> Result<Vec<u8>, Error> {
        if hides_privileges(id) && name.as_bytes() == CAPABILITIES {
            return Err(Error::NoXattr);
        }
        self.tree.get().xattr(id, name)
    }

    pub fn open_file(&self, id: InodeId, descriptor: Descriptor) -> Result<FopenFlags, Error> {
        if descriptor.writes() && self.tree.is_provisional() {
            return Err(Fault::ReadOnly.into());
        }
        if descriptor.writes() && id.is_in_snapshot() {
            return Err(Error::InSnapshot);
        }
        // Stores to a mapping of a protected file show in the kernel's pages until they are refused.
        let may_show_stores = self.open_files.may_have_dirty_pages(id);
        let mut flags = FileFlags::NONE;
        if descriptor.writes() || may_show_stores {
            flags = self.tree.get().flags(id)?;
        }
        if descriptor.writes() {
            flags.permit(Edit::append_if(descriptor.appends()))?;
        }
        let file = self.tree.get().hold(id)?;
        let keeps_pages = self.open_files.open(id, descriptor);
        if self.tree.is_provisional() {
            self.open_files.distrust_pages(id);
        }
        if descriptor.can_store() && is_one_hole(&file) {
            self.cache.expire_attributes(id);
        }
        if keeps_pages && !(may_show_stores && flags != FileFlags::NONE) {
            Ok(OPEN_FLAGS)
        } else {
            Ok(OPEN_FLAGS.difference(FopenFlags::FOPEN_KEEP_CACHE))
        }
    }

    pub fn close_file(&self, id: InodeId, descriptor: Descriptor) {
        if let Some(distrust) = self.open_files.close(id, descriptor) {
            let open_files = Arc::clone(&self.open_files);
            self.cache.in_background(move |evictor| {
                evictor.evict_pages(id, 0..MAX_FILE_BYTES);
                open_files.note_all_evicted(id, distrust);
            });
        }
        if descriptor.can_store() && self.tree.get().attributes(id).is_ok_and(|it| is_one_hole(&it))
        {
            self.cache.expire_attributes(id);
        }
        self.tree.get().release(id);
    }

    /// Takes from a file the setuid and setgid bits that `rule` says it loses.
    pub fn revoke(
        &self,
        requester: Requester,
        id: InodeId,
        rule: fn(Requester, &Attributes) -> Option<u16>,
    ) -> Result<(), Error> {
        let permissions = rule(requester, &self.tree.get().attributes(id)?);
        if permissions.is_some() {
            self.tree.get().set_attributes(id, Changes { permissions, ..Changes::default() })?;
            // The reply will carry no mode, and the kernel must not run the file with the old one.
            self.cache.expire_attributes(id);
        }
        Ok(())
    }

    pub fn set_attributes(
        &self,
        requester: Requester,
        id: InodeId,
        mut changes: Changes,
        revokes: bool,
    ) -> Result<Attributes, Error> {
        let is_empty = changes == Changes::default();
        if (revokes || is_empty) && changes.permissions.is_none() {
            let file = self.tree.get().attributes(id)?;
            changes.permissions = if revokes {
                privileges::after_flagged_change(requester, &file)
            } else {
                let precedes_write = self.open_files.take_lost_capabilities(id);
                privileges::after_empty_change(requester, &file, precedes_write)
            };
        }
        self.tree.get().set_attributes(id, changes)
    }

    /// The answer to `listxattr`. As on ext4, only root sees the `trusted` names.
    pub fn xattr_list(&self, request: &Request, id: InodeId) -> Result<Vec<u8>, Error> {
        let is_shown = |name: &OsStr| match name.as_bytes() {
            CAPABILITIES => !hides_privileges(id),
            // Earlier imports have brought these in, and `cp -a` must not take them out.
            _ if is_xfs_acl(name) => false,
            name => request.uid() == Some(0) || !name.starts_with(b"trusted."),
        };
        let mut list = Vec::new();
        for name in self.tree.get().xattr_names(id)?.iter().filter(|name| is_shown(name)) {
            list.extend_from_slice(name.as_bytes());
            list.push(0);
        }
        Ok(list)
    }
}

/// A snapshot may hold a program whose faults have been fixed since. A `nosuid` on this mount would
/// not bind the clients of an NFS export.
fn hides_privileges(id: InodeId) -> bool {
    id.is_in_snapshot()
}

fn is_one_hole(file: &Attributes) -> bool {
    file.kind == Kind::File && file.size_bytes > 0 && file.stored_bytes == 0
}

/// Lends this thread's buffer, which holds whatever it was last used for.
pub(crate) fn with_buffer<T>(len: usize, borrower: impl FnOnce(&mut [u8]) -> T) -> T {
    thread_local! {
        static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    BUFFER.with_borrow_mut(|buffer| {
        if buffer.len() < len {
            buffer.resize(len, 0);
        }
        borrower(&mut buffer[..len])
    })
}
