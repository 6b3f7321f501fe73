//! How much space the removal of a file frees on its disk.
//!
//! `st_blocks` counts blocks that reflinks and snapshots share, and on btrfs the size before
//! compression. The extents are more accurate. It is unknown who else holds a shared extent, so none is
//! counted as freed. Whatever cannot be measured is not counted either.

use std::ffi::OsStr;
use std::io;
use std::mem;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use fiemap::{Fiemap, FiemapExtent, FiemapExtentFlags as Flags, FiemapFlags};

use crate::backend::{BLOCK_BYTES, MountLine};
use crate::import::inode::{Stat, open_entry};

/// Extents that a file shares with itself are detected only within this many extents.
const MAX_REMEMBERED_EXTENTS: usize = 1 << 20;

const BTRFS_IOC_TREE_SEARCH: u32 = 0xD000_9411;
const BTRFS_EXTENT_DATA_KEY: u32 = 108;
/// Where `disk_num_bytes` is in the result: after a header of 32 bytes, and 29 bytes into the item.
const BTRFS_DISK_BYTES_OFFSET: usize = 32 + 29;

/// How to measure the space that a file takes on a filesystem.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Accounting {
    Blocks,
    Extents,
    /// The same, and root can ask for the size of a compressed extent.
    BtrfsExtents,
    /// The filesystem has snapshots, and does not report which files they hold.
    Nothing,
}

/// `struct btrfs_ioctl_search_args`. Each pair is a minimum and a maximum.
#[repr(C)]
struct TreeSearch {
    tree: u64,
    inodes: [u64; 2],
    offsets: [u64; 2],
    transactions: [u64; 2],
    kinds: [u32; 2],
    items: u32,
    reserved: [u32; 9],
    result: [u8; 3992],
}

impl Accounting {
    pub fn of(mount: &MountLine) -> Self {
        let snapshots = || mount.path.join(".zfs/snapshot").read_dir();
        match mount.kind {
            b"zfs" if snapshots().is_ok_and(|mut entries| entries.next().is_some()) => {
                Self::Nothing
            }
            b"btrfs" => Self::BtrfsExtents,
            b"bcachefs" | b"f2fs" | b"xfs" => Self::Extents,
            _ => Self::Blocks,
        }
    }

    /// The least space that the disk gains once the entry's last name is removed.
    pub fn freed_bytes(self, directory: &OwnedFd, name: &OsStr, stat: &Stat) -> u64 {
        match self {
            Self::Nothing => 0,
            Self::Extents | Self::BtrfsExtents if stat.is_file() && stat.allocated_bytes > 0 => {
                let measured =
                    open_entry(directory, name).and_then(|file| self.own_bytes(&file, stat));
                measured.unwrap_or(0).min(stat.allocated_bytes)
            }
            _ => stat.allocated_bytes,
        }
    }

    /// The size on the disk of the extents that no other file has.
    fn own_bytes(self, file: &OwnedFd, stat: &Stat) -> io::Result<u64> {
        let (mut ranges, mut total_bytes) = (Vec::new(), 0_u64);
        // Dirty pages are written first, since they may still be compressed.
        for extent in Fiemap::with_flags(file, FiemapFlags::SYNC) {
            let extent = extent?;
            if !extent.fe_flags.intersects(Flags::SHARED | Flags::UNKNOWN | Flags::DATA_INLINE) {
                let start = extent.fe_physical;
                ranges.push(start..start.saturating_add(self.stored_bytes(file, stat, &extent)));
            }
            if ranges.len() == MAX_REMEMBERED_EXTENTS {
                total_bytes = total_bytes.saturating_add(covered_bytes(mem::take(&mut ranges)));
            }
        }
        Ok(total_bytes.saturating_add(covered_bytes(ranges)))
    }

    fn stored_bytes(self, file: &OwnedFd, stat: &Stat, extent: &FiemapExtent) -> u64 {
        let flags = extent.fe_flags;
        if !flags.contains(Flags::ENCODED) || flags.contains(Flags::DATA_ENCRYPTED) {
            return extent.fe_length;
        }
        let ask = || btrfs_disk_bytes(file, stat.inode, extent.fe_logical);
        (self == Self::BtrfsExtents).then(ask).flatten().unwrap_or(BLOCK_BYTES as u64)
    }
}

/// The size of the union of `ranges`.
fn covered_bytes(mut ranges: Vec<Range<u64>>) -> u64 {
    ranges.sort_unstable_by_key(|range| range.start);
    let (mut total_bytes, mut end) = (0, 0);
    for range in ranges {
        total_bytes += range.end.saturating_sub(range.start.max(end));
        end = end.max(range.end);
    }
    total_bytes
}

/// The size on the disk of the extent that begins at `offset` in a file on btrfs.
fn btrfs_disk_bytes(file: &OwnedFd, inode: u64, offset: u64) -> Option<u64> {
    const _: () = assert!(size_of::<TreeSearch>() == 4096);
    let mut search = TreeSearch {
        // This stands for the subvolume of the file.
        tree: 0,
        inodes: [inode; 2],
        offsets: [offset; 2],
        transactions: [0, u64::MAX],
        kinds: [BTRFS_EXTENT_DATA_KEY; 2],
        items: 1,
        reserved: [0; 9],
        result: [0; 3992],
    };
    // SAFETY: the kernel reads and writes the 4096 bytes of `search`, and no others.
    let code =
        unsafe { libc::ioctl(file.as_raw_fd(), BTRFS_IOC_TREE_SEARCH as _, &raw mut search) };
    let bytes = search.result[BTRFS_DISK_BYTES_OFFSET..].first_chunk()?;
    (code == 0 && search.items == 1).then(|| u64::from_le_bytes(*bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_file_shares_with_itself_counts_once() {
        assert_eq!(covered_bytes(vec![20..30, 0..10, 0..10, 2..4, 8..12]), 22);
    }
}
