//! One handler for each FUSE request: unpack, serve, reply.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::{BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo};
use fuser::{Forget, IoctlFlags, ReplyIoctl, TimeOrNow, WriteFlags};
use fuser::{KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, Request, StatxMask};
use fuser::{ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty};
use fuser::{ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr};

use super::changes::InodeChange;
use super::contents::{clears, copy};
use super::convert::{self, BLOCK_BYTES, creator, file_attr, generation, id, permissions};
use super::privileges::{Requester, after_acl_change, after_unflagged_write};
use super::replies::{attr, empty, entry, written, xattr_value};
use super::server::{Server, xattr, xattr_list};
use crate::fs::{ACCESS_ACL, Attributes, CAPABILITIES, Changes, Filesystem};
use crate::fs::{MAX_NAME_BYTES, Node, is_under_control_directory};
use crate::fuse::cache::open_files::Descriptor;
use crate::fuse::tuning::{self, CACHE_LIFETIME, OPEN_FLAGS};

/// There is no fixed number of inodes. For `statfs`, each is assumed to take this much space.
const NOMINAL_INODE_BYTES: u64 = 512;
/// A read of this size or more is likely to be one of several that the kernel makes at once.
const LARGE_READ_BYTES: u32 = 128 << 10;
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

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.bursts.begin(request.pid());
        self.probes.note_lookup(name);
        let lifetime = self.filesystem.cache_lifetime(is_under_control_directory(id(parent), name));
        self.filesystem.get().note_snapshot_use(id(parent));
        match self.serve(|fs| fs.lookup(id(parent), name)) {
            Err(Errno::ENOENT) => reply.entry(&lifetime, &convert::ABSENT, Generation(0)),
            outcome => entry(reply, lifetime, outcome.map(|found| self.visible_attributes(found))),
        }
    }

    fn forget(&self, request: &Request, inode: INodeNo, _: u64) {
        let _serving = self.bursts.begin(request.pid());
        self.forget_inode(id(inode));
    }

    fn batch_forget(&self, request: &Request, inodes: &[Forget]) {
        let _serving = self.bursts.begin(request.pid());
        inodes.iter().for_each(|inode| self.forget_inode(id(inode.ino())));
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _serving = self.bursts.begin(request.pid());
        let lifetime = self.filesystem.cache_lifetime(id(inode).is_control_directory());
        let found = self.serve(|fs| fs.attributes(id(inode)));
        attr(reply, lifetime, found.map(|found| self.visible_attributes(found)));
    }

    fn statx(
        &self,
        request: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
        let _serving = self.bursts.begin(request.pid());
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

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        let _serving = self.bursts.begin(request.pid());
        match self.serve(|fs| fs.read_link(id(inode))) {
            Ok(target) => reply.data(target.as_bytes()),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _serving = self.bursts.begin(request.pid());
        let creator = creator(owner, umask);
        self.metadata_lane.submit(self, 0, move |server| {
            let held = server.serve(|fs| fs.create_unnamed(id(parent), permissions(mode), creator));
            reply_created(server, reply, Descriptor(flags), held);
        });
    }

    fn link(
        &self,
        request: &Request,
        inode: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _serving = self.bursts.begin(request.pid());
        self.serve_name_change(
            [(id(parent), name)],
            move |fs, [(parent, name)]| fs.link(id(inode), parent, name),
            |server, linked| {
                entry(reply, CACHE_LIFETIME, linked.map(|found| server.visible_attributes(found)))
            },
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.bursts.begin(request.pid());
        self.serve_name_change(
            [(id(parent), name)],
            |fs, [(parent, name)]| fs.unlink(parent, name),
            |_, outcome| empty(reply, outcome),
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.bursts.begin(request.pid());
        self.serve_name_change(
            [(id(parent), name)],
            |fs, [(parent, name)]| fs.remove_directory(parent, name),
            |_, outcome| empty(reply, outcome),
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _serving = self.bursts.begin(request.pid());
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

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _serving = self.bursts.begin(request.pid());
        let descriptor = Descriptor(flags.0);
        match self.serve_pages(|fs| self.open_file(fs, id(inode), descriptor)) {
            Ok(caching) => reply.opened(descriptor.handle(), caching),
            Err(errno) => reply.error(errno),
        }
    }

    fn release(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _serving = self.bursts.begin(request.pid());
        self.close_file(id(inode), Descriptor::of(handle));
        reply.ok();
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _serving = self.bursts.begin(request.pid());
        // For kernels that ignore `FOPEN_NOFLUSH`: told this once, they stop asking.
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _serving = match len {
            LARGE_READ_BYTES.. => self.bursts.begin_large(),
            _ => self.bursts.begin(request.pid()),
        };
        let (mut read, mut slices) = (Vec::new(), Vec::new());
        let outcome = self.serve_pages(|fs| {
            fs.read_in_place(id(inode), offset, len as usize, |bytes| {
                read.push(bytes.for_keeping())
            })
        });
        self.open_files.note_transfer(id(inode));
        read.iter()
            .for_each(|bytes| bytes.for_each_slice(|slice| slices.push(IoSlice::new(slice))));
        match outcome {
            Ok(_) => reply.data_vectored(&slices),
            Err(errno) => reply.error(errno),
        }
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
        let _serving = if is_write_back {
            self.bursts.begin_large()
        } else {
            self.bursts.begin(request.pid())
        };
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
        let _serving = self.bursts.begin(request.pid());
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
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _serving = self.bursts.begin(request.pid());
        match u64::try_from(offset) {
            Ok(offset) => self.seek(id(inode), offset, whence, reply),
            Err(_) => reply.error(Errno::ENXIO),
        }
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _serving = self.bursts.begin(request.pid());
        self.after_sync(|_, synced| empty(reply, synced));
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _serving = self.bursts.begin(request.pid());
        self.after_sync(|_, synced| empty(reply, synced));
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _serving = self.bursts.begin(request.pid());
        self.after_sync(|_, synced| empty(reply, synced));
    }

    fn opendir(&self, request: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _serving = self.bursts.begin(request.pid());
        match self
            .serve(|fs| fs.open_directory(id(inode), || self.open_directories.open(fs, id(inode))))
        {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let _serving = self.bursts.begin(request.pid());
        self.open_directories.close(handle);
        self.filesystem.get().close_directory(id(inode));
        reply.ok();
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _serving = self.bursts.begin(request.pid());
        let fs = self.filesystem.get();
        let capacity = fs.capacity();
        let free_blocks = capacity.available_bytes / BLOCK_BYTES;
        let blocks = free_blocks + capacity.stored_bytes.div_ceil(BLOCK_BYTES);
        let free_inodes = capacity.available_bytes / NOMINAL_INODE_BYTES;
        let inodes = free_inodes + fs.inodes_issued();
        let (block, name) = (BLOCK_BYTES as u32, MAX_NAME_BYTES as u32);
        reply.statfs(blocks, free_blocks, free_blocks, inodes, free_inodes, block, name, block);
    }

    fn getxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        capacity_bytes: u32,
        reply: ReplyXattr,
    ) {
        let _serving = self.bursts.begin(request.pid());
        xattr_value(reply, capacity_bytes, self.serve(|fs| xattr(fs, id(inode), name)));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, capacity_bytes: u32, reply: ReplyXattr) {
        let _serving = self.bursts.begin(request.pid());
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
        let _serving = self.bursts.begin(request.pid());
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

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.bursts.begin(request.pid());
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
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        capacity_bytes: u32,
        reply: ReplyIoctl,
    ) {
        let _serving = self.bursts.begin(request.pid());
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
