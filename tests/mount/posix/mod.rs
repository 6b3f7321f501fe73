//! System calls and real programs behave as they do on ext4.

mod coherence;
mod conformance;
mod contents;
mod durability;
mod flags;
mod mapped;
mod model;
mod names;
mod permissions;
mod programs;
mod stalls;
mod times;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::ptr;

use crate::harness::{Disk, MIB, Pool};

const PRELUDE: &str = r#"
    as() { setpriv --reuid "$1" --regid "$(id -g "$1")" --groups "${GROUP:-65534}" "${@:2}"; }
    try() { if "$@" >/dev/null 2>&1; then echo "allowed: $*"; else echo "refused: $*"; fi; }
    show() { stat -c '%n %a %U %G %h' "$@"; getfattr -d -m - -e hex "$@"; }
"#;

/// Runs `script` on ext4 and on a mount. It must print the same, and leave the same behind.
fn behaves_like_ext4(script: &str) {
    let pool = Pool::create(3, "");
    pool.mount_with("allow_other,suid");
    pool.make_disk(9, Disk::Ext4(16 * MIB));
    let compare = |script: &str| {
        let [expected, found] = ["d9", "mnt"].map(|root| {
            let enter = format!("mkdir -p -m 777 {root}/test; cd {root}/test");
            pool.shell(&format!("{PRELUDE}\n{enter}\n{script}")).succeeds().stdout
        });
        assert!(found == expected, "ext4 says:\n{expected}\nbut the mount says:\n{found}");
    };
    compare(script);
    pool.remount();
    compare("for path in $(find . | sort); do show $path; done");
}

/// A mounted pool that is whole, and then one with two backends gone.
fn healthy_then_degraded() -> impl Iterator<Item = Pool> {
    [&[][..], &[0, 3]].into_iter().map(|lost| Pool::mounted_without(lost, ""))
}

fn open_for_update(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Writes to the start of a file with `io_submit`, as databases and virtual machines do, and waits for
/// its completion. `flags` are those of `pwritev2`.
fn write_asynchronously(file: &File, byte: u8, flags: i32) {
    #[repr(align(4096))]
    struct Block([u8; ASYNCHRONOUS_BYTES]);
    const PWRITE: u16 = 1;

    let block = Box::new(Block([byte; ASYNCHRONOUS_BYTES]));
    let (mut context, mut event) = (0 as libc::c_ulong, [0i64; 4]);
    // SAFETY: an `iocb` is plain numbers. Each pointer is to what its call expects, and the write
    // has ended before any of that is freed.
    unsafe {
        let mut request: libc::iocb = std::mem::zeroed();
        request.aio_lio_opcode = PWRITE;
        request.aio_rw_flags = flags;
        request.aio_fildes = file.as_raw_fd() as u32;
        request.aio_buf = block.0.as_ptr() as u64;
        request.aio_nbytes = ASYNCHRONOUS_BYTES as u64;
        let (requests, one) = ([&raw mut request], 1 as libc::c_long);
        assert_eq!(libc::syscall(libc::SYS_io_setup, one, &raw mut context), 0);
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, one, requests.as_ptr()), 1);
        let forever = ptr::null::<libc::timespec>();
        libc::syscall(libc::SYS_io_getevents, context, one, one, &raw mut event, forever);
        libc::syscall(libc::SYS_io_destroy, context);
    }
    assert_eq!(event[2], ASYNCHRONOUS_BYTES as i64);
}

const ASYNCHRONOUS_BYTES: usize = 256 << 10;

fn open_direct(path: &Path, flags: i32) -> File {
    File::options().write(true).custom_flags(libc::O_DIRECT | flags).open(path).unwrap()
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

// SAFETY: the memory is reached only by volatile loads and stores of single bytes.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is exactly the mapping that `new` made, and nothing uses it any more.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
