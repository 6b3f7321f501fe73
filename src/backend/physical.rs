//! Finding the physical disks under a directory, and whether the kernel still has them.
//!
//! sysfs leads from a filesystem's block device through partitions, device-mapper, md and btrfs to
//! the disks. It answers from the kernel's memory, so nothing here spins up a disk.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use serde::{Deserialize, Serialize};

const BTRFS_MAGIC: u32 = 0x9123_683e;
/// The size of `struct btrfs_ioctl_fs_info_args`, and where the filesystem's UUID lies in it.
const BTRFS_INFO_BYTES: usize = 1024;
const BTRFS_UUID_OFFSET: usize = 16;
const BTRFS_IOC_FS_INFO: Opcode = opcode::read::<[u8; BTRFS_INFO_BYTES]>(0x94, 31);

/// The states in which a SCSI disk or an NVMe controller fails every request.
const FAILED_STATES: [&str; 3] = ["offline", "transport-offline", "dead"];
/// What precedes the serial number in a SCSI disk's page of vital product data.
const VPD_HEADER_BYTES: usize = 4;

/// Something that fails as a whole: a disk, a loop device, or a filesystem with no block device.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PhysicalDisk {
    /// Unique among the disks that are attached now. It may differ after a reboot.
    pub(crate) name: String,
    pub(crate) model: Option<String>,
    pub(crate) serial: Option<String>,
}

impl PhysicalDisk {
    /// A disk of which nothing but the name is known.
    pub(crate) fn named(name: String) -> Self {
        Self { name, model: None, serial: None }
    }

    /// Whether any disk is in both lists.
    pub(crate) fn any_shared(first: &[Self], second: &[Self]) -> bool {
        first.iter().any(|disk| second.iter().any(|other| other.name == disk.name))
    }
}

/// The sysfs directory of a block device or of a btrfs filesystem.
pub(super) struct Volume(PathBuf);

impl Volume {
    /// The volume that holds `directory`, unless there is none or sysfs does not show it.
    pub(super) fn holding(directory: &OwnedFd) -> io::Result<Option<Self>> {
        let path = if rustix::fs::fstatfs(directory)?.f_type as u32 == BTRFS_MAGIC {
            format!("/sys/fs/btrfs/{}", btrfs_uuid(directory)?)
        } else {
            let device = rustix::fs::fstat(directory)?.st_dev;
            format!("/sys/dev/block/{}:{}", major(device), minor(device))
        };
        Ok(fs::canonicalize(path).ok().map(Self))
    }

    /// The disks at the bottom of its stack, sorted.
    pub(super) fn disks(&self) -> Vec<PhysicalDisk> {
        let lower = self.lower();
        if lower.is_empty() {
            return self.describe().into_iter().collect();
        }
        let mut disks: Vec<_> = lower.iter().flat_map(Self::disks).collect();
        disks.sort();
        disks.dedup();
        disks
    }

    /// Whether it may still serve requests. An array that has lost only some of its disks may.
    pub(super) fn is_attached(&self) -> bool {
        let has_failed = |state: String| FAILED_STATES.contains(&state.as_str());
        let lower = self.lower();
        self.0.exists()
            && self.attribute("size").is_none_or(|sectors| sectors != "0")
            && !self.attribute("device/state").is_some_and(has_failed)
            && (lower.is_empty() || lower.iter().any(Self::is_attached))
    }

    /// The volumes that it is built on. The link to one that has been unplugged leads nowhere.
    fn lower(&self) -> Vec<Self> {
        if self.0.join("partition").exists() {
            return vec![Self(self.0.join(".."))];
        }
        let listings =
            ["slaves", "devices"].into_iter().flat_map(|name| self.0.join(name).read_dir());
        listings.flatten().flatten().map(|entry| Self(entry.path())).collect()
    }

    fn describe(&self) -> Option<PhysicalDisk> {
        // The namespaces of an NVMe drive are separate block devices, so its controller names it.
        let controller = real_name(&self.0.join("device")).filter(|name| name.starts_with("nvme"));
        let scsi_serial = || {
            let page = fs::read(self.0.join("device/vpd_pg80")).ok()?;
            printable(page.get(VPD_HEADER_BYTES..)?)
        };
        let serial = self.attribute("device/serial").or_else(|| self.attribute("serial"));
        Some(PhysicalDisk {
            name: controller.or_else(|| real_name(&self.0))?,
            model: self.attribute("device/model"),
            serial: serial.or_else(scsi_serial),
        })
    }

