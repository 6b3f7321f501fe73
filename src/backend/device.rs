//! Telling which directories draw on the same free space, and which may be on another machine.
//!
//! A directory's device number will not do: each subvolume of a btrfs has its own, and so has each
//! dataset of a ZFS pool. The mount table says what is underneath.

use std::fs;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use twox_hash::XxHash3_64;

use super::mountinfo::MountLine;

/// The filesystems that have no device number of their own and yet are local, as `statfs` names
/// them: bcachefs, btrfs, overlayfs, ramfs, tmpfs and ZFS.
const LOCAL_TYPES: [u32; 6] =
    [0xca45_1a4e, 0x9123_683e, 0x794c_7630, 0x8584_58f6, 0x0102_1994, 0x2fc1_2fc1];

/// The filesystems that write even an overwritten block to a new place: bcachefs, btrfs and ZFS.
const COPY_ON_WRITE_TYPES: [u32; 3] = [0xca45_1a4e, 0x9123_683e, 0x2fc1_2fc1];

/// The filesystems on a block device that enforce the modes of files: ext2 to ext4, F2FS and XFS.
const BLOCK_TYPES_WITH_MODES: [u32; 3] = [0xef53, 0xf2f5_2010, 0x5846_5342];

/// Whether the filesystem at `path` is known to keep other users from a file of mode 600.
pub(super) fn enforces_modes(path: &Path) -> io::Result<bool> {
    let kind = rustix::fs::statfs(path)?.f_type as u32;
    Ok(LOCAL_TYPES.contains(&kind) || BLOCK_TYPES_WITH_MODES.contains(&kind))
}

pub(super) fn is_copy_on_write(filesystem: &rustix::fs::StatFs) -> bool {
    COPY_ON_WRITE_TYPES.contains(&(filesystem.f_type as u32))
}

/// Whether a file is on a FUSE mount without `allow_other`.
pub(super) fn admits_only_mounter(file: &OwnedFd) -> bool {
    look_up(file, |mount| mount.kind.starts_with(b"fuse") && !mount.has_flag("allow_other"))
        == Some(true)
}

/// Whether a directory is not known to be on this machine. FUSE does not tell, so it counts as remote.
pub(super) fn is_remote(directory: &OwnedFd) -> io::Result<bool> {
    let has_device = rustix::fs::major(rustix::fs::fstat(directory)?.st_dev) != 0;
    Ok(!has_device && !LOCAL_TYPES.contains(&(rustix::fs::fstatfs(directory)?.f_type as u32)))
}

/// A number that is equal for directories that share their space, if the mount table tells.
pub(crate) fn shared_space_id(directory: &OwnedFd) -> Option<u64> {
    look_up(directory, identify)
}

/// A name for a directory's filesystem that no other has, for where no block device names it.
pub(super) fn filesystem_name(directory: &OwnedFd) -> io::Result<String> {
    let device = rustix::fs::fstat(directory)?.st_dev;
    Ok(look_up(directory, name).unwrap_or_else(|| numbered("filesystem", device)))
}

/// Whether the mount table says that a directory is on a Gluster volume.
pub(super) fn is_on_gluster(directory: &OwnedFd) -> bool {
    look_up(directory, |mount| mount.kind == b"fuse.glusterfs") == Some(true)
}

/// Gives `read` what the mount table says of the directory's mount.
fn look_up<T>(directory: &OwnedFd, read: impl FnOnce(MountLine<'_>) -> T) -> Option<T> {
    let details =
        fs::read_to_string(format!("/proc/self/fdinfo/{}", directory.as_raw_fd())).ok()?;
    let id: u64 =
        details.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()?;
    let table = fs::read("/proc/self/mountinfo").ok()?;
    MountLine::all(&table).find(|mount| mount.id == id).map(read)
}

fn identify(mount: MountLine<'_>) -> u64 {
    zfs_pool(&mount).map_or(mount.device, XxHash3_64::oneshot)
}

fn name(mount: MountLine<'_>) -> String {
    match zfs_pool(&mount) {
        Some(pool) => format!("zfs:{}", pool.escape_ascii()),
        None => numbered(&mount.kind.escape_ascii().to_string(), mount.device),
    }
}

fn numbered(kind: &str, device: u64) -> String {
    format!("{kind}:{}:{}", rustix::fs::major(device), rustix::fs::minor(device))
}

fn zfs_pool<'a>(mount: &MountLine<'a>) -> Option<&'a [u8]> {
    let pool = mount.source.split(|byte| *byte == b'/').next();
    pool.filter(|_| matches!(mount.kind, b"zfs" | b"fuse.zfs"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subvolumes_and_datasets_are_known_by_what_they_lie_on() {
        let table = "\
            30 1 0:40 /a /mnt/a rw shared:1 - btrfs /dev/sda rw,subvol=/a\n\
            31 1 0:40 /b /mnt/b rw - btrfs /dev/sda rw,subvol=/b\n\
            32 1 0:41 / /tank/a rw - zfs tank/a rw\n\
            33 1 0:42 / /tank/b rw - zfs tank/b/c rw\n\
            34 1 0:43 / /other rw - zfs other rw\n\
            35 1 8:16 / /mnt/c rw - ext4 /dev/sdb rw\n";
        let ids: Vec<_> = MountLine::all(table.as_bytes()).map(identify).collect();
        let first = |id| ids.iter().position(|other| other == id).unwrap();
        assert!(ids.iter().map(first).eq([0, 0, 2, 2, 4, 5]));
        let names: Vec<_> = MountLine::all(table.as_bytes()).map(name).collect();
        assert_eq!(names[1..5], ["btrfs:0:40", "zfs:tank", "zfs:tank", "zfs:other"]);
    }
}
