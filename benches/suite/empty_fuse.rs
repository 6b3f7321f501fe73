//! A FUSE filesystem that keeps names and sizes and throws the data away.
//!
//! Its speed is the limit that round trips through the kernel set for any filesystem built on
//! fuser. It answers only the calls that the benchmark's workloads make.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData,
    ReplyEntry, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

const CACHE_LIFETIME: Duration = Duration::from_secs(60);
const REQUEST_BYTES: u32 = 1 << 20;

#[derive(Clone, Copy)]
struct Node {
    kind: FileType,
    size_bytes: u64,
}

struct Empty {
    names: Mutex<HashMap<(INodeNo, OsString), INodeNo>>,
    /// Indexed by inode number, so the first is unused and the second is the root.
    nodes: Mutex<Vec<Node>>,
    /// What every read returns.
    filler: Vec<u8>,
}

impl Empty {
    fn new() -> Self {
        let root = Node { kind: FileType::Directory, size_bytes: 0 };
        Self {
            names: Mutex::default(),
            nodes: Mutex::new(vec![root; 2]),
            filler: vec![1; REQUEST_BYTES as usize],
        }
    }

    fn attributes(&self, inode: INodeNo) -> FileAttr {
        let node = self.nodes.lock()[inode.0 as usize];
        FileAttr {
            ino: inode,
            size: node.size_bytes,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: node.kind,
            perm: 0o777,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: REQUEST_BYTES,
        }
    }

    fn add(&self, parent: INodeNo, name: &OsStr, kind: FileType) -> FileAttr {
        let inode = {
            let mut nodes = self.nodes.lock();
            nodes.push(Node { kind, size_bytes: 0 });
            INodeNo(nodes.len() as u64 - 1)
        };
        self.names.lock().insert((parent, name.into()), inode);
        self.attributes(inode)
    }
}

impl Filesystem for Empty {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // A kernel that lacks either would give a limit that is too easy to reach.
        config
            .set_max_write(REQUEST_BYTES)
            .map_err(|_| io::Error::other("the kernel does not take 1 MiB writes"))?;
        config
            .add_capabilities(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
            .map_err(|_| io::Error::other("the kernel lacks FUSE_HANDLE_KILLPRIV_V2"))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.names.lock().get(&(parent, name.into())).copied();
        match found {
            Some(inode) => reply.entry(&CACHE_LIFETIME, &self.attributes(inode), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&CACHE_LIFETIME, &self.attributes(inode));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _mode: u32,
        _umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let attributes = self.add(parent, name, FileType::Directory);
        reply.entry(&CACHE_LIFETIME, &attributes, Generation(0));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _mode: u32,
        _umask: u32,
        _flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let attributes = self.add(parent, name, FileType::RegularFile);
        reply.created(
            &CACHE_LIFETIME,
            &attributes,
            Generation(0),
            FileHandle(0),
            FopenFlags::empty(),
        );
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        wanted_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let left_bytes = self.attributes(inode).size.saturating_sub(offset);
        reply.data(&self.filler[..left_bytes.min(wanted_bytes.into()) as usize]);
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        {
            let node = &mut self.nodes.lock()[inode.0 as usize];
            node.size_bytes = node.size_bytes.max(offset + data.len() as u64);
        }
        reply.written(data.len() as u32);
    }
}

fn main() -> io::Result<()> {
    let mount_point = std::env::args_os()
        .nth(1)
        .ok_or_else(|| io::Error::other("usage: empty-fuse MOUNT_POINT"))?;
    let mut config = Config::default();
    config.n_threads = Some(2);
    fuser::mount(Empty::new(), mount_point, &config)
}
