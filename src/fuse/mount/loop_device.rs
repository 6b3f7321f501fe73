//! Loop devices that hold no data, which the kernel detaches once nothing has them open or mounted.
//!
//! The NFS server identifies an export by its device number, unless it is given `fsid=`. The first
//! free number changes from boot to boot, and would send one pool's clients to another pool. So
//! each pool derives its numbers from its id, far above those that other programs use.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_ADD, LOOP_CTL_REMOVE, loop_config,
};
use rustix::fs::{CWD, FileType, MemfdFlags, Mode, major, makedev, memfd_create, minor, mknodat};

const LOOP_MAJOR: u32 = 7;
const MINOR_NUMBERS: u32 = 1 << 20;
/// What `losetup` shows as the backing file.
pub(super) const BACKING_FILE_NAME: &str = "twillfs";
/// A mount that is ending may hold its device for a moment, so a busy device is tried again.
const BUSY_ATTEMPTS: usize = 50;
const BUSY_POLL_PERIOD: Duration = Duration::from_millis(10);

/// The index of a mount's loop device. The next index is for its `sync_relay`.
pub(super) fn index_for_key(key: u64) -> io::Result<u32> {
    // This loads the module, whose parameters decide the range.
    open_control()?;
    let indexes = reserved_indexes();
    Ok(indexes.start + 2 * (key % (indexes.len() as u64 / 2)) as u32)
}

/// The device number that the relay has, if the mount with this device number has a relay.
pub(super) fn relay_device_of(device: u64) -> Option<u64> {
    let index = minor(device) / minors_per_device();
    let is_ours = major(device) == LOOP_MAJOR && reserved_indexes().contains(&index);
    is_ours.then(|| device_number(index + 1))
}

pub(super) struct LoopDevice {
    pub file: File,
    pub index: u32,
}

impl LoopDevice {
    pub fn empty(index: u32) -> io::Result<Self> {
        Self::over(memfd_create(BACKING_FILE_NAME, MemfdFlags::CLOEXEC)?.as_fd(), index)
    }

    /// Sets up a device that keeps `backing` open for as long as it is attached. The error is
    /// [`ErrorKind::ResourceBusy`] if the index is in use.
    pub fn over(backing: BorrowedFd<'_>, index: u32) -> io::Result<Self> {
        let control = open_control()?;
        for _ in 0..BUSY_ATTEMPTS {
            match Self::claim(&control, backing, index) {
                // Another daemon may have removed the device since it was added.
                Err(error)
                    if matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::NotFound) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENXIO) => {}
                outcome => return outcome,
            }
            thread::sleep(BUSY_POLL_PERIOD);
        }
        Err(io::Error::new(ErrorKind::ResourceBusy, format!("loop device {index} is in use")))
    }

    fn claim(control: &File, backing: BorrowedFd<'_>, index: u32) -> io::Result<Self> {
        allow_existing(command(control, LOOP_CTL_ADD, index))?;
        // A container's /dev does not gain new devices by itself.
        let (path, private) = (path_of(index), Mode::RUSR | Mode::WUSR);
        let made = mknodat(CWD, &path, FileType::BlockDevice, private, device_number(index));
        allow_existing(made.map_err(io::Error::from))?;
        let file = File::options().read(true).write(true).open(&path)?;
        configure(&file, backing).map(|()| Self { file, index })
    }
}

fn device_number(index: u32) -> u64 {
    makedev(LOOP_MAJOR, index * minors_per_device())
}

/// Removes the devices of a mount that has ended, and those that killed daemons have left detached.
/// Otherwise the kernel would offer them to other programs. It refuses to remove one that is in use.
pub(super) fn remove_detached(last_released_index: u32) -> io::Result<()> {
    let control = open_control()?;
    let remove = |index| {
        command(&control, LOOP_CTL_REMOVE, index)?;
        fs::remove_file(path_of(index))
    };
    for _ in 0..BUSY_ATTEMPTS {
        match remove(last_released_index) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                thread::sleep(BUSY_POLL_PERIOD)
            }
            _ => break,
        }
    }
    let reserved = reserved_indexes();
    for entry in fs::read_dir("/sys/block")? {
        let name = entry?.file_name();
        let index = name.to_str().and_then(|name| name.strip_prefix("loop")?.parse().ok());
        if let Some(index) = index.filter(|index| reserved.contains(index)) {
            // It fails for a device in use, and for a node that the kernel has removed itself.
            _ = remove(index);
        }
    }
    Ok(())
}

fn reserved_indexes() -> Range<u32> {
    let count = MINOR_NUMBERS / minors_per_device();
    count / 16..count
}

/// One for the device, and one for each partition that it may have.
fn minors_per_device() -> u32 {
    let partitions = fs::read_to_string("/sys/module/loop/parameters/max_part");
    partitions
        .ok()
        .and_then(|text| text.trim().parse::<u8>().ok())
        .map_or(1, |count| u32::from(count) + 1)
}

pub(super) fn path_of(index: u32) -> PathBuf {
    format!("/dev/loop{index}").into()
}

fn open_control() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/loop-control").map_err(|error| {
        io::Error::new(error.kind(), format!("cannot open /dev/loop-control: {error}"))
    })
}

fn command(control: &File, request: u32, index: u32) -> io::Result<()> {
    // SAFETY: the requests of the control device take an index by value.
    checked(unsafe { libc::ioctl(control.as_raw_fd(), request as _, libc::c_ulong::from(index)) })
}

fn configure(device: &File, backing: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the structure holds only integers, and zero asks for the default of each.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    config.fd = backing.as_raw_fd().cast_unsigned();
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32;
    // SAFETY: this request reads one `loop_config`, which outlives the call.
    checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) })
}

fn checked(returned: i32) -> io::Result<()> {
    if returned < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn allow_existing(outcome: io::Result<()>) -> io::Result<()> {
    outcome
        .or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}
