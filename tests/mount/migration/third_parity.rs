//! Three parities: adding and dropping the third, and living with three backends lost.

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::harness::*;

const DISK_BYTES: u64 = 256 * MIB;

/// Some triples of the members, or all of them in a long run.
fn some_triples(pool: &Pool) -> Vec<usize> {
    let members = pool.members();
    scaled([&members[..2], &members[members.len() - 2..]].concat(), members)
}

pub(crate) fn verify_without_three(pool: &Pool, verify: impl Fn()) {
    let status = pool.status();
    assert_eq!((status.state.as_str(), status.parity, status.survives), ("healthy", 3, 3));
    pool.unmount();
    pool.check();
    pool.verify_without_any(3, &some_triples(pool), verify);
}

#[test]
fn the_third_parity_reads_the_data_once_and_writes_only_the_new_column() {
    // Anti-diagonal parities and data elements in a stripe.
    for (backends, parities, data) in [(5, 4, 12), (7, 6, 30)] {
        let pool = Pool::mounted(backends, "--parity 2");
        let files = Files::write(&pool.at("files"), 1, [scaled(30 * MIB, GIB)]);
        let (columns, before) = (pool.fingerprint(backends), pool.status());
        pool.twillfs(&format!("add mnt --backend d{backends} --as parity --wait")).succeeds();

        let (after, bytes) = (pool.status(), files.total_bytes());
        let read_bytes = after.read_bytes() - before.read_bytes();
        let written_bytes = after.written_bytes() - before.written_bytes();
        assert_near(&format!("read from {backends}"), read_bytes, bytes, 5);
        assert_near(&format!("written from {backends}"), written_bytes, bytes * parities / data, 5);
        assert_eq!(after.backend(backends).written_bytes, written_bytes);
        assert!(pool.fingerprint(backends) == columns, "an old backend's columns changed");
        pool.set_members(0..=backends);
        verify_without_three(&pool, || files.verify());

        pool.mount();
        pool.wait_until_healthy();
        let (columns, before) = (pool.fingerprint(backends), pool.status());
        pool.twillfs(&format!("remove mnt --backend d{backends} --as parity --wait")).succeeds();
        let demoted = pool.status();
        assert_eq!((demoted.parity, demoted.survives), (2, 2));
        let traffic =
            |status: &Status| (status.backend(0).read_bytes, status.backend(0).written_bytes);
        assert_eq!(traffic(&demoted), traffic(&before));
        assert!(pool.fingerprint(backends) == columns && is_empty(&pool.backend(backends)));
    }
}

#[test]
fn a_pool_goes_from_one_parity_to_three_under_a_writer_and_kills() {
    let pool = Pool::mounted_on_tmpfs(4, DISK_BYTES, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, vec![4 * MIB; scaled(10, 64)]);
    let (mut workload, mut random) = (Workload::new(&pool, 1), Rng::with_seed(1));
    for (new_backend, parity_before) in [(4, 1), (5, 2)] {
        pool.make_disk(new_backend, Disk::Tmpfs(DISK_BYTES));
        workload.run_during(|writers| {
            writers.wait_for_syncs(5);
            let request = format!("add mnt --backend d{new_backend} --as parity");
            pool.start_slowly(&request, files.total_bytes() / scaled(2, 8));
        });
        pool.set_members(0..=new_backend);
        for _ in 0..scaled(2, 20) {
            workload.run_during(|writers| {
                writers.wait_for_syncs(random.u64(1..10));
                thread::sleep(Duration::from_micros(random.u64(..20_000)));
                pool.kill_leaving_mount();
            });
            pool.detach("mnt");
            assert_eq!(pool.status().jobs[0].kind, "promote", "the promotion is not part-way");
            let lost = random.choice(losses(new_backend + 1, parity_before)).unwrap();
            pool.verify_without_any(parity_before, &lost, || {
                files.verify();
                workload.verify_recovered();
            });
            pool.mount();
            workload.resume(&pool);
        }
        workload.run_during(|_| pool.finish_jobs());
    }
    assert_eq!(pool.status().survives, 3);
    pool.unmount();
    pool.check();
    pool.verify_without_any(3, &pool.members(), || {
        files.verify();
        workload.verify_complete();
    });
}

#[test]
fn a_third_parity_asked_for_before_the_second_is_done_follows_it() {
    let pool = Pool::mounted_on_tmpfs(4, DISK_BYTES, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [3 * MIB; 8]);
    (4..6).for_each(|index| pool.make_disk(index, Disk::Tmpfs(DISK_BYTES)));
    pool.start_slowly("add mnt --backend d4", files.total_bytes());
    pool.twillfs("add mnt --backend d5 --as parity").succeeds();
    pool.set_members(0..6);
    pool.remount();
    pool.finish_jobs();
    verify_without_three(&pool, || files.verify());
}

