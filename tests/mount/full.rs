//! What has to work when there is no room: deleting, mounting, and finishing what was accepted.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::harness::*;

fn delete_at_random(pool: &Pool, filling: &mut Filling) {
    Rng::with_seed(1).shuffle(&mut filling.files);
    for batch in filling.files.chunks(100) {
        batch.iter().for_each(|(path, ..)| fs::remove_file(path).unwrap());
        pool.sync();
    }
}

#[track_caller]
fn assert_no_backend_was_set_aside(pool: &Pool) {
    let status = pool.status();
    assert!(status.backends.iter().all(|it| it.io_errors == 0), "{:#}", status.json);
    assert!(!pool.daemon().stderr().contains("is lost"));
}

#[test]
fn small_or_empty_files_fill_the_pool_and_all_its_space_comes_back() {
    for file_bytes in [9000, 0] {
        let pool = Pool::mounted_on_tmpfs(
            5,
            scaled(16 * MIB, 32 * MIB) / if file_bytes == 0 { 2 } else { 1 },
            "",
        );
        let first_bytes = pool.available_bytes();
        let mut filling = Filling::write(&pool.at("files"), 1, file_bytes);
        pool.remount();
        delete_at_random(&pool, &mut filling);
        // The logs and an empty catalog are a noticeable part of disks this small.
        let wanted_bytes = (first_bytes * 95 / 100).min(first_bytes - 3 * MIB);
        wait_at_most(Duration::from_secs(60), "the space is back", || {
            pool.available_bytes() >= wanted_bytes
        });
        assert_no_backend_was_set_aside(&pool);
        pool.unmount_and_check(&[]);
    }
}

#[test]
fn a_pool_that_is_full_of_names_takes_new_ones_once_half_are_deleted() {
    let pool = Pool::mounted_on_tmpfs(3, 6 * MIB, "");
    let mut first = Filling::write(&pool.at("first"), 1, 0);
    first.thin();
    wait_until("the space is back", || pool.available_bytes() > MIB);
    let second = Filling::write(&pool.at("second"), 2, 0);
    assert!(second.files.len() > first.files.len() / 2);
}

