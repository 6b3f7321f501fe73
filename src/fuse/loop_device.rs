//! Empty loop devices, which the kernel frees by itself once nothing has them open or mounted.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LOOP_GET_STATUS64, loop_config,
    loop_info64,
};

/// Another process may take a free device between our finding it and our claiming it.
const ATTEMPTS: usize = 100;

pub(super) struct LoopDevice {
    file: File,
    path: PathBuf,
}

impl LoopDevice {
    /// Sets up a device that keeps `backing` open for as long as it exists.
    pub fn over(backing: BorrowedFd<'_>) -> io::Result<Self> {
        let control = open(Path::new("/dev/loop-control"))?;
        for _ in 0..ATTEMPTS {
            let path = PathBuf::from(format!("/dev/loop{}", find_free(&control)?));
            let file = open(&path)?;
            match configure(&file, backing) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                outcome => return outcome.map(|()| Self { file, path }),
            }
        }
        Err(io::Error::other("no loop device is free"))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn number(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.rdev())
    }
}

/// The device number of the filesystem that holds the backing file of a loop device.
pub(super) fn backing_filesystem(device: u64) -> io::Result<u64> {
    let path = PathBuf::from(format!("/dev/loop{}", rustix::fs::minor(device)));
    let file = File::open(&path)?;
    if file.metadata()?.rdev() != device {
        return Err(io::Error::other(format!("{} is another device", path.display())));
    }
    // SAFETY: the structure holds only integers.
    let mut status: loop_info64 = unsafe { std::mem::zeroed() };
    // SAFETY: this request writes one `loop_info64`, which outlives the call.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), LOOP_GET_STATUS64 as _, &raw mut status) })?;
    Ok(status.lo_device)
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot open {}: {error}", path.display()))
    })
}

fn find_free(control: &File) -> io::Result<i32> {
    // SAFETY: this request takes no argument.
    checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })
}

fn configure(device: &File, backing: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the structure holds only integers, and zero asks for the default of each.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    config.fd = backing.as_raw_fd().cast_unsigned();
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32;
    // SAFETY: this request reads one `loop_config`, which outlives the call.
    checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) })
        .map(drop)
}

fn checked(returned: i32) -> io::Result<i32> {
    if returned < 0 { Err(io::Error::last_os_error()) } else { Ok(returned) }
}