#[test]
fn three_parities_work_at_every_width_and_in_every_layout() {
    let layouts = ["left-symmetric", "left-asymmetric", "right-symmetric", "right-asymmetric"];
    let every = (4..=18).flat_map(|backends| layouts.map(|layout| (backends, layout)));
    let some = [4, 5, 9, 18].into_iter().zip(layouts);
    for (backends, layout) in scaled(some.collect(), every.collect::<Vec<_>>()) {
        let pool = Pool::mounted(backends, &format!("--parity 3 --layout {layout}"));
        let files = Files::assorted(&pool.at("files"), 1);
        pool.unmount();
        pool.check();
        pool.verify_without_any(3, &[0, 1, backends / 2, backends - 1], || files.verify());
    }
}

#[test]
fn three_spares_take_over_from_three_backends_lost_at_once() {
    let pool = Pool::create(7, "--parity 3");
    pool.mount_with("spare_after=1");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.twillfs("add mnt --backend d7 --backend d8 --backend d9 --as spare").succeeds();
    [1, 2, 4].into_iter().for_each(|index| pool.unplug(index));
    let during = Files::assorted(&pool.at("during"), 2);
    wait_until("the lost backends have left the pool", || pool.status().backends.len() == 7);
    pool.wait_until_healthy();
    pool.set_members([0, 3, 5, 6, 7, 8, 9]);
    verify_without_three(&pool, || [&files, &during].into_iter().for_each(Files::verify));
}

#[test]
fn corrupt_data_is_reconstructed_with_two_backends_missing_and_repaired_afterwards() {
    let pool = Pool::mounted(7, "--parity 3");
    let files = Files::write(&pool.at("files"), 1, [8 * MIB]);
    pool.unmount();
    let (corrupt_backend, _) = pool.corrupt(7, &files, 0, MIB);
    pool.verify_without_any(2, &[1, 2, 3].map(|step| (corrupt_backend + step) % 7), || {
        files.verify()
    });
    pool.mount();
    pool.twillfs("scrub mnt --wait").succeeds();
    verify_without_three(&pool, || files.verify());
}

#[test]
fn any_code_converts_to_three_parities_and_no_conversion_drops_one_implicitly() {
    let pool = Pool::mounted(6, "--code pcode");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.twillfs("add mnt --backend d6 --as parity").exits(1).says("only code56 can");
    pool.twillfs("convert mnt --parity 3").exits(1).says("only code56 can");
    pool.twillfs("convert mnt --code code56 --parity 3 --wait").succeeds();
    pool.twillfs("convert mnt --code rdp").exits(1).says("only code56 can");
    pool.twillfs("add mnt --backend d6 --as parity").exits(1).says("which is the most");
    pool.twillfs("add mnt --backend d6 --wait").succeeds();
    pool.set_members(0..7);
    verify_without_three(&pool, || files.verify());

    pool.mount();
    pool.twillfs("convert mnt --code short --parity 2 --wait").succeeds();
    assert_eq!(pool.status().survives, 2);
    files.verify();
    pool.twillfs("create --code rdp --parity 3 a b c d e f").exits(1).says("only code56 can");
    pool.twillfs("create --parity 3 a b c").exits(1).says("4");
}

#[test]
fn the_catalog_gains_a_replica_with_the_third_parity() {
    let pool = Pool::mounted(7, "--parity 2 --metadata d7 --metadata d8 --metadata d9");
    let files = Files::assorted(&pool.at("files"), 1);
    let replicas = pool.status().replicas();
    pool.twillfs("add mnt --backend d10 --as parity --wait").succeeds();
    assert_eq!(pool.status().survives, 3);
    pool.set_members(0..11);
    pool.unmount();
    pool.verify_without_any(3, &replicas, || files.verify());
}

#[test]
fn status_suggests_a_third_parity_for_a_wide_pool_only() {
    let advice = |pool: &Pool| pool.twillfs("status mnt").succeeds().stdout.clone();
    assert!(!advice(&Pool::mounted(9, "")).contains("third parity"));
    let pool = Pool::mounted(10, "");
    let advised = advice(&pool);
    let command = advised.lines().find_map(|line| line.split_once("third parity: ")).unwrap().1;
    pool.shell(&format!("{} --wait", command.replace("NEW_DIR", "d10"))).succeeds();
    assert_eq!(pool.status().survives, 3);
    assert!(!advice(&pool).contains("third parity"));
}
