//! The result of `statx`.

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
pub(crate) struct Time {
    seconds: i64,
    nanoseconds: u32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Times {
    pub accessed: Time,
    pub modified: Time,
}

#[derive(Clone, Copy)]
pub(crate) struct Stat {
    pub kind: FileType,
    pub permissions: u32,
    pub owner: (u32, u32),
    pub device: u64,
    pub inode: u64,
    pub links: u32,
    pub size_bytes: u64,
    pub allocated_bytes: u64,
    /// The device number of a special file.
    pub special_device: u64,
    pub times: Times,
    pub changed: Time,
    /// Whether the inode is known to be immutable or append-only.
    pub is_protected: bool,
    /// Linux reports this from version 5.8 on.
    is_mount_root: Option<bool>,
}

impl Stat {
    pub fn of(open: impl AsFd) -> io::Result<Self> {
        Self::query(open, "", AtFlags::EMPTY_PATH)
    }

    pub fn at(directory: impl AsFd, name: impl AsRef<OsStr>) -> io::Result<Self> {
        Self::query(directory, name, AtFlags::empty())
    }

    /// The same, or `None` if there is no such name.
    pub fn find(directory: impl AsFd, name: impl AsRef<OsStr>) -> io::Result<Option<Self>> {
        match Self::at(directory, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    /// Uses what the kernel has cached, even if the size and the times are out of date.
    pub fn cached(open: impl AsFd) -> io::Result<Self> {
        Self::query(open, "", AtFlags::STATX_DONT_SYNC | AtFlags::EMPTY_PATH)
    }

    /// Bypasses the kernel's cache of a remote filesystem. An empty name means `directory` itself.
    pub fn uncached(directory: impl AsFd, name: impl AsRef<OsStr>) -> io::Result<Self> {
        Self::query(directory, name, AtFlags::STATX_FORCE_SYNC | AtFlags::EMPTY_PATH)
    }

    fn query(directory: impl AsFd, name: impl AsRef<OsStr>, flags: AtFlags) -> io::Result<Self> {
        let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let found = statx(directory, name.as_ref(), flags, StatxFlags::BASIC_STATS)?;
        let time = |time: StatxTimestamp| Time { seconds: time.tv_sec, nanoseconds: time.tv_nsec };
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

    pub fn is_owned_by_caller(&self) -> bool {
        self.owner.0 == geteuid().as_raw()
    }

    pub fn may_have_holes(&self) -> bool {
        self.allocated_bytes < self.size_bytes
    }

    /// Whether this inode, found below a directory on `device`, is the root of another mount.
    pub fn is_mount_point(&self, device: u64) -> bool {
        self.is_mount_root.unwrap_or(self.device != device)
    }

    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    /// Equal for all names of one inode, for as long as the inode does not change.
    pub fn version(&self) -> (u64, u64, u64, Time, Time) {
        (self.device, self.inode, self.size_bytes, self.times.modified, self.changed)
    }

    pub fn has_kind_and_size_of(&self, other: &Self) -> bool {
        self.kind == other.kind && (!self.is_file() || self.size_bytes == other.size_bytes)
    }
}

impl From<Times> for Timestamps {
    fn from(times: Times) -> Self {
        let convert =
            |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds as _ };
        Self { last_access: convert(times.accessed), last_modification: convert(times.modified) }
    }
}
