//! Names, listings and file handles, as file servers use them.

use std::collections::BTreeSet;
use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::fs::{Dir, statvfs};

use super::healthy_then_degraded;
use crate::harness::*;

#[test]
fn names_are_up_to_255_bytes_of_any_kind() {
    for pool in healthy_then_degraded() {
        let bytes: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').chain([0xff]).collect();
        let name = OsStr::from_bytes(&bytes);
        let target = "t".repeat(4095);
        symlink(&target, pool.at(name)).unwrap();
        let too_long = File::create(pool.at("n".repeat(256))).unwrap_err();
        assert_eq!(too_long.raw_os_error(), Some(libc::ENAMETOOLONG));

        pool.remount();
        assert_eq!(statvfs(pool.mount_point()).unwrap().f_namemax, 255);
        let listed =
            fs::read_dir(pool.mount_point()).unwrap().map(|entry| entry.unwrap().file_name());
        assert_eq!(listed.collect::<Vec<_>>(), [name]);
        assert_eq!(fs::read_link(pool.at(name)).unwrap(), Path::new(&target));
    }
}

#[test]
fn a_file_takes_65000_names_and_no_more() {
    let pool = Pool::mounted(3, "");
    fs::write(pool.at("0"), "").unwrap();
    let link = |index: u32| fs::hard_link(pool.at("0"), pool.at(index.to_string()));
    (1..65_000).try_for_each(link).unwrap();
    assert_eq!(link(65_000).unwrap_err().raw_os_error(), Some(libc::EMLINK));
    assert_eq!(fs::metadata(pool.at("0")).unwrap().nlink(), 65_000);
}

/// As an NFS server does, each piece is read through a new descriptor.
#[test]
fn a_listing_resumes_across_changes_and_remounts() {
    for pool in healthy_then_degraded() {
        pool.shell("cd mnt; seq -f 'stays%g' 300 | sed 'p; s/stays/goes/' | xargs touch")
            .succeeds();
        let (mut offset, mut listed) = (0, BTreeSet::new());
        for round in 1.. {
            let mut directory = Dir::new(File::open(pool.mount_point()).unwrap()).unwrap();
            directory.seek(offset).unwrap();
            let piece: Vec<_> = directory.take(51).map(Result::unwrap).collect();
            let Some(last) = piece.last() else { break };
            offset = last.offset();
            for name in piece.iter().map(|entry| entry.file_name().to_str().unwrap()) {
                assert!(listed.insert(name.to_owned()), "{name} was listed twice");
                if name.starts_with("goes") {
                    fs::remove_file(pool.at(name)).unwrap();
                }
            }
            if round < 8 {
                // Replacing an entry, whether listed yet or not, does not move it.
                fs::write(pool.at("new"), "").unwrap();
                fs::rename(pool.at("new"), pool.at(format!("stays{}", 300 / round))).unwrap();
            }
            if round % 5 == 0 {
                pool.remount();
            }
        }
        assert_eq!(listed.len(), 2 + 600);
    }
}

#[test]
fn renaming_each_entry_as_it_is_listed_comes_to_an_end() {
    let pool = Pool::mounted(3, "");
    pool.shell("cd mnt; seq 1500 | xargs touch").succeeds();
    let entries = fs::read_dir(pool.mount_point()).unwrap().take(2000);
    let renamed = entries.map(|entry| entry.unwrap().path()).inspect(|path| {
        fs::rename(path, path.with_added_extension("old")).unwrap();
    });
    assert_eq!(renamed.count(), 1500);
}

#[test]
fn a_file_that_is_replaced_over_and_over_can_always_be_read() {
    let pool = Pool::mounted(3, "");
    let (path, next) = (pool.at("settings"), pool.at("next"));
    fs::write(&path, "whole").unwrap();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                assert_eq!(fs::read_to_string(&path).unwrap(), "whole");
            }
        });
        let replace = |_| fs::write(&next, "whole").and_then(|()| fs::rename(&next, &path));
        let replaced = (0..500).try_for_each(replace);
        is_done.store(true, Ordering::Relaxed);
        replaced.unwrap();
    });
}

/// A `struct file_handle`, which is what an NFS server gives its clients.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Self {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount_id) = (Self { len: 128, kind: 0, bytes: [0; 128] }, 0);
        // SAFETY: the pointers are valid for the call, and `len` says how much space follows.
        let status = unsafe {
            let (call, at) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD);
            libc::syscall(call, at, path.as_ptr(), &raw mut handle, &raw mut mount_id, 0)
        };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let mount = File::open(pool.mount_point())?;
        // SAFETY: the handle is one that the kernel filled in, and a new descriptor is ours alone.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, 0) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

fn handles_and_inode_numbers_survive(pool: &Pool, upheaval: impl FnOnce()) {
    pool.shell("cd mnt; mkdir -p a/b; echo kept >a/b/file; ln a/b/file link; touch gone")
        .succeeds();
    let [file, directory, gone] =
        ["a/b/file", "a/b", "gone"].map(|name| Handle::of(&pool.at(name)));
    let number = fs::metadata(pool.at("link")).unwrap().ino();
    pool.shell("mv mnt/a mnt/moved; rm mnt/gone").succeeds();
    upheaval();
    pool.remount();
    fs::write(pool.at("newer"), "").unwrap();

    let file = file.open(pool).unwrap();
    assert_eq!(file.metadata().map(|found| (found.ino(), found.nlink())).unwrap(), (number, 2));
    assert_eq!(io::read_to_string(file).unwrap(), "kept\n");
    let directory = directory.open(pool).unwrap();
    let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd())).unwrap();
    assert_eq!(path, pool.at("moved/b"));
    assert_eq!(gone.open(pool).unwrap_err().raw_os_error(), Some(libc::ESTALE));
}

#[test]
fn handles_and_inode_numbers_survive_migrations_and_remounts() {
    let pool = Pool::mounted(4, "");
    handles_and_inode_numbers_survive(&pool, || {
        pool.twillfs("add mnt --backend d4 --wait").succeeds();
        pool.twillfs("convert mnt --code short --wait").succeeds();
    });
}

#[test]
fn handles_and_inode_numbers_survive_the_loss_of_two_backends() {
    let pool = Pool::mounted(5, "--parity 2");
    handles_and_inode_numbers_survive(&pool, || {
        pool.sync();
        [0, 3].into_iter().for_each(|index| pool.unplug(index));
    });
}

#[test]
fn the_handle_of_a_file_that_a_crash_undid_leads_to_no_other() {
    let pool = Pool::create(3, "");
    pool.mount_with("commit=300");
    fs::write(pool.at("undone"), "").unwrap();
    let handle = Handle::of(&pool.at("undone"));
    pool.kill();
    pool.mount();
    fs::write(pool.at("other"), "").unwrap();
    assert!(!pool.at("undone").exists());
    assert_eq!(handle.open(&pool).unwrap_err().raw_os_error(), Some(libc::ESTALE));
}
