//! Accidents that users of other redundant filesystems have met.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use crate::harness::*;

#[test]
fn the_mount_point_of_an_absent_disk_counts_as_missing_and_stays_empty() {
    let pool = Pool::create_on(&[Disk::Tmpfs(128 * MIB); 5], "");
    pool.unplug(1);
    pool.twillfs(&format!("mount {} mnt", pool.dirs())).succeeds().says("d1").says("missing");
    let files = Files::assorted(&pool.at("files"), 1);
    assert_eq!(pool.status().backend(1).state, "missing");
    pool.twillfs("scrub mnt --wait").exits(3);
    files.verify();
    pool.twillfs("unmount mnt").succeeds();
    pool.twillfs(&format!("check {}", pool.dirs())).exits(3);
    assert!(is_empty(&pool.backend(1)));
}

/// Reads all of `files`, where each piece must be right or fail with `EIO`. Returns the failures.
#[track_caller]
fn count_unreadable_pieces(files: &Files) -> usize {
    let mut failures = 0;
    for (path, seed, len) in files.iter() {
        let file = File::open(&path).unwrap();
        assert_eq!(file.metadata().unwrap().len(), len);
        for offset in (0..len).step_by(64 << 10) {
            let mut piece = vec![0; (len - offset).min(64 * KIB) as usize];
            if let Err(error) = file.read_exact_at(&mut piece, offset) {
                assert_eq!(error.raw_os_error(), Some(libc::EIO), "{path:?} at {offset}: {error}");
                failures += 1;
            } else {
                assert!(piece == content(seed, offset, piece.len() as u64), "{path:?} at {offset}");
            }
        }
    }
    failures
}

fn resumes_after_a_dock_drops(dropped: &[usize]) {
    let pool = Pool::create_on(&[Disk::Tmpfs(128 * MIB); 5], "");
    pool.mount();
    let cold = Files::assorted(&pool.at("cold"), 1);
    pool.remount();
    // Looked up now, since with every backend gone there is no catalog to read either.
    assert!(cold.iter().all(|(path, ..)| path.exists()));
    let synced = Files::assorted(&pool.at("synced"), 2);
    let mut open = File::create(pool.at("open")).unwrap();

    pool.without(dropped, || {
        let written = open.write_all(&content(3, 0, MIB)).and_then(|()| open.sync_all());
        assert_eq!(written.unwrap_err().raw_os_error(), Some(libc::EIO));
        wait_until("the pool is unavailable", || pool.status().state == "unavailable");
        pool.twillfs("status mnt").exits(4);
        assert!(count_unreadable_pieces(&cold) > 0);
    });
    drop(open);

    pool.wait_until_healthy();
    cold.verify();
    assert!(pool.status().damaged_files.is_empty());
    let later = Files::assorted(&pool.at("later"), 4);
    pool.remount();
    [cold, synced, later].iter().for_each(Files::verify);
    pool.unmount();
    pool.check();
}

#[test]
fn a_dock_drops_more_backends_than_parity_covers_and_they_return() {
    resumes_after_a_dock_drops(&[0, 2, 3]);
}

#[test]
fn a_dock_drops_every_backend_and_they_return() {
    resumes_after_a_dock_drops(&[0, 1, 2, 3, 4]);
}

