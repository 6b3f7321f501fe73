//! Backends are taken away, with the pool mounted or not.

use std::fs;
use std::time::Duration;

use crate::harness::*;

const NOTICE_LIMIT: Duration = Duration::from_secs(2);

/// Takes away every set of as many backends as there are parities, and reads from a cold mount.
fn survives_every_loss(backends: usize, parity: usize, options: &str) {
    let pool = Pool::mounted(backends, &format!("--parity {parity} {options}"));
    // Each sync ends a stripe early, so both partial and full stripes are stored.
    let files = [
        Files::write(&pool.at("small"), 1, [1, 5000]),
        Files::write(&pool.at("large"), 2, [scaled(6 * MIB, 100 * MIB) + 1, 70 * KIB]),
    ];
    pool.unmount();

    for lost in losses(backends, parity) {
        println!("without {lost:?} of {backends}");
        pool.without(&lost, || {
            pool.mount_with("ro");
            files.iter().for_each(Files::verify);
            pool.unmount();
        });
    }
    pool.check();
}

#[test]
fn code56_survives_any_one_loss_with_one_parity() {
    for backends in scaled(vec![2, 4], (2..=17).collect()) {
        survives_every_loss(backends, 1, "--code code56");
    }
}

#[test]
fn code56_survives_any_two_losses() {
    for backends in scaled(vec![3, 5], vec![3, 4, 5, 6, 7, 8, 17]) {
        survives_every_loss(backends, 2, "--code code56");
    }
}

#[test]
fn short_code_survives_any_two_losses() {
    for backends in scaled(vec![5, 7], vec![5, 7, 11, 13]) {
        survives_every_loss(backends, 2, "--code short");
    }
}

#[test]
fn pcode_survives_any_two_losses() {
    for backends in scaled(vec![4, 5], vec![4, 5, 6, 7, 8, 9]) {
        survives_every_loss(backends, 2, "--code pcode");
    }
}

#[test]
fn rdp_survives_any_two_losses() {
    for backends in scaled(vec![4, 6], vec![4, 6, 8, 14]) {
        survives_every_loss(backends, 2, "--code rdp");
    }
}

#[test]
fn stripes_narrower_than_the_pool_survive_any_two_losses() {
    survives_every_loss(scaled(5, 8), 2, "--width 4");
}

/// Takes two backends from a mounted pool by `unplug`, and goes on using it.
fn goes_on_when_unplugged(disk: Disk, unplug: impl Fn(&Pool, usize)) -> Pool {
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
    let pool = goes_on_when_unplugged(Disk::Plain, Pool::unplug);
    assert!(!pool.backend(3).exists() && !pool.backend(0).exists());
}

#[test]
fn deleting_a_backend_is_noticed() {
    let pool = goes_on_when_unplugged(Disk::Plain, |pool, index| {
        fs::remove_dir_all(pool.backend(index)).unwrap();
    });
    assert!(!pool.backend(3).exists() && !pool.backend(0).exists());
}

#[test]
fn emptying_a_backend_is_noticed_and_it_stays_empty() {
    let pool = goes_on_when_unplugged(Disk::Plain, |pool, index| {
        pool.shell(&format!("rm -rf d{index}/*")).succeeds();
    });
    assert!(is_empty(&pool.backend(3)) && is_empty(&pool.backend(0)));
}

#[test]
fn unmounting_a_backend_is_noticed_and_its_mount_point_stays_empty() {
    let pool = goes_on_when_unplugged(Disk::Tmpfs(256 * MIB), Pool::unplug);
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
