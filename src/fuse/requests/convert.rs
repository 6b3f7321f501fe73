//! Translates between the filesystem's types and the kernel's.

use std::time::UNIX_EPOCH;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Owner, RenameFlags, TimeOrNow};
use fuser::{StatxAttr, StatxAttributes};

use crate::fs::FileFlags;
use crate::fs::{Attributes, Creator, Error, InodeId, Kind, Node, RenameMode, SetTime, XattrMode};

/// The unit of `statfs`, and the size that a directory shows.
pub(crate) const BLOCK_BYTES: u64 = 4096;
/// The unit of `st_blocks`.
const SECTOR_BYTES: u64 = 512;
/// Programs size their buffers by `st_blksize`, and every `write` is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// The attributes that tell the kernel to remember that a name does not exist.
pub(crate) const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

pub(crate) fn id(inode: INodeNo) -> InodeId {
    InodeId(inode.0)
}

pub(crate) fn file_attr(attributes: &Attributes) -> FileAttr {
    let is_directory = attributes.kind == Kind::Directory;
    FileAttr {
        ino: INodeNo(attributes.inode.0),
        size: if is_directory { BLOCK_BYTES } else { attributes.size_bytes },
        blocks: attributes.stored_bytes.div_ceil(SECTOR_BYTES),
        atime: attributes.accessed,
        mtime: attributes.modified,
        ctime: attributes.changed,
        crtime: attributes.born,
        kind: file_type(attributes.kind),
        perm: attributes.permissions,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// Linux 6.18 does not pass the flags on to `statx`.
pub(crate) fn statx_attr(attributes: &Attributes, flags: FileFlags) -> StatxAttr {
    StatxAttr {
        btime: Some(attributes.born),
        attributes: StatxAttributes::from_bits_truncate(flags.bits().into()),
        attributes_mask: StatxAttributes::IMMUTABLE | StatxAttributes::APPEND,
        ..file_attr(attributes).into()
    }
}

/// The number of an inode whose creation a crash rolled back is issued again. Its birth time
/// differs, so a file handle from before the crash is stale instead of leading to another file.
pub(crate) fn generation(attributes: &Attributes) -> Generation {
    if attributes.inode == InodeId::ROOT {
        return Generation(0);
    }
    let born = attributes.born.duration_since(UNIX_EPOCH).unwrap_or_default();
    // The kernel keeps 32 bits.
    Generation(u64::from(born.as_nanos() as u32))
}

pub(crate) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// What `mknod` asks for.
pub(crate) fn node(mode: u32, device: u32) -> Result<Node<'static>, Error> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Ok(Node::File),
        libc::S_IFIFO => Ok(Node::Fifo),
        libc::S_IFSOCK => Ok(Node::Socket),
        libc::S_IFCHR => Ok(Node::CharDevice(device)),
        libc::S_IFBLK => Ok(Node::BlockDevice(device)),
        _ => Err(Error::Invalid("not a type that mknod can make")),
    }
}

pub(crate) fn permissions(mode: u32) -> u16 {
    (mode & !libc::S_IFMT) as u16
}

pub(crate) fn creator(owner: Owner, umask: u32) -> Creator {
    Creator { uid: owner.uid, gid: owner.gid, umask: umask as u16 }
}

pub(crate) fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time),
    }
}

pub(crate) fn rename_mode(flags: RenameFlags) -> Result<RenameMode, Error> {
    match flags.difference(RenameFlags::RENAME_WHITEOUT) {
        RenameFlags::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        others if others.is_empty() => Ok(RenameMode::Replace),
        _ => Err(Error::Invalid("unsupported rename flags")),
    }
}

pub(crate) fn xattr_mode(flags: i32) -> Result<XattrMode, Error> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Error::Invalid("unsupported setxattr flags")),
    }
}

/// The caller learns only the number, so the cause of an `EIO` goes to the log.
pub(crate) fn errno(error: &Error) -> Errno {
    if error.errno() == libc::EIO {
        log::warn!("{error}");
    }
    Errno::from_i32(error.errno())
}