#[test]
fn halves_that_were_both_written_are_never_merged() {
    let pool = Pool::create(4, "--parity 2");
    pool.mount();
    let shared = Files::assorted(&pool.at("shared"), 1);
    pool.unmount();
    for (away, name) in [([2, 3], "left"), ([0, 1], "right")] {
        pool.without(&away, || {
            pool.mount();
            pool.shell("touch mnt/new").exits(1).says("Read-only file system");
            pool.unmount();
            pool.mount_with("degraded");
            write_file(&pool.at(name), 2, MIB);
            pool.unmount();
        });
    }

    let before = [0, 1, 2, 3].map(|index| Tree::read(&pool.backend(index)));
    for arguments in ["d0 d1 d2 d3", "-o degraded d3 d2 d1 d0", "d0"] {
        let refusal = pool.twillfs(&format!("mount {arguments} mnt")).exits(1).says("diverged");
        refusal.says("d0").says("d1").says("d2").says("d3").says("To keep one side");
    }

    // Keep the left side as the message says. The right side turns up again meanwhile.
    pool.without(&[2, 3], || pool.mount_with("degraded"));
    wait_until("the other side is named", || {
        pool.twillfs("status mnt").stdout.contains("diverged")
    });
    pool.twillfs("replace mnt --backend d2 --with d4 --wait").succeeds();
    pool.twillfs("replace mnt --backend d3 --with d5 --wait").succeeds();
    pool.set_members([0, 1, 4, 5]);
    pool.wait_until_healthy();
    pool.remount();
    shared.verify();
    verify_file(&pool.at("left"), 2, MIB);
    assert!(!pool.at("right").exists());
    [2, 3].into_iter().for_each(|index| before[index].verify(&pool.backend(index)));
}

#[test]
fn swapped_paths_and_the_order_of_arguments_do_not_matter() {
    let pool = Pool::mounted(5, "");
    let files = Files::assorted(&pool.at("files"), 1);
    let first_id = pool.status().backend(0).id.clone();
    pool.unmount();

    pool.shell("mv d0 held; mv d3 d0; mv d4 d3; mv held d4").succeeds();
    pool.set_members([2, 4, 0, 3, 1]);
    pool.mount();
    let status = pool.status();
    assert_eq!((status.state.as_str(), &status.backend(4).id), ("healthy", &first_id));
    files.verify();

    pool.shell("mv d4 held; mv d1 d4; mv held d1").succeeds();
    wait_until("the swap is followed", || pool.status().backend(1).id == first_id);
    pool.wait_until_healthy();
    pool.remount();
    files.verify();
    pool.unmount();
    pool.check();
}

/// Offers `d9` to a pool, which must say `what` it is and leave it untouched.
fn is_named_and_left_untouched(make_d9: &str, what: &str) {
    let pool = Pool::mounted(5, "");
    let old = Files::assorted(&pool.at("old"), 1);
    pool.unmount();
    pool.shell(make_d9).succeeds();
    let untouched = Tree::read(&pool.backend(9));
    pool.twillfs(&format!("mount d9 {} mnt", pool.dirs())).exits(1).says("d9").says(what);

    pool.mount();
    pool.twillfs("add mnt --backend d9").exits(1).says("d9");
    pool.unplug(0);
    fs::rename(pool.backend(9), pool.backend(0)).unwrap();
    wait_until("it is named", || pool.twillfs("status mnt").stdout.contains(what));
    let new = Files::assorted(&pool.at("new"), 2);
    pool.unmount();

    // Not named, it is only met at the last path of a member.
    pool.set_members(1..5);
    pool.mount();
    assert_eq!(pool.status().backend(0).state, "missing");
    old.verify();
    new.verify();
    pool.unmount();
    untouched.verify(&pool.backend(0));
}

#[test]
fn a_clone_is_named_and_left_untouched() {
    is_named_and_left_untouched("cp -a d2 d9", "clone");
}

#[test]
fn a_disk_of_another_pool_is_named_and_left_untouched() {
    is_named_and_left_untouched("twillfs create d8 d9", "another pool");
}

#[test]
fn a_disk_that_is_pulled_while_idle_is_reported() {
    let pool = Pool::create(5, "");
    pool.shell(
        r#"printf '#!/bin/sh\n{ echo "$@"; env; } >>%s/events\n' "$PWD" >notify
           chmod +x notify; touch events"#,
    )
    .succeeds();
    pool.mount_with("on_event=$PWD/notify");
    pool.unplug(2);

    let path = pool.backend(2).display().to_string();
    wait_until("the program is told", || {
        let events = fs::read_to_string(pool.path("events")).unwrap();
        events.contains("lost") && events.contains(&path)
    });
    assert!(pool.daemon().stderr().contains(&path));
    pool.twillfs("status mnt").exits(3).says(&path).says("twillfs replace");
}

