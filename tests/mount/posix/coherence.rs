//! The kernel's pages and the pool never show a program two different files.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::fs::{IFlags, SeekFrom, ioctl_getflags, ioctl_setflags, seek};
use rustix::io::Errno;

use super::{ASYNCHRONOUS_BYTES, Mapping, open_direct, open_for_update, write_asynchronously};
use crate::harness::*;

const FILE_BYTES: usize = 64 << 10;

#[test]
fn stores_to_a_mapped_hole_are_data_to_a_seek() {
    let pool = Pool::mounted(3, "");
    let file = open_for_update(&pool.at("file"));
    file.write_all_at(&[1; 64 << 10], 0).unwrap();
    file.set_len(8 * MIB).unwrap();
    let (mapping, reader) = (Mapping::new(&file, 8 << 20), File::open(pool.at("file")).unwrap());
    mapping.store(64 << 10, 2);
    let hole = seek(&reader, SeekFrom::Hole(0)).unwrap();
    assert!((64 * KIB + 1..MIB).contains(&hole), "the first hole is at {hole}");
    mapping.store(4 << 20, 3);
    assert_eq!(seek(&reader, SeekFrom::Data(MIB)), Ok(4 * MIB));
    assert_eq!(seek(&reader, SeekFrom::Data(5 * MIB)), Err(Errno::NXIO));
    assert_eq!((mapping.load(64 << 10), mapping.load(4 << 20)), (2, 3));
}

#[test]
fn copies_of_a_file_that_is_only_dirty_pages_are_whole() {
    let pool = Pool::mounted(3, "");
    fs::create_dir(pool.at("out")).unwrap();
    for (name, script) in [
        ("a", "cp mnt/a copy; mv copy mnt/out/a"),
        ("b", "cp mnt/b mnt/out"),
        // Writing the pages back moves the modification time, which tar remarks on with status 1.
        ("c", "tar -cSf archive -C mnt c || [ $? = 1 ]; tar -xf archive -C mnt/out"),
    ] {
        File::create(pool.at(name)).unwrap().set_len(8 * MIB).unwrap();
        assert_eq!(fs::metadata(pool.at(name)).unwrap().blocks(), 0);
        let mapping = Mapping::new(&open_for_update(&pool.at(name)), 8 << 20);
        mapping.store(4 << 20, 7);
        pool.shell(script).succeeds();
        assert_eq!(fs::read(pool.at("out").join(name)).unwrap()[4 << 20], 7, "{script}");
    }
}

#[test]
fn a_write_that_a_flag_forbids_shows_nowhere() {
    let pool = Pool::mounted(3, "");
    let file = open_for_update(&pool.at("file"));
    file.write_all_at(&[1; FILE_BYTES], 0).unwrap();
    file.sync_all().unwrap();
    let mapping = Mapping::new(&file, FILE_BYTES);
    let is_unchanged = || (0..FILE_BYTES).all(|offset| mapping.load(offset) == 1);
    assert!(is_unchanged());
    pool.shell("chattr +i mnt/file").succeeds();
    // The last ends in a page that is not cached, and that the kernel keeps locked meanwhile.
    for (offset, len) in
        [(0, FILE_BYTES), (100, 20_000), (5_000, 9), (5_000, 9), (4_096, FILE_BYTES + 10)]
    {
        let refusal = file.write_at(&vec![2; len], offset).unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::EPERM));
        assert!(is_unchanged(), "{len} refused bytes at {offset} show in a mapping");
    }
    mapping.store(0, 3);
    assert!(file.sync_all().is_err());
    wait_until("a refused store is gone", is_unchanged);
    assert!(fs::read(pool.at("file")).unwrap() == [1; FILE_BYTES]);
}

#[test]
fn a_refused_write_stays_unseen_whoever_opens_the_file_first() {
    let pool = Pool::mounted(3, "");
    let writer = File::create(pool.at("file")).unwrap();
    writer.write_all_at(&[1; FILE_BYTES], 0).unwrap();
    // These ioctls need no descriptor that can read. The kernel opens one of its own for them.
    ioctl_setflags(&writer, IFlags::IMMUTABLE).unwrap();
    let refuse_a_write = || {
        assert!(writer.write_at(&[2; FILE_BYTES], 0).is_err());
        assert_eq!(ioctl_getflags(&writer), Ok(IFlags::IMMUTABLE));
    };
    let is_unchanged = || fs::read(pool.at("file")).unwrap() == [1; FILE_BYTES];
    for _ in 0..10 {
        refuse_a_write();
        assert!(is_unchanged(), "refused bytes show while their writer has the file open");
    }
    refuse_a_write();
    drop(writer);
    assert!(is_unchanged(), "refused bytes show after their writer has closed the file");
}

