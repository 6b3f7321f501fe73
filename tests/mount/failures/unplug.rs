//! Backends are unplugged, and the pool keeps working without them.

use std::fs;
use std::time::Duration;

use crate::harness::*;

const NOTICE_LIMIT: Duration = Duration::from_secs(2);

/// Takes two backends from a mounted pool by `unplug`, and keeps using the pool.
fn keeps_working_when_unplugged(disk: Disk, unplug: impl Fn(&Pool, usize)) -> Pool {
    let pool = Pool::create_on(&[disk; 5], "");
    pool.mount();
    let mut files = vec![Files::assorted(&pool.at("before"), 0)];
    pool.remount();

    for (lost, index) in [(1, 3), (2, 0)] {
        unplug(&pool, index);
        wait_at_most(NOTICE_LIMIT, "the loss is noticed", || {
            pool.status().backend(index).state == "missing"
        });
        let status = pool.status();
        assert_eq!((status.state.as_str(), status.survives), ("degraded", 2 - lost));
        files.push(Files::assorted(&pool.at(format!("without-{lost}")), lost as u64));
    }
    files.iter().for_each(Files::verify);
    pool.remount();
    files.iter().for_each(Files::verify);
    pool.twillfs("status mnt").exits(3).says("missing");
    pool.unmount();
    pool
}

#[test]
fn moving_a_backend_away_is_noticed() {
    let pool = keeps_working_when_unplugged(Disk::Plain, Pool::unplug);
    assert!(!pool.backend(3).exists() && !pool.backend(0).exists());
}

#[test]
fn deleting_a_backend_is_noticed() {
    let pool = keeps_working_when_unplugged(Disk::Plain, |pool, index| {
        fs::remove_dir_all(pool.backend(index)).unwrap();
    });
    assert!(!pool.backend(3).exists() && !pool.backend(0).exists());
}

#[test]
fn emptying_a_backend_is_noticed_and_it_stays_empty() {
    let pool = keeps_working_when_unplugged(Disk::Plain, |pool, index| {
        pool.shell(&format!("rm -rf d{index}/*")).succeeds();
    });
    assert!(is_empty(&pool.backend(3)) && is_empty(&pool.backend(0)));
}

#[test]
fn unmounting_a_backend_is_noticed_and_its_mount_point_stays_empty() {
    let pool = keeps_working_when_unplugged(Disk::Tmpfs(256 * MIB), Pool::unplug);
    assert!(is_empty(&pool.backend(3)) && is_empty(&pool.backend(0)));
}

#[test]
fn a_backend_whose_label_is_gone_is_left_alone() {
    let pool = Pool::mounted(5, "");
    let before = Files::assorted(&pool.at("before"), 1);
    pool.shell("rm d2/label*").succeeds();
    wait_at_most(NOTICE_LIMIT, "the loss is noticed", || {
        pool.status().backend(2).state == "missing"
    });
    let abandoned = Tree::read(&pool.backend(2));

    let after = Files::assorted(&pool.at("after"), 2);
    pool.remount();
    before.verify();
    after.verify();
    abandoned.verify(&pool.backend(2));
}

#[test]
fn a_sync_does_not_count_on_a_backend_that_has_just_left() {
    let pool = Pool::mounted(5, "");
    Files::write(&pool.at("opens-a-segment"), 1, [MIB]);
    // The daemon's descriptors still work after this, and it has had no time to notice.
    pool.unplug(4);
    let files = Files::write(&pool.at("files"), 2, [MIB, 100]);
    pool.kill();

    for lost in losses(4, 2) {
        pool.without(&lost, || {
            pool.mount_with("ro");
            files.verify();
            pool.unmount();
        });
    }
}

#[test]
fn backends_leave_and_return_under_load() {
    let pool = Pool::create_on(&[Disk::Tmpfs(GIB); 5], "");
    pool.mount();
    let mut random = fastrand::Rng::with_seed(1);
    let mut workload = Workload::new(&pool, 1);
    workload.run_during(|progress| {
        for _ in 0..scaled(2, 30) {
            let lost = random.choice(losses(5, 2)).unwrap();
            for &index in &lost {
                pool.unplug(index);
                progress.wait_for_syncs(5);
            }
            lost.iter().for_each(|&index| pool.replug(index));
            pool.wait_until_healthy();
        }
    });
    pool.sync();
    pool.remount();
    workload.verify_complete();
    pool.unmount();
    pool.check();
}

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