/// The sectors that the device under a backend has read and written.
fn device_traffic(pool: &Pool, index: usize) -> String {
    let script = format!(
        "sync -f d{index}; awk '{{print $3, $7}}' /sys/dev/block/$(mountpoint -d d{index})/stat"
    );
    pool.shell(&script).succeeds().stdout
}

#[test]
fn an_idle_pool_lets_its_disks_sleep() {
    let pool = Pool::create_on(&[Disk::Ext4(128 * MIB); 3], "");
    let traffic = || [0, 1, 2].map(|index| device_traffic(&pool, index));
    let at_first = traffic();
    pool.mount_with("commit=1");
    Files::assorted(&pool.at("files"), 1);
    fs::write(pool.at("unsynced"), "left to the timer").unwrap();
    thread::sleep(Duration::from_secs(3));

    let settled = traffic();
    assert_ne!(settled, at_first);
    for _ in 0..scaled(5, 120) {
        pool.shell("twillfs status mnt; df mnt; ls -l mnt; sync mnt; sleep 1").succeeds();
    }
    assert_eq!(traffic(), settled);
}

#[test]
fn beyond_parity_listings_are_whole_and_reads_are_right_or_fail() {
    let pool = Pool::mounted(5, "");
    let many = Files::write(&pool.at("many"), 1, [3000; 500]);
    let assorted = Files::assorted(&pool.at("assorted"), 2);
    let list = || pool.shell("find mnt -printf '%p %y %s %m %T@\\n'").succeeds().stdout;
    let listing = list();
    pool.unmount();
    let serves_what_it_can = || {
        pool.mount();
        assert_eq!(list(), listing);
        assert!(count_unreadable_pieces(&many) + count_unreadable_pieces(&assorted) > 0);
        wait_until("status reports it", || pool.twillfs("status mnt").status.code() == Some(4));
        pool.unmount();
    };

    pool.without(&[0, 1, 4], serves_what_it_can);
    pool.without(&[0, 1, 2, 3], serves_what_it_can);
    pool.check();
    pool.shell("find d{0,1,2}/segments -type f -exec shred --exact -n 0 --zero {} +").succeeds();
    serves_what_it_can();
}

#[test]
fn rotten_and_missing_columns_are_read_around() {
    let pool = Pool::mounted(5, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    pool.shell(
        "find d1/segments -type f -exec shred --exact -n 1 {} +
         find d3/segments -type f -delete",
    )
    .succeeds();

    pool.mount_with("ro");
    files.verify();
    let status = pool.status();
    assert!(status.backend(1).checksum_errors > 0 && status.damaged_files.is_empty(), "{status:?}");
}

#[test]
fn backends_need_no_holes_xattrs_or_fallocate_and_few_inodes() {
    let pool = Pool::blank(3);
    pool.shell(
        "mkdir d1 d2; truncate -s 128M exfat.img ext2.img
         mkfs.exfat exfat.img
         mkfs.ext2 -q -N 64 ext2.img; mount -o loop ext2.img d1
         mount -t tmpfs -o size=128M,nr_inodes=32 tmpfs d2",
    )
    .succeeds();
    pool.shell("mkdir d0; mount -t exfat-fuse -o loop,umask=077 exfat.img d0").succeeds();
    pool.shell("setfattr -n user.probe d0").exits(1);
    pool.twillfs("create d0 d1 d2").succeeds();

    pool.mount();
    let many = Files::write(&pool.at("many"), 1, [2000; 500]);
    let assorted = Files::assorted(&pool.at("assorted"), 2);
    pool.shell("truncate -s 1T mnt/sparse; setfattr -n user.colour -v blue mnt/sparse").succeeds();
    let status = pool.status();
    assert!(status.backends.iter().all(|backend| backend.io_errors == 0), "{status:?}");
    pool.unmount();
    pool.check();

    pool.detach("d2");
    pool.mount();
    many.verify();
    assorted.verify();
    pool.shell("getfattr -n user.colour mnt/sparse").succeeds().says("blue");
}
