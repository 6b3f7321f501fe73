//! Each way to ask for durability without `fsync`, and what a crash leaves to do.

use std::fs::{self, File};
use std::io::IoSlice;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags, copy_file_range, fallocate};
use rustix::io::{ReadWriteFlags, pwritev2};

use super::{ASYNCHRONOUS_BYTES, open_direct, open_for_update, write_asynchronously};
use crate::harness::*;

/// Makes a change to `mnt/file` with the timer out of the way, kills the daemon, and requires the
/// change to be there.
fn survives_a_kill(pool: &Pool, options: &str, what: &str, change: impl FnOnce()) {
    let look = || {
        let script =
            "cd mnt; stat -c '%s %a %u %Y' file; cksum file; getfattr -d file; lsattr file";
        pool.shell(script).succeeds().stdout
    };
    pool.mount_with(&format!("commit=300,{options}"));
    let before = look();
    change();
    let after = look();
    assert_ne!(after, before, "{what} changed nothing");
    pool.kill();
    pool.mount();
    assert_eq!(look(), after, "{what} was undone");
    pool.unmount();
}

fn pool_with_files() -> Pool {
    let pool = Pool::mounted(3, "");
    write_file(&pool.at("file"), 1, ASYNCHRONOUS_BYTES as u64);
    write_file(&pool.at("source"), 2, 64 * KIB);
    pool.unmount();
    pool
}

#[test]
fn synchronous_changes_survive_a_kill_with_no_fsync() {
    let pool = Pool::create(3, "");
    write_file(&pool.path("source"), 1, MIB);
    for (options, script) in [
        ("", "dd if=source of=mnt/0 bs=256k oflag=sync"),
        ("", "dd if=source of=mnt/1 bs=256k oflag=direct,dsync"),
        (",sync", "dd if=source of=mnt/2 bs=256k"),
        (",dirsync", "dd if=source of=mnt/new bs=256k; mv mnt/new mnt/3"),
    ] {
        pool.mount_with(&format!("commit=300{options}"));
        pool.shell(script).succeeds();
        pool.kill();
    }
    pool.mount();
    pool.shell("for name in 0 1 2 3; do dd if=mnt/$name bs=1M iflag=direct | cmp - source; done")
        .succeeds();
}

#[test]
fn asynchronous_direct_writes_are_durable_if_they_ask_to_be() {
    let pool = pool_with_files();
    for (byte, what, open_flags, write_flags) in [
        (1, "O_DSYNC", libc::O_DSYNC, 0),
        (2, "O_SYNC", libc::O_SYNC, 0),
        (3, "RWF_DSYNC", 0, libc::RWF_DSYNC),
    ] {
        survives_a_kill(&pool, "async", what, || {
            write_asynchronously(&open_direct(&pool.at("file"), open_flags), byte, write_flags);
        });
    }
}

#[test]
fn one_write_of_an_ordinary_descriptor_is_durable_if_it_asks_to_be() {
    let pool = pool_with_files();
    for (byte, flags) in [(1, ReadWriteFlags::DSYNC), (2, ReadWriteFlags::SYNC)] {
        survives_a_kill(&pool, "async", "pwritev2", || {
            let file = File::options().write(true).open(pool.at("file")).unwrap();
            pwritev2(file, &[IoSlice::new(&[byte; 100])], 0, flags).unwrap();
        });
    }
}

#[test]
fn every_change_to_a_sync_mount_is_durable() {
    let pool = pool_with_files();
    survives_a_kill(&pool, "sync", "an asynchronous write", || {
        write_asynchronously(&open_direct(&pool.at("file"), 0), 1, 0);
    });
    for command in [
        "cp mnt/source",
        "chmod 400",
        "truncate -s 100",
        "fallocate -p -l 10",
        "setfattr -n user.a -v 1",
        "setfattr -x user.a",
        "chattr +i",
    ] {
        let change = || _ = pool.shell(&format!("{command} mnt/file")).succeeds();
        survives_a_kill(&pool, "sync", command, change);
    }
}

#[test]
fn every_change_through_a_synchronous_descriptor_is_durable() {
    let pool = pool_with_files();
    let open =
        |flags| File::options().write(true).custom_flags(flags).open(pool.at("file")).unwrap();
    survives_a_kill(&pool, "async", "copy_file_range", || {
        let source = File::open(pool.at("source")).unwrap();
        copy_file_range(source, None, open(libc::O_SYNC), None, 1000).unwrap();
    });
    survives_a_kill(&pool, "async", "fallocate", || {
        fallocate(open(libc::O_DSYNC), FallocateFlags::ZERO_RANGE, 0, 10).unwrap();
    });
    survives_a_kill(&pool, "async", "ftruncate", || open(libc::O_SYNC).set_len(1).unwrap());
}

#[test]
fn a_large_deletion_that_a_crash_interrupted_finishes_after_mounting() {
    const EXTENTS: u64 = 36_000;
    let pool = Pool::mounted(3, "");
    let file = open_for_update(&pool.at("file"));
    (0..EXTENTS).for_each(|index| file.write_all_at(&[1], 2 * index).unwrap());
    fs::remove_file(pool.at("file")).unwrap();
    pool.twillfs("jobs mnt pause").succeeds();
    file.sync_all().unwrap();
    pool.kill();

    pool.mount();
    let used_blocks =
        || rustix::fs::statvfs(pool.mount_point()).map(|space| space.f_blocks - space.f_bfree);
    assert_ne!(used_blocks(), Ok(0), "the mount waited for all of it");
    pool.sync();
    pool.kill();
    pool.check();
    pool.mount();
    pool.twillfs("jobs mnt resume").succeeds();
    wait_until("the space is back", || used_blocks() == Ok(0));
    pool.unmount_and_check(&[]);
}