    fn attribute(&self, name: &str) -> Option<String> {
        printable(&fs::read(self.0.join(name)).ok()?)
    }
}

/// The last part of the path that a link leads to.
fn real_name(link: &Path) -> Option<String> {
    Some(fs::canonicalize(link).ok()?.file_name()?.to_string_lossy().into_owned())
}

/// Text from a disk's firmware, without padding and control characters. `None` if that leaves none.
fn printable(bytes: &[u8]) -> Option<String> {
    let shown = bytes.iter().filter(|byte| byte.is_ascii_graphic() || **byte == b' ');
    let text: String = shown.map(|byte| char::from(*byte)).collect();
    Some(text.trim().to_owned()).filter(|text| !text.is_empty())
}

fn btrfs_uuid(directory: &OwnedFd) -> io::Result<String> {
    let mut info = [0_u8; BTRFS_INFO_BYTES];
    // SAFETY: the opcode carries the size of `info`, which the kernel reads and fills, and any
    // bytes are a valid array.
    unsafe { ioctl(directory, Updater::<BTRFS_IOC_FS_INFO, _>::new(&mut info)) }?;
    let uuid = &info[BTRFS_UUID_OFFSET..];
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    Ok([0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex(&uuid[group])).join("-"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use tempfile::TempDir;

    use super::*;

    /// A volume group on a RAID-1 of two partitions, an NVMe drive with two namespaces, and a btrfs
    /// on both of those, laid out as the kernel does.
    fn sysfs() -> TempDir {
        let root = tempfile::tempdir().unwrap();
        let files: [(&str, &[u8]); 9] = [
            ("sda/size", b"100\n"),
            ("sda/sda1/partition", b"1\n"),
            ("sda/device/model", b"Spinner 4000    \n"),
            ("sda/device/vpd_pg80", b"\0\x80\0\x20   S123\0"),
            ("sda/device/state", b"running\n"),
            ("sdb/size", b"100\n"),
            ("sdb/sdb2/partition", b"2\n"),
            ("nvme0/serial", b"N456  \n"),
            ("nvme0/state", b"live\n"),
        ];
        let links = [
            ("md0/slaves/sda1", "sda/sda1"),
            ("md0/slaves/sdb2", "sdb/sdb2"),
            ("dm-0/slaves/md0", "md0"),
            ("nvme0n1/device", "nvme0"),
            ("nvme0n2/device", "nvme0"),
            ("btrfs/devices/dm-0", "dm-0"),
            ("btrfs/devices/nvme0n1", "nvme0n1"),
            ("btrfs/devices/nvme0n2", "nvme0n2"),
        ];
        let place = |name: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        files.iter().for_each(|(name, contents)| fs::write(place(name), contents).unwrap());
        links.iter().for_each(|(name, target)| symlink(place(target), place(name)).unwrap());
        root
    }

    #[test]
    fn every_kind_of_stack_leads_to_its_disks() {
        let root = sysfs();
        let disks = |name: &str| Volume(root.path().join(name)).disks();
        let names = |name| disks(name).into_iter().map(|disk| disk.name).collect::<Vec<_>>();
        assert_eq!(names("sdb/sdb2"), ["sdb"]);
        assert_eq!(names("dm-0"), ["sda", "sdb"]);
        assert_eq!(names("btrfs"), ["nvme0", "sda", "sdb"]);

        let PhysicalDisk { model, serial, .. } = disks("sda/sda1").remove(0);
        assert_eq!((model.as_deref(), serial.as_deref()), (Some("Spinner 4000"), Some("S123")));
        assert_eq!(disks("nvme0n2")[0].serial.as_deref(), Some("N456"));
    }

    #[test]
    fn a_stack_is_attached_until_its_last_disk_is_removed_or_offline() {
        let root = sysfs();
        let is_attached = |name: &str| Volume(root.path().join(name)).is_attached();
        fs::remove_dir_all(root.path().join("sdb")).unwrap();
        assert!(is_attached("dm-0") && !is_attached("sdb/sdb2"));

        fs::write(root.path().join("sda/device/state"), "offline\n").unwrap();
        assert!(is_attached("btrfs") && !is_attached("dm-0"));

        fs::write(root.path().join("nvme0/state"), "dead\n").unwrap();
        assert!(!is_attached("btrfs"));
    }
}
