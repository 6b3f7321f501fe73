//! One handler for each FUSE request: unpack, serve, reply.

use std::ffi::OsStr;
use std::io;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::{BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo};
use fuser::{IoctlFlags, ReplyIoctl, TimeOrNow, WriteFlags};
use fuser::{KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, Request, StatxMask};
use fuser::{ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty};
use fuser::{ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr};

use super::changes::InodeChange;
use super::contents::{clears, copy};
use super::convert::{self, BLOCK_BYTES, creator, file_attr, generation, id, permissions};
use super::privileges::{Requester, after_acl_change, after_unflagged_write};
use super::replies::{attr, empty, entry, written, xattr_value};
use super::server::{Server, with_buffer, xattr, xattr_list};
use crate::fs::{ACCESS_ACL, Attributes, CAPABILITIES, Changes, Filesystem};
use crate::fs::{MAX_NAME_BYTES, Node, is_under_control_directory};
use crate::fuse::cache::open_files::Descriptor;
use crate::fuse::tuning::{self, CACHE_LIFETIME, OPEN_FLAGS};

/// There is no fixed number of inodes. For `statfs`, each is assumed to take this much space.
const NOMINAL_INODE_BYTES: u64 = 512;
const FALLOCATE_MODES: i32 =
    libc::FALLOC_FL_KEEP_SIZE | libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;

/// fuser calls these on any of its threads, many at once. The server is shared with the threads
/// that finish requests after their handlers have returned.
pub(crate) struct Handlers(pub Arc<Server>);

impl Deref for Handlers {
    type Target = Arc<Server>;

    fn deref(&self) -> &Arc<Server> {
        &self.0
    }
}

