//! The state behind a mount, and the requests that take more than one call of the filesystem.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fuser::{Errno, FopenFlags};
use parking_lot::Mutex;
use rustix::mount::MountFlags;
use rustix::process::getuid;

use super::burst::Bursts;
use super::convert;
use super::current_filesystem::CurrentFilesystem;
use super::lane::Lane;
use super::own_mount::Probes;
use super::privileges::{self, Requester};
use super::public_status::Reports;
use super::readdir::OpenDirectories;
use crate::backend::{LocalHost, Workers};
use crate::fs::{Attributes, CAPABILITIES, Changes, Edit, Error, FileFlags};
use crate::fs::{Filesystem, InodeId, Kind, MAX_FILE_BYTES, is_xfs_acl};
use crate::fuse::cache::eviction::KernelCache;
use crate::fuse::cache::mapped_files::{MappedFiles, Shutdown};
use crate::fuse::cache::open_files::{Descriptor, OpenFiles};
use crate::fuse::mount::options::Options;
use crate::fuse::mount::unmount_gate::UnmountGate;
use crate::fuse::tuning::{OPEN_FLAGS, THREADS};
use crate::pool::Fault;

/// Sends the reply to a request that waits for a commit.
type SyncWaiter = Box<dyn FnOnce(&Server, Result<(), Errno>) + Send>;

pub(crate) struct Server {
    pub filesystem: CurrentFilesystem,
    pub cache: KernelCache,
    pub bursts: Bursts,
    /// The lanes are separate so that `mkdir` does not queue behind a stream of writes, or behind
    /// the freeing of large files.
    pub data_lane: Lane<Arc<Self>>,
    pub metadata_lane: Lane<Arc<Self>>,
    pub freeing_lane: Lane<Arc<Self>>,
    /// The requests whose commit has not begun yet. Each stands for a caller that is blocked in the
    /// kernel, which bounds their number.
    pub sync_waiters: Mutex<Vec<SyncWaiter>>,
    pub committer: Workers,
    pub mount_flags: MountFlags,
    /// The only user besides root who may enter `.twillfs`, unless all may.
    snapshot_reader: Option<u32>,
    pub kernel_checks_set_flags: AtomicBool,
    pub open_files: Arc<OpenFiles>,
    pub mapped: MappedFiles,
    pub shutdown: Shutdown,
    pub unmount_gate: UnmountGate,
    pub open_directories: OpenDirectories,
    pub probes: Probes,
    pub reports: Reports,
}

impl Server {
    pub fn new(filesystem: Arc<Filesystem>, options: &Options) -> Self {
        let (cache, open_files) = (KernelCache::new(), Arc::default());
        let mapped = MappedFiles::new(cache.clone(), Arc::clone(&open_files));
        filesystem.attach_page_cache(Box::new(mapped.clone()));
        Self {
            filesystem: CurrentFilesystem::new(filesystem, options.awaits_backends),
            cache,
            bursts: Bursts::new(THREADS),
            // Together they take ten of the serving threads, and leave the rest for reading.
            data_lane: Lane::new(4, 64 << 20),
            metadata_lane: Lane::new(4, 8 << 20),
            freeing_lane: Lane::new(2, 64 << 20),
            sync_waiters: Mutex::default(),
            committer: Workers::new(&LocalHost, "fsync", 1),
            mount_flags: options.flags,
            snapshot_reader: (!options.snapshots_for_all).then(|| getuid().as_raw()),
            kernel_checks_set_flags: false.into(),
            open_files,
            mapped,
            shutdown: Shutdown::default(),
            unmount_gate: UnmountGate::default(),
            open_directories: OpenDirectories::default(),
            probes: Probes::default(),
            reports: Reports::default(),
        }
    }

    pub fn serve<T>(
        &self,
        request: impl FnOnce(&Filesystem) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        request(&self.filesystem.get()).map_err(|error| convert::errno(&error))
    }

    /// Serves a request that may bring pages into the kernel's cache. A shutdown refuses these.
    pub fn serve_pages<T>(
        &self,
        request: impl FnOnce(&Filesystem) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        if self.shutdown.has_begun.load(SeqCst) {
            Err(Errno::ENOTCONN)
        } else {
            self.serve(request)
        }
    }

    /// The attributes to give the kernel. `tar` treats a file with no blocks as one hole and does
    /// not read it, so a file whose only data may be in dirty pages shows one block.
    pub fn visible_attributes(&self, mut found: Attributes) -> Attributes {
        if is_fully_sparse(&found) && self.open_files.may_have_dirty_pages(found.inode) {
            found.stored_bytes = 1;
        }
        // A snapshot keeps its old permissions, which may have been tightened since.
        if let Some(uid) = self.snapshot_reader.filter(|_| found.inode.is_control_directory()) {
            (found.uid, found.permissions) = (uid, 0o500);
        }
        if hides_privileges(found.inode) && found.kind == Kind::File {
            found.permissions &= !((libc::S_ISUID | libc::S_ISGID) as u16);
        }
        found
    }

