//! System calls behave as they do on ext4, also where pjdfstest and fsx do not look.

mod contents;
mod model;
mod names;
mod permissions;
mod times;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr;

use crate::harness::Pool;

/// A mounted pool that is whole, and then one with two backends gone.
fn healthy_then_degraded() -> impl Iterator<Item = Pool> {
    [&[][..], &[0, 3]].into_iter().map(|lost| Pool::mounted_without(lost, ""))
}

fn open_for_update(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// A shared, writable mapping of the start of a file.
struct Mapping {
    start: *mut u8,
    len: usize,
}

impl Mapping {
    fn new(file: &File, len: usize) -> Self {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let start = unsafe {
            libc::mmap(ptr::null_mut(), len, protection, libc::MAP_SHARED, file.as_raw_fd(), 0)
        };
        assert_ne!(start, libc::MAP_FAILED);
        Self { start: start.cast(), len }
    }

    fn store(&self, offset: usize, byte: u8) {
        assert!(offset < self.len);
        // SAFETY: the offset is within the mapping, and no reference points into it.
        unsafe { self.start.add(offset).write_volatile(byte) }
    }

    fn load(&self, offset: usize) -> u8 {
        assert!(offset < self.len);
        // SAFETY: the offset is within the mapping.
        unsafe { self.start.add(offset).read_volatile() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is exactly the mapping that `new` made, and nothing uses it any more.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
