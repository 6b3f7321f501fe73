//! A backend is full, because it is small or because another program has filled its disk.

use super::assert_no_backend_went_offline;
use crate::harness::*;

#[test]
fn another_program_fills_one_backend_or_all_and_deleting_still_works() {
    for hogged in ["d0", "d0 d1 d2 d3"] {
        let pool = Pool::mounted_on_tmpfs(4, 32 * MIB, "--parity 1");
        let kept = Files::assorted(&pool.at("kept"), 1);
        Files::write(&pool.at("doomed"), 2, [40 * MIB]);
        pool.shell(&format!("for d in {hogged}; do cat /dev/zero > $d/hog || true; done"))
            .succeeds();
        wait_until("status has noticed", || pool.status().backend(0).full);
        if hogged == "d0" {
            pool.shell("head -c 8M /dev/urandom > mnt/more; sync mnt/more").succeeds();
            assert_eq!(pool.status().survives, 1);
        } else {
            wait_until("df has noticed", || pool.available_bytes() < MIB);
            pool.shell("head -c 8M /dev/urandom > mnt/more").exits(1).says("No space left");
        }
        pool.shell("rm -rf mnt/doomed mnt/more; sync mnt").succeeds();
        wait_until("the space is back", || pool.available_bytes() > 20 * MIB);
        let after = Files::assorted(&pool.at("after"), 3);
        pool.remount();
        pool.wait_until_healthy();
        [kept, after].iter().for_each(Files::verify);
        pool.unmount();
        pool.check();
    }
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
    assert_no_backend_went_offline(&pool);
    pool.unmount_and_check(&[]);
}

#[test]
fn a_full_backend_is_reported_and_skipped_while_the_others_take_writes() {
    let pool = Pool::create_on(&[16, 128, 128, 128, 128].map(|mib| Disk::Tmpfs(mib * MIB)), "");
    pool.shell(
        "printf '#!/bin/sh\\necho $1 $TWILLFS_BACKEND >> %s/events' \"$PWD\" > note; chmod +x note",
    )
    .succeeds();
    pool.mount_with(&format!("on_event={}", pool.path("note").display()));
    let large = Files::write(&pool.at("large"), 1, [60 * MIB]);
    let small = Files::write(&pool.at("small"), 2, [100; 4000]);
    wait_until("d0 has given up its catalog replica", || pool.status().replicas() == [1, 2, 3, 4]);
    let status = pool.status();
    assert_eq!((status.state.as_str(), status.survives), ("healthy", 2));

    pool.shell("cat /dev/zero > d0/hog || true").succeeds();
    wait_until("status reports the full backend", || {
        pool.twillfs("status mnt").succeeds().to_string().contains(" 0 B free, full")
    });
    assert!(pool.status().backend(0).full);
    wait_until("the event has come", || {
        pool.shell("grep 'backend-full.*/d0' events").status.success()
    });
    let later = Files::assorted(&pool.at("later"), 3);
    assert_no_backend_went_offline(&pool);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 1, 4], || {
        [&large, &small, &later].into_iter().for_each(Files::verify)
    });
}

#[test]
fn a_backend_that_returns_without_space_for_the_catalog_rejoins() {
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
    assert_eq!(pool.status().replicas(), [1, 2, 3, 4]);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[1, 2], || large.verify());
}
