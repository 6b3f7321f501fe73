//! What `statx` says of an inode.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{
    AtFlags, FileType, StatxAttributes, StatxFlags, StatxTimestamp, Timespec, Timestamps, makedev,
    statx,
};
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Time {
    seconds: i64,
    nanoseconds: u32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Times {
    pub accessed: Time,
    pub modified: Time,
}

#[derive(Clone, Copy)]
pub(super) struct Stat {
    pub kind: FileType,
    pub permissions: u32,
    pub owner: (u32, u32),
    pub device: u64,
    pub inode: u64,
    pub links: u32,
    pub size_bytes: u64,
    pub allocated_bytes: u64,
    /// The device that a special file stands for.
    pub special_device: u64,
    pub times: Times,
    pub changed: Time,
    /// Whether it is known to be immutable or append-only.
    pub is_protected: bool,
    /// Linux tells from 5.8 on.
    is_mount_root: Option<bool>,
}

/// Equal for the names of one inode, for as long as nothing about it changes.
pub(super) type Stamp = (u64, u64, u64, Time, Time);

impl Stat {
    pub fn of(open: impl AsFd) -> io::Result<Self> {
        Self::ask(open, OsStr::new(""), AtFlags::EMPTY_PATH)
    }

    pub fn at(directory: impl AsFd, name: &OsStr) -> io::Result<Self> {
        Self::ask(directory, name, AtFlags::empty())
    }

    /// The same, or `None` if there is no such name.
    pub fn find(directory: impl AsFd, name: &OsStr) -> io::Result<Option<Self>> {
        match Self::at(directory, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    /// Past what the kernel has cached of a remote filesystem. With no name, of `directory` itself.
    pub fn afresh(directory: impl AsFd, name: &OsStr) -> io::Result<Self> {
        Self::ask(directory, name, AtFlags::STATX_FORCE_SYNC | AtFlags::EMPTY_PATH)
    }

    fn ask(directory: impl AsFd, name: &OsStr, flags: AtFlags) -> io::Result<Self> {
        let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let found = statx(directory, name, flags, StatxFlags::BASIC_STATS)?;
        let time = |it: StatxTimestamp| Time { seconds: it.tv_sec, nanoseconds: it.tv_nsec };
        let has = |attribute| found.stx_attributes.contains(attribute);
        Ok(Self {
            kind: FileType::from_raw_mode(found.stx_mode.into()),
            permissions: u32::from(found.stx_mode) & 0o7777,
            owner: (found.stx_uid, found.stx_gid),
            device: makedev(found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
            links: found.stx_nlink,
            size_bytes: found.stx_size,
            allocated_bytes: found.stx_blocks.saturating_mul(512),
            special_device: makedev(found.stx_rdev_major, found.stx_rdev_minor),
            times: Times { accessed: time(found.stx_atime), modified: time(found.stx_mtime) },
            changed: time(found.stx_ctime),
            is_protected: has(StatxAttributes::IMMUTABLE) || has(StatxAttributes::APPEND),
            is_mount_root: (found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT))
                .then(|| has(StatxAttributes::MOUNT_ROOT)),
        })
    }

    pub fn is_file(&self) -> bool {
        self.kind == FileType::RegularFile
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileType::Directory
    }

    pub fn is_own(&self) -> bool {
        self.owner.0 == geteuid().as_raw()
    }

    pub fn may_have_holes(&self) -> bool {
        self.allocated_bytes < self.size_bytes
    }

    /// Whether it is the top of another mount, if it was found below a directory on `device`.
    pub fn is_mount_point(&self, device: u64) -> bool {
        self.is_mount_root.unwrap_or(self.device != device)
    }

    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    pub fn stamp(&self) -> Stamp {
        (self.device, self.inode, self.size_bytes, self.times.modified, self.changed)
    }

    /// Whether the two could be the same file, for all that can be told without reading them.
    pub fn resembles(&self, other: &Self) -> bool {
        self.kind == other.kind && (!self.is_file() || self.size_bytes == other.size_bytes)
    }
}

impl From<Times> for Timestamps {
    fn from(times: Times) -> Self {
        let convert = |it: Time| Timespec { tv_sec: it.seconds, tv_nsec: it.nanoseconds as _ };
        Self { last_access: convert(times.accessed), last_modification: convert(times.modified) }
    }
}