    pub fn open_file(
        &self,
        fs: &Filesystem,
        id: InodeId,
        descriptor: Descriptor,
    ) -> Result<FopenFlags, Error> {
        if descriptor.writes() && self.filesystem.is_provisional() {
            return Err(Fault::ReadOnly.into());
        }
        if descriptor.writes() && id.is_in_snapshot() {
            return Err(Error::InSnapshot);
        }
        // Writes through a mapping of an immutable or append-only file show in the kernel's pages
        // until their write-back is refused.
        let may_have_dirty_pages = self.open_files.may_have_dirty_pages(id);
        let mut flags = FileFlags::NONE;
        if descriptor.writes() || may_have_dirty_pages {
            flags = fs.flags(id)?;
        }
        if descriptor.writes() {
            flags.permit(Edit::append_if(descriptor.appends()))?;
        }
        let file = fs.hold(id)?;
        let keeps_pages = self.open_files.open(id, descriptor);
        if self.filesystem.is_provisional() {
            self.open_files.mark_pages_stale(id);
        }
        if descriptor.can_dirty_mapped_pages() && is_fully_sparse(&file) {
            self.cache.expire_attributes(id);
        }
        if keeps_pages && !(may_have_dirty_pages && flags != FileFlags::NONE) {
            Ok(OPEN_FLAGS)
        } else {
            Ok(OPEN_FLAGS.difference(FopenFlags::FOPEN_KEEP_CACHE))
        }
    }

    pub fn close_file(&self, id: InodeId, descriptor: Descriptor) {
        if let Some(stale_mark) = self.open_files.close(id, descriptor) {
            let open_files = Arc::clone(&self.open_files);
            self.cache.in_background(move |evictor| {
                evictor.evict_pages(id, 0..MAX_FILE_BYTES);
                open_files.note_all_evicted(id, stale_mark);
            });
        }
        let fs = self.filesystem.get();
        let is_sparse = || fs.attributes(id).is_ok_and(|file| is_fully_sparse(&file));
        if descriptor.can_dirty_mapped_pages() && is_sparse() {
            self.cache.expire_attributes(id);
        }
        fs.release(id);
    }

    /// Clears the setuid and setgid bits of a file if `rule` says so.
    pub fn clear_set_id_bits(
        &self,
        fs: &Filesystem,
        requester: Requester,
        id: InodeId,
        rule: fn(Requester, &Attributes) -> Option<u16>,
    ) -> Result<(), Error> {
        let permissions = rule(requester, &fs.attributes(id)?);
        if permissions.is_some() {
            fs.set_attributes(id, Changes { permissions, ..Changes::default() })?;
            // The reply will carry no mode, and the kernel must not run the file with the old one.
            self.cache.expire_attributes(id);
        }
        Ok(())
    }

    pub fn set_attributes(
        &self,
        fs: &Filesystem,
        requester: Requester,
        id: InodeId,
        mut changes: Changes,
        clears_set_id: bool,
    ) -> Result<Attributes, Error> {
        let is_empty = changes == Changes::default();
        if (clears_set_id || is_empty) && changes.permissions.is_none() {
            let file = fs.attributes(id)?;
            changes.permissions = if clears_set_id {
                privileges::after_flagged_change(requester, &file)
            } else {
                let precedes_write = self.open_files.take_lost_capabilities(id);
                privileges::after_empty_change(requester, &file, precedes_write)
            };
        }
        fs.set_attributes(id, changes)
    }
}

pub(super) fn xattr(fs: &Filesystem, id: InodeId, name: &OsStr) -> Result<Vec<u8>, Error> {
    if hides_privileges(id) && name.as_bytes() == CAPABILITIES {
        return Err(Error::NoXattr);
    }
    fs.xattr(id, name)
}

/// The answer to `listxattr`. As on ext4, only root sees the `trusted` names.
pub(super) fn xattr_list(fs: &Filesystem, id: InodeId, is_root: bool) -> Result<Vec<u8>, Error> {
    let is_visible = |name: &OsStr| match name.as_bytes() {
        CAPABILITIES => !hides_privileges(id),
        // Earlier imports copied these in, and `cp -a` must not copy them out.
        _ if is_xfs_acl(name) => false,
        name => is_root || !name.starts_with(b"trusted."),
    };
    let mut list = Vec::new();
    for name in fs.xattr_names(id)?.iter().filter(|name| is_visible(name)) {
        list.extend_from_slice(name.as_bytes());
        list.push(0);
    }
    Ok(list)
}

/// A snapshot may hold a program whose vulnerabilities have been fixed since. A `nosuid` on this
/// mount would not apply to the clients of an NFS export.
fn hides_privileges(id: InodeId) -> bool {
    id.is_in_snapshot()
}

fn is_fully_sparse(file: &Attributes) -> bool {
    file.kind == Kind::File && file.size_bytes > 0 && file.stored_bytes == 0
}
