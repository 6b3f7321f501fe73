//! An inode as callers know it: its number, its type, and what `stat` shows.

use std::fmt;
use std::ops::Range;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// An inode's number. It never changes, and is not reused once the inode is deleted. In each
/// snapshot the inode has a different number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The root directory.
    pub const ROOT: Self = Self(1);
    /// The directory `.twillfs/snapshots`, which exists once the pool has had a snapshot or a
    /// schedule.
    pub const SNAPSHOTS: Self = Self(2).in_snapshot(1);
    /// The control directory, `.twillfs`. It can be looked up in the root, but is not listed there.
    pub(in crate::fs) const CONTROL_DIRECTORY: Self = Self(1).in_snapshot(1);

    /// The width of an inode's number in the live tree. The higher bits are the number of a
    /// snapshot, or zero.
    const LIVE_ID_BITS: u32 = 42;
    pub(in crate::fs) const LIMIT: Self = Self(1 << Self::LIVE_ID_BITS);
    pub(in crate::fs) const SNAPSHOT_NUMBERS: Range<u64> = 2..1 << (u64::BITS - Self::LIVE_ID_BITS);

    /// Whether the inode is in a snapshot, or is `.twillfs` or `.twillfs/snapshots`.
    pub fn is_in_snapshot(self) -> bool {
        self >= Self::LIMIT
    }

    /// The inode's number in the live tree, which is also its number in the rows.
    pub(crate) fn live_id(self) -> Self {
        self.split().1
    }

    /// Whether it is `.twillfs` or `.twillfs/snapshots`, which have no rows.
    pub(crate) fn is_control_directory(self) -> bool {
        self == Self::SNAPSHOTS || self == Self::CONTROL_DIRECTORY
    }

    pub(in crate::fs) const fn in_snapshot(self, number: u64) -> Self {
        Self(number << Self::LIVE_ID_BITS | self.0)
    }

    /// Turns a number from the rows into the number in the tree, live or a snapshot, that `other`
    /// is in.
    pub(in crate::fs) fn in_same_tree_as(self, other: Self) -> Self {
        self.in_snapshot(other.0 >> Self::LIVE_ID_BITS)
    }

    /// The number of the inode's snapshot, if any, and the inode's number in the live tree.
    pub(in crate::fs) fn split(self) -> (Option<u64>, Self) {
        (
            self.is_in_snapshot().then_some(self.0 >> Self::LIVE_ID_BITS),
            Self(self.0 % Self::LIMIT.0),
        )
    }
}

impl fmt::Display for InodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The type of an inode.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
}

/// What `stat` shows of an inode.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// Its number.
    pub inode: InodeId,
    /// Its type.
    pub kind: Kind,
    /// The low twelve bits of its mode.
    pub permissions: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// How many names it has; for a directory, two plus its subdirectories.
    pub links: u32,
    /// The length of a file, or of a symbolic link's target.
    pub size_bytes: u64,
    /// How much of a file is not holes.
    pub stored_bytes: u64,
    /// The number of a device, in the kernel's 32-bit encoding.
    pub device: u32,
    /// Its access time, which reading does not change.
    pub accessed: SystemTime,
    /// When its contents last changed.
    pub modified: SystemTime,
    /// When its contents or attributes last changed.
    pub changed: SystemTime,
    /// When it was created.
    pub born: SystemTime,
}