#[test]
fn the_catalog_shrinks_under_readers_and_writers() {
    let pool = Pool::mounted_on_tmpfs(5, 64 * MIB, "");
    let first_bytes = pool.available_bytes();
    pool.shell(
        "cd mnt; mkdir many; touch many/{1..100}; value=$(head -c 60000 /dev/zero | tr '\\0' x)
                setfattr -n user.a -v $value many/*; setfattr -n user.b -v $value many/*",
    )
    .succeeds();
    pool.remount();
    let large_bytes = pool.status().catalog_bytes;
    assert!(large_bytes > 20 * MIB && pool.available_bytes() < first_bytes * 3 / 4);
    let mut workload = Workload::new(&pool, 1);
    workload.run_during(|_| {
        fs::remove_dir_all(pool.at("many")).unwrap();
        wait_until("the catalog has shrunk", || pool.status().catalog_bytes < large_bytes / 4);
    });
    pool.unmount_and_check(&[]);
    pool.mount();
    workload.verify_complete();
}

#[test]
fn writers_together_get_no_more_than_fits() {
    let pool = Pool::mounted_on_tmpfs(5, 32 * MIB, "");
    let files: Vec<_> =
        (0..14).map(|index| File::create(pool.at(format!("{index}"))).unwrap()).collect();
    let filling = Filling::write(&pool.at("files"), 1, MIB);
    filling.files[..3].iter().for_each(|(path, ..)| fs::remove_file(path).unwrap());
    let (bytes, together) = (content(1, 0, MIB), Barrier::new(files.len()));
    for _ in 0..scaled(10, 200) {
        let write = |file: &File| {
            together.wait();
            file.write_at(&bytes, 0)
                .inspect_err(|it| assert_eq!(it.kind(), ErrorKind::StorageFull))
                .unwrap_or(0)
        };
        let accepted_bytes: usize = thread::scope(|scope| {
            let writers: Vec<_> = files.iter().map(|file| scope.spawn(|| write(file))).collect();
            writers.into_iter().map(|writer| writer.join().unwrap()).sum()
        });
        assert!((MIB..=5 * MIB).contains(&(accepted_bytes as u64)), "{accepted_bytes} bytes");
        pool.sync();
        files.iter().for_each(|file| file.set_len(0).unwrap());
    }
    assert_no_backend_was_set_aside(&pool);
}

#[test]
fn df_does_not_waver_after_a_large_deletion() {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 5], "");
    pool.mount_with("commit=1");
    let first_bytes = pool.available_bytes();
    Files::write(&pool.at("files"), 1, [first_bytes * 6 / 10, first_bytes * 3 / 10]);
    fs::remove_dir_all(pool.at("files")).unwrap();
    let (started, mut most_bytes) = (Instant::now(), 0);
    // An open segment of under 256 KiB stays, even with nothing live in it.
    while started.elapsed() < Duration::from_secs(2) || pool.column_bytes(0) > 256 * KIB / 2 {
        let left_bytes = pool.column_bytes(0);
        assert!(started.elapsed() < Duration::from_secs(60), "{left_bytes} bytes are not freed");
        let bytes = pool.available_bytes();
        most_bytes = most_bytes.max(bytes);
        assert!(bytes > most_bytes - most_bytes / 50, "df fell from {most_bytes} to {bytes}");
    }
    println!("{} bytes of columns are left", pool.column_bytes(0));
    assert_near("what is free in the end", most_bytes, first_bytes, 2);
}

#[test]
fn a_killed_pool_whose_disks_another_program_fills_mounts_and_deletes() {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 5], "");
    pool.mount_with("commit=600");
    let kept = Files::write(&pool.at("kept"), 1, [MIB]);
    Files::write(&pool.at("doomed"), 2, [20 * MIB]);
    pool.shell(
        "dd if=/dev/urandom of=mnt/synced bs=4k count=40 oflag=dsync; cp mnt/synced expected",
    )
    .succeeds();
    for _ in 0..3 {
        pool.kill();
        pool.shell("for d in d?; do cat /dev/zero >> $d/hog || true; done").succeeds();
        pool.mount();
        pool.shell("cmp mnt/synced expected; mv mnt/kept mnt/held; mv mnt/held mnt/kept; sync mnt")
            .succeeds();
        pool.shell("touch mnt/new").exits(1).says("No space left");
    }
    pool.shell("rm -r mnt/doomed; sync mnt").succeeds();
    Files::write(&pool.at("new"), 3, [8 * MIB]).verify();
    kept.verify();
    assert_no_backend_was_set_aside(&pool);
    pool.unmount_and_check(&[]);
}

#[test]
fn a_full_backend_is_named_and_left_out_while_the_rest_go_on() {
    let pool = Pool::create_on(&[16, 128, 128, 128, 128].map(|mib| Disk::Tmpfs(mib * MIB)), "");
    pool.shell(
        "printf '#!/bin/sh\\necho $1 $TWILLFS_BACKEND >> %s/events' \"$PWD\" > note; chmod +x note",
    )
    .succeeds();
    pool.mount_with(&format!("on_event={}", pool.path("note").display()));
    let large = Files::write(&pool.at("large"), 1, [60 * MIB]);
    let small = Files::write(&pool.at("small"), 2, [100; 4000]);
    wait_until("its catalog has gone", || pool.status().holders() == [1, 2, 3, 4]);
    let status = pool.status();
    assert_eq!((status.state.as_str(), status.survives), ("healthy", 2));

    pool.shell("cat /dev/zero > d0/hog || true").succeeds();
    wait_until("it is named", || {
        pool.twillfs("status mnt").succeeds().to_string().contains(" 0 B free, full")
    });
    assert!(pool.status().backend(0).full);
    wait_until("the event has come", || {
        pool.shell("grep 'backend-full.*/d0' events").status.success()
    });
    let later = Files::assorted(&pool.at("later"), 3);
    assert_no_backend_was_set_aside(&pool);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 1, 4], || {
        [&large, &small, &later].into_iter().for_each(Files::verify)
    });
}

#[test]
fn a_backend_that_returns_without_room_for_the_catalog_rejoins() {
    let pool = Pool::create_on(&[8, 64, 64, 64, 64].map(|mib| Disk::Tmpfs(mib * MIB)), "");
    pool.mount();
    let large = Files::write(&pool.at("large"), 1, [30 * MIB]);
    pool.unmount();
    pool.without(&[0], || {
        pool.mount();
        pool.shell("touch mnt/file-with-a-longish-name-{1..8000}").succeeds();
        pool.unmount();
    });
    pool.mount();
    pool.wait_until_healthy();
    assert_eq!(pool.status().holders(), [1, 2, 3, 4]);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[1, 2], || large.verify());
}

#[test]
fn a_spare_and_a_metadata_backend_can_be_removed_from_a_full_pool() {
    let pool = Pool::mounted_on_tmpfs(4, 16 * MIB, "");
    for (index, purpose) in [(4, "spare"), (5, "metadata"), (6, "metadata")] {
        pool.make_disk(index, Disk::Tmpfs(16 * MIB));
        pool.twillfs(&format!("add mnt --backend d{index} --as {purpose} --wait")).succeeds();
    }
    let filling = Filling::write(&pool.at("files"), 1, 100 * KIB);
    assert_eq!(pool.status().holders(), [5, 6]);
    for index in 4..7 {
        pool.twillfs(&format!("remove mnt --backend d{index} --wait")).succeeds();
        assert!(is_empty(&pool.backend(index)));
    }
    pool.unmount_and_check(&[]);
    pool.verify_without_any(1, &[0, 1, 2, 3], || filling.verify());
}