#[test]
fn a_write_to_a_full_pool_shows_nowhere() {
    let pool = Pool::create_on(&[Disk::Tmpfs(32 * MIB); 3], "");
    pool.mount();
    let file = open_for_update(&pool.at("file"));
    file.write_all_at(&[0; FILE_BYTES], 0).unwrap();
    let mapping = Mapping::new(&file, FILE_BYTES);
    let mut filler = File::create(pool.at("filler")).unwrap();
    for byte in (1..=u8::MAX).cycle() {
        while filler.write(&[1; FILE_BYTES]).is_ok() {}
        let before = mapping.load(0);
        if let Err(refusal) = file.write_all_at(&[byte; FILE_BYTES], 0) {
            assert_eq!((refusal.raw_os_error(), mapping.load(0)), (Some(libc::ENOSPC), before));
            break;
        }
    }
}

#[test]
fn a_write_to_a_pool_that_has_lost_too_much_shows_nowhere() {
    let pool = Pool::mounted(3, "--parity 1");
    let file = open_for_update(&pool.at("file"));
    file.write_all_at(&[1; FILE_BYTES], 0).unwrap();
    let mapping = Mapping::new(&file, FILE_BYTES);
    assert_eq!(mapping.load(0), 1);
    pool.unplug(0);
    pool.unplug(1);
    wait_until("writes fail", || fs::write(pool.at("probe"), "x").is_err());
    let refusal = file.write_at(&[2; FILE_BYTES], 0).unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::EIO));

    pool.replug(0);
    pool.replug(1);
    pool.wait_until_healthy();
    assert_eq!(mapping.load(0), 1);
}

#[test]
fn an_asynchronous_direct_write_leaves_no_old_pages() {
    let pool = Pool::mounted(3, "");
    let path = &pool.at("file");
    fs::write(path, vec![0; ASYNCHRONOUS_BYTES]).unwrap();
    let file = open_direct(path, 0);
    for byte in 1..=30 {
        racing(3, || _ = fs::read(path).unwrap(), || write_asynchronously(&file, byte, 0));
        assert!(fs::read(path).unwrap() == vec![byte; ASYNCHRONOUS_BYTES], "write {byte}");
    }
}

/// Runs `writer` while several other threads call `rival` over and over.
fn racing(threads: usize, rival: impl Fn() + Sync, writer: impl FnOnce() + Send) {
    let is_racing = AtomicBool::new(true);
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                while is_racing.load(Ordering::Relaxed) {
                    rival();
                }
            });
        }
        let written = scope.spawn(writer).join();
        is_racing.store(false, Ordering::Relaxed);
        written.unwrap();
    });
}

#[test]
fn whoever_follows_a_log_sees_only_what_was_appended() {
    let pool = Pool::mounted(3, "");
    let mut log = File::options().append(true).create(true).open(pool.at("log")).unwrap();
    let reader = File::open(pool.at("log")).unwrap();
    let follow = || {
        let mut tail = [0; 100];
        let start = reader.metadata().unwrap().len().saturating_sub(50);
        let len = reader.read_at(&mut tail, start).unwrap();
        assert!(!tail[..len].contains(&0), "zeros follow byte {start}");
    };
    racing(3, follow, || (0..5000).for_each(|_| log.write_all(&[1; 13]).unwrap()));
    assert!(fs::read(pool.at("log")).unwrap() == [1; 65_000]);
}

#[test]
fn a_writer_that_cannot_read_and_a_mapping_share_a_page_and_lose_nothing() {
    let pool = Pool::mounted(3, "");
    let writer = File::create(pool.at("file")).unwrap();
    writer.write_all_at(&[0; 4096], 0).unwrap();
    let file = open_for_update(&pool.at("file"));
    let mapping = Mapping::new(&file, 4096);
    let count = || {
        let next = mapping.load(0).wrapping_add(1);
        mapping.store(0, next);
        assert_eq!(mapping.load(0), next, "a store is lost");
    };
    racing(1, count, || {
        for offset in 1..4096 {
            writer.write_all_at(&[7], offset).unwrap();
            assert_eq!(mapping.load(offset as usize), 7, "the write at {offset} does not show");
        }
    });
    let last = mapping.load(0);
    drop((mapping, file, writer));
    pool.remount();
    assert!(fs::read(pool.at("file")).unwrap() == [&[last][..], &[7; 4095]].concat());
}
