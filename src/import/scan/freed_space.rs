//! How much space the removal of a file frees on its disk.
//!
//! `st_blocks` counts blocks that reflinks and snapshots share, and on btrfs the size before
//! compression. The extents are more accurate. It is unknown who else holds a shared extent, so none is
//! counted as freed. Whatever cannot be measured is not counted either.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use crate::backend::BLOCK_BYTES;
use crate::import::inode::{Stat, open_entry};

const FS_IOC_FIEMAP: u32 = 0xC020_660B;
const FIEMAP_FLAG_SYNC: u32 = 0x1;
const EXTENT_LAST: u32 = 0x1;
const EXTENT_UNKNOWN: u32 = 0x2;
const EXTENT_ENCODED: u32 = 0x8;
const EXTENT_DATA_ENCRYPTED: u32 = 0x80;
const EXTENT_DATA_INLINE: u32 = 0x200;
const EXTENT_SHARED: u32 = 0x2000;
const EXTENTS_PER_CALL: usize = 64;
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

/// `struct fiemap`, with space for its extents.
#[repr(C)]
struct ExtentMap {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
    extents: [Extent; EXTENTS_PER_CALL],
}

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Extent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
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
        let (mut ranges, mut total_bytes, mut start) = (Vec::new(), 0_u64, 0);
        loop {
            let extents = extents_from(file, start)?;
            let is_own = |extent: &&Extent| {
                extent.flags & (EXTENT_SHARED | EXTENT_UNKNOWN | EXTENT_DATA_INLINE) == 0
            };
            for extent in extents.iter().filter(is_own) {
                let stored_bytes = self.stored_bytes(file, stat, extent);
                ranges.push(extent.physical..extent.physical.saturating_add(stored_bytes));
            }
            let last = extents.last().filter(|extent| extent.flags & EXTENT_LAST == 0);
            let next = last
                .map(|last| last.logical.saturating_add(last.length))
                .filter(|last| *last > start);
            if next.is_none() || ranges.len() >= MAX_REMEMBERED_EXTENTS {
                total_bytes =
                    total_bytes.saturating_add(covered_bytes(std::mem::take(&mut ranges)));
            }
            match next {
                Some(next) => start = next,
                None => return Ok(total_bytes),
            }
        }
    }

    fn stored_bytes(self, file: &OwnedFd, stat: &Stat, extent: &Extent) -> u64 {
        if extent.flags & (EXTENT_ENCODED | EXTENT_DATA_ENCRYPTED) != EXTENT_ENCODED {
            return extent.length;
        }
        let ask = || btrfs_disk_bytes(file, stat.inode, extent.logical);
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

/// Some of the extents from `start` on. Dirty pages are written first, since they may still be compressed.
fn extents_from(file: &OwnedFd, start: u64) -> io::Result<Vec<Extent>> {
    let mut map = ExtentMap {
        start,
        length: u64::MAX - start,
        flags: FIEMAP_FLAG_SYNC,
        mapped: 0,
        capacity: EXTENTS_PER_CALL as u32,
        reserved: 0,
        extents: [Extent::default(); EXTENTS_PER_CALL],
    };
    // SAFETY: the kernel writes the header and at most `capacity` extents, all within `map`.
    if unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, &raw mut map) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(map.extents.into_iter().take(map.mapped as usize).collect())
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
