//! SIGTERM while programs have stored into shared mappings, which the kernel has not written back.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr;

use rustix::process::Signal;

use crate::harness::*;

const FILE_BYTES: usize = 4 << 20;

/// A mapping of a whole file, every byte of which has been overwritten with `n`.
struct DirtyMapping(*mut libc::c_void);

impl DirtyMapping {
    fn of(path: &Path) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let start =
            unsafe { libc::mmap(ptr::null_mut(), FILE_BYTES, protection, libc::MAP_SHARED, fd, 0) };
        assert_ne!(start, libc::MAP_FAILED);
        // SAFETY: these are the bytes that were just mapped.
        unsafe { start.cast::<u8>().write_bytes(b'n', FILE_BYTES) };
        Self(start)
    }
}

impl Drop for DirtyMapping {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the mapping.
        unsafe { libc::munmap(self.0, FILE_BYTES) };
    }
}

/// Root's usual mount, and the plain one that other users get.
const KINDS: [&str; 2] = ["cache=1M", "cache=1M,nosyncfs"];

/// Ends the daemon while `map` holds a mapping of `mnt/file`, and requires every store to be kept.
fn stores_are_kept(map: impl Fn(&Pool) -> DirtyMapping) {
    for options in KINDS {
        let pool = Pool::create(3, "");
        pool.mount_with(options);
        fs::write(pool.at("file"), vec![b'o'; FILE_BYTES]).unwrap();
        let mapping = map(&pool);
        pool.daemon().signal(Signal::TERM);
        pool.daemon().wait().succeeds();
        assert!(!pool.is_mount_point("mnt") && !pool.is_mount_point("bound"));
        drop(mapping);
        pool.mount();
        let is_kept = fs::read(pool.at("file")).unwrap() == vec![b'n'; FILE_BYTES];
        assert!(is_kept, "stores were lost with -o {options}");
    }
}

#[test]
fn stores_are_kept_also_through_a_bind_mount_whose_original_is_gone() {
    stores_are_kept(|pool| DirtyMapping::of(&pool.at("file")));
    stores_are_kept(|pool| {
        pool.shell("mkdir bound; mount -B mnt bound; umount -i mnt").succeeds();
        DirtyMapping::of(&pool.path("bound/file"))
    });
}

#[test]
fn stores_are_kept_after_a_lazy_unmount() {
    stores_are_kept(|pool| {
        let mapping = DirtyMapping::of(&pool.at("file"));
        pool.detach("mnt");
        mapping
    });
}

#[test]
fn stores_are_kept_in_another_mount_namespace() {
    stores_are_kept(|pool| {
        let (process, _) = start_mount_namespace(pool);
        let path = format!("/proc/{}/root{}", process.pid(), pool.at("file").display());
        DirtyMapping::of(path.as_ref())
    });
}

#[test]
fn a_daemon_that_cannot_keep_the_stores_says_so() {
    for options in KINDS {
        let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 3], "");
        pool.mount_with(options);
        File::create(pool.at("file")).unwrap().set_len(FILE_BYTES as u64).unwrap();
        pool.shell("cat /dev/urandom >mnt/filler").exits(1).says("No space left");
        let _mapping = DirtyMapping::of(&pool.at("file"));
        pool.detach("mnt");
        pool.daemon().signal(Signal::TERM);
        pool.daemon().wait().exits(1).says("memory-mapped files could not be saved");
    }
}