impl fuser::Filesystem for Handlers {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel_checks_set_flags.store(tuning::checks_set_flags(config), Relaxed);
        let copies_pages = tuning::copies_pages_to_write_back(config);
        self.mapped.write_backs.can_outlast_eviction.store(copies_pages, Relaxed);
        tuning::negotiate(config)
    }

    fn destroy(&self) {
        self.unmount_gate.begin_unmount();
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.probes.note_lookup(name);
        let lifetime = self.filesystem.cache_lifetime(is_under_control_directory(id(parent), name));
        self.filesystem.get().note_snapshot_use(id(parent));
        match self.serve(|fs| fs.lookup(id(parent), name)) {
            Err(Errno::ENOENT) => reply.entry(&lifetime, &convert::ABSENT, Generation(0)),
            outcome => entry(reply, lifetime, outcome.map(|found| self.visible_attributes(found))),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, _: u64) {
        self.forget_inode(id(inode));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let lifetime = self.filesystem.cache_lifetime(id(inode).is_control_directory());
        let found = self.serve(|fs| fs.attributes(id(inode)));
        attr(reply, lifetime, found.map(|found| self.visible_attributes(found)));
    }

    fn statx(
        &self,
        _: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let lifetime = self.filesystem.cache_lifetime(id(inode).is_control_directory());
        let attributes =
            |fs: &Filesystem| fs.attributes(id(inode)).map(|found| self.visible_attributes(found));
        match self.serve(|fs| Ok((attributes(fs)?, fs.flags(id(inode))?))) {
            Ok((found, flags)) => reply.statx(&lifetime, &convert::statx_attr(&found, flags)),
            Err(errno) => reply.error(errno),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size_bytes: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clears_set_id: bool,
        reply: ReplyAttr,
    ) {
        let changes = Changes {
            permissions: mode.map(permissions),
            uid,
            gid,
            size_bytes,
            accessed: accessed.map(convert::set_time),
            modified: modified.map(convert::set_time),
        };
        // Only a truncation is sure to come through a regular file's descriptor.
        let descriptor = size_bytes.and(handle).map(Descriptor::of);
        // A later write-back of dirty mapped pages would overwrite the time that is set now. During
        // a truncation the kernel blocks write-backs, so waiting for them would never end.
        let needs_write_back = modified.is_some() && size_bytes.is_none();
        let requester = Requester::of(request);
        self.serve_change(
            InodeChange { descriptor, needs_write_back, ..InodeChange::attributes(id(inode)) },
            move |server, fs| {
                server.set_attributes(fs, requester, id(inode), changes, clears_set_id)
            },
            |server, changed| {
                attr(reply, CACHE_LIFETIME, changed.map(|found| server.visible_attributes(found)))
            },
        );
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.serve(|fs| fs.read_link(id(inode))) {
            Ok(target) => reply.data(target.as_bytes()),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.serve_name_change(
            [(id(parent), name)],
            move |fs, [(parent, name)]| {
                let node = convert::node(mode, device)?;
                fs.create(parent, name, node, permissions(mode), creator(owner, umask))
            },
            |_, made| entry(reply, CACHE_LIFETIME, made),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.serve_name_change(
            [(id(parent), name)],
            move |fs, [(parent, name)]| {
                fs.create(parent, name, Node::Directory, permissions(mode), creator(owner, umask))
            },
            |_, made| entry(reply, CACHE_LIFETIME, made),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().to_owned();
        self.serve_name_change(
            [(id(parent), name)],
            move |fs, [(parent, name)]| {
                fs.create(parent, name, Node::Symlink(&target), 0o777, creator(owner, 0))
            },
            |_, made| entry(reply, CACHE_LIFETIME, made),
        );
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.serve_name_change(
            [(id(parent), name)],
            move |fs, [(parent, name)]| {
                fs.create(parent, name, Node::File, permissions(mode), creator(owner, umask))
            },
            move |server, made| {
                let held = made.and_then(|file| server.serve(|fs| fs.hold(file.inode)));
                reply_created(server, reply, Descriptor(flags), held);
            },
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let creator = creator(owner, umask);
        self.metadata_lane.submit(self, 0, move |server| {
            let held = server.serve(|fs| fs.create_unnamed(id(parent), permissions(mode), creator));
            reply_created(server, reply, Descriptor(flags), held);
        });
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve_name_change(
            [(id(parent), name)],
            move |fs, [(parent, name)]| fs.link(id(inode), parent, name),
            |server, linked| {
                entry(reply, CACHE_LIFETIME, linked.map(|found| server.visible_attributes(found)))
            },
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_name_change(
            [(id(parent), name)],
            |fs, [(parent, name)]| fs.unlink(parent, name),
            |_, outcome| empty(reply, outcome),
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve_name_change(
            [(id(parent), name)],
            |fs, [(parent, name)]| fs.remove_directory(parent, name),
            |_, outcome| empty(reply, outcome),
        );
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.serve_name_change(
            [(id(parent), name), (id(new_parent), new_name)],
            move |fs, [from, to]| {
                let mode = convert::rename_mode(flags)?;
                match whiteout_owner {
                    Some(owner) => fs.rename_with_whiteout(from, to, mode, creator(owner, 0)),
                    None => fs.rename(from, to, mode),
                }
            },
            |_, outcome| empty(reply, outcome),
        );
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let descriptor = Descriptor(flags.0);
        match self.serve_pages(|fs| self.open_file(fs, id(inode), descriptor)) {
            Ok(caching) => reply.opened(descriptor.handle(), caching),
            Err(errno) => reply.error(errno),
        }
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.close_file(id(inode), Descriptor::of(handle));
        reply.ok();
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // For kernels that ignore `FOPEN_NOFLUSH`: told this once, they stop asking.
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        with_buffer(len as usize, |buffer| {
            let outcome = self.serve_pages(|fs| fs.read(id(inode), offset, buffer));
            self.open_files.note_transfer(id(inode));
            match outcome {
                Ok(read_bytes) => reply.data(&buffer[..read_bytes]),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_write_back = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        if is_write_back {
            self.mapped.write_backs.begin();
        }
        let clears_set_id = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let unprivileged = clears_set_id.then(|| Requester::of(request));
        self.data_lane.submit_with(self, bytes, move |server, bytes| match is_write_back {
            true => server.write_back(id(inode), offset, bytes, reply),
            false => server.write(id(inode), offset, bytes, unprivileged, reply),
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        handle: FileHandle,
        target_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        // The reply counts in 32 bits.
        let len = len.min(1 << 31);
        let range = source_offset..source_offset + len;
        let requester = Requester::of(request);
        let target_range = target_offset..target_offset + len;
        self.serve_change(
            InodeChange::contents(id(target), target_range, Descriptor::of(handle)),
            move |server, fs| {
                server.clear_set_id_bits(fs, requester, id(target), after_unflagged_write)?;
                copy(fs, (id(source), range), (id(target), target_offset))
            },
            |_, copied| written(reply, copied),
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        if mode & !FALLOCATE_MODES != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let range = offset..offset.saturating_add(len);
        let bytes = if clears(mode) { range.clone() } else { 0..0 };
        let requester = Requester::of(request);
        self.serve_change(
            InodeChange::contents(id(inode), bytes, Descriptor::of(handle)),
            move |server, fs| server.allocate(fs, requester, id(inode), range, mode),
            |_, outcome| empty(reply, outcome),
        );
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        match u64::try_from(offset) {
            Ok(offset) => self.seek(id(inode), offset, whence, reply),
            Err(_) => reply.error(Errno::ENXIO),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.after_sync(|_, synced| empty(reply, synced));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.after_sync(|_, synced| empty(reply, synced));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.after_sync(|_, synced| empty(reply, synced));
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self
            .serve(|fs| fs.open_directory(id(inode), || self.open_directories.open(fs, id(inode))))
        {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let add = |offset, name: &OsStr, found: &Attributes| {
            reply.add(INodeNo(found.inode.0), offset, convert::file_type(found.kind), name)
        };
        match self.serve(|fs| self.open_directories.read(fs, (id(inode), handle), offset, add)) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let lifetime = self.filesystem.cache_lifetime(id(inode).is_control_directory());
        let add = |offset, name: &OsStr, found: &Attributes| {
            let attr = file_attr(&self.visible_attributes(found.clone()));
            reply.add(attr.ino, offset, name, &lifetime, &attr, generation(found))
        };
        match self.serve(|fs| self.open_directories.read(fs, (id(inode), handle), offset, add)) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn releasedir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.open_directories.close(handle);
        self.filesystem.get().close_directory(id(inode));
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let fs = self.filesystem.get();
        let capacity = fs.capacity();
        let free_blocks = capacity.available_bytes / BLOCK_BYTES;
        let blocks = free_blocks + capacity.used_bytes.div_ceil(BLOCK_BYTES);
        let free_inodes = capacity.available_bytes / NOMINAL_INODE_BYTES;
        let inodes = free_inodes + fs.inodes_issued();
        let (block, name) = (BLOCK_BYTES as u32, MAX_NAME_BYTES as u32);
        reply.statfs(blocks, free_blocks, free_blocks, inodes, free_inodes, block, name, block);
    }

    fn getxattr(
        &self,
        _: &Request,
        inode: INodeNo,
        name: &OsStr,
        capacity_bytes: u32,
        reply: ReplyXattr,
    ) {
        xattr_value(reply, capacity_bytes, self.serve(|fs| xattr(fs, id(inode), name)));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, capacity_bytes: u32, reply: ReplyXattr) {
        let names = self.serve(|fs| xattr_list(fs, id(inode), request.uid() == Some(0)));
        xattr_value(reply, capacity_bytes, names);
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (requester, name, value) = (Requester::of(request), name.to_owned(), value.to_vec());
        self.serve_change(
            InodeChange { payload_bytes: value.len(), ..InodeChange::attributes(id(inode)) },
            move |server, fs| {
                if name.as_bytes() == ACCESS_ACL {
                    server.clear_set_id_bits(fs, requester, id(inode), after_acl_change)?;
                }
                fs.set_xattr(id(inode), &name, &value, convert::xattr_mode(flags)?)
            },
            |_, outcome| empty(reply, outcome),
        );
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (is_capabilities, name) = (name.as_bytes() == CAPABILITIES, name.to_owned());
        self.serve_change(
            InodeChange::attributes(id(inode)),
            move |_, fs| fs.remove_xattr(id(inode), &name),
            move |server, outcome| {
                if outcome.is_ok() && is_capabilities {
                    server.open_files.note_lost_capabilities(id(inode));
                }
                empty(reply, outcome);
            },
        );
    }

    fn ioctl(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        capacity_bytes: u32,
        reply: ReplyIoctl,
    ) {
        self.serve_ioctl(id(inode), command, input, capacity_bytes, reply);
    }
}

/// Records the descriptor of a file that was just created, and hands it to the kernel.
fn reply_created(
    server: &Server,
    reply: ReplyCreate,
    descriptor: Descriptor,
    held: Result<Attributes, Errno>,
) {
    match held {
        Ok(file) => {
            server.open_files.open(file.inode, descriptor);
            let (attr, handle) = (file_attr(&file), descriptor.handle());
            reply.created(&CACHE_LIFETIME, &attr, generation(&file), handle, OPEN_FLAGS);
        }
        Err(errno) => reply.error(errno),
    }
}
