//! Adding a second parity and removing it again, and the I/O that each takes.

use fastrand::Rng;

use crate::harness::*;

const PROMOTE: &str = "add mnt --backend d4";

/// Four small disks with one parity and 24 MiB of files, and a fifth disk that is empty.
fn ready_to_promote() -> (Pool, Files) {
    let pool = Pool::mounted_on_tmpfs(4, 256 * MIB, "--parity 1");
    pool.make_disk(4, Disk::Tmpfs(256 * MIB));
    let files = Files::write(&pool.at("files"), 1, [3 * MIB; 8]);
    (pool, files)
}

#[test]
fn promotion_reads_the_data_once_and_writes_only_the_new_column() {
    // Diagonal parities and data elements in a stripe; three and five disks need a virtual one.
    for (backends, diagonals, data) in [(3, 4, 6), (4, 4, 12), (5, 6, 20)] {
        let pool = Pool::mounted(backends, "--parity 1");
        let files = Files::write(&pool.at("files"), 1, [scaled(30 * MIB, GIB)]);
        let (columns, before) = (pool.fingerprint(backends), pool.status());
        pool.twillfs(&format!("add mnt --backend d{backends} --wait")).succeeds();

        let (after, bytes) = (pool.status(), files.total_bytes());
        let written_bytes = after.written_bytes() - before.written_bytes();
        assert_near(
            &format!("read from {backends}"),
            after.read_bytes() - before.read_bytes(),
            bytes,
            5,
        );
        assert_near(
            &format!("written from {backends}"),
            written_bytes,
            bytes * diagonals / data,
            5,
        );
        assert_eq!(after.backend(backends).written_bytes, written_bytes);
        assert!(pool.fingerprint(backends) == columns, "an old backend's columns changed");
        assert_eq!((after.state.as_str(), after.parity, after.survives), ("healthy", 2, 2));
        pool.set_members(0..=backends);
        pool.unmount();
        pool.without(&[0, 1], || {
            pool.mount_with("ro");
            files.verify();
            pool.unmount();
        });
    }
}

#[test]
fn promotion_works_at_every_width_and_in_every_layout() {
    let layouts = ["left-symmetric", "left-asymmetric", "right-symmetric", "right-asymmetric"];
    let every = (2..=17).flat_map(|backends| layouts.map(|layout| (backends, layout)));
    for (backends, layout) in
        scaled([2, 3, 7, 17].into_iter().zip(layouts).collect(), every.collect::<Vec<_>>())
    {
        let pool = Pool::mounted(backends, &format!("--parity 1 --layout {layout}"));
        let files = Files::assorted(&pool.at("files"), 1);
        pool.unmount();
        pool.twillfs(&format!("add {} --backend d{backends}", pool.dirs())).succeeds();
        pool.set_members(0..=backends);
        pool.check();
        pool.verify_without_any(2, &[0, backends - 1], || files.verify());
    }
}

#[test]
fn promotion_survives_kills_under_a_writer() {
    let (pool, files) = ready_to_promote();
    let (mut workload, mut random) = (Workload::new(&pool, 1), Rng::with_seed(1));
    let ballast = Files::write(&pool.at("ballast"), 2, vec![4 * MIB; scaled(8, 64)]);
    workload.run_during(|writers| {
        writers.wait_for_syncs(5);
        pool.start_slowly(PROMOTE, ballast.total_bytes() / scaled(1, 8));
    });
    pool.set_members(0..5);
    for round in 0..scaled(3, 30) {
        workload.run_during(|writers| {
            writers.wait_for_syncs(random.u64(1..10));
            std::thread::sleep(std::time::Duration::from_micros(random.u64(..20_000)));
            pool.kill_leaving_mount();
        });
        pool.detach("mnt");
        assert_eq!(pool.status().jobs[0].kind, "promote", "the promotion is not part-way");
        let lost = if round == 0 { vec![0, 1, 2, 3, 4] } else { vec![random.usize(..5)] };
        pool.verify_without_any(1, &lost, || {
            files.verify();
            workload.verify_recovered();
        });
        pool.mount();
        workload.resume(&pool);
    }
    workload.run_during(|_| pool.finish_jobs());
    workload.verify_complete();
    pool.unmount();
    pool.check();
    pool.verify_without_any(2, &[0, 1, 2, 3, 4], || {
        files.verify();
        ballast.verify();
        workload.verify_complete();
    });
}

#[test]
fn a_reboot_in_mid_promotion_with_a_disk_missing_serves_everything_and_resumes() {
    for lost in [1, 4] {
        let (pool, files) = ready_to_promote();
        pool.start_slowly(PROMOTE, files.total_bytes());
        pool.set_members(0..5);
        pool.kill();
        pool.unplug(lost);
        pool.mount();
        files.verify();
        let more = Files::assorted(&pool.at("more"), 2);
        if lost == 4 {
            pool.twillfs("wait mnt").exits(1).says("d4");
        } else {
            pool.finish_jobs();
            assert_eq!(pool.status().survives, 1);
        }
        pool.twillfs("jobs mnt limit 0").succeeds();
        pool.replug(lost);
        pool.wait_until_healthy();
        assert_eq!(pool.status().survives, 2);
        pool.unmount();
        pool.check();
        pool.verify_without_any(2, &[0, lost, 2], || {
            [&files, &more].into_iter().for_each(Files::verify)
        });
    }
}

#[test]
fn corrupt_bytes_do_not_get_into_the_new_parity() {
    let (pool, files) = ready_to_promote();
    pool.unmount();
    let (corrupt_backend, _) = pool.corrupt(4, &files, 3, MIB);
    pool.twillfs("add d0 d1 d2 d3 --backend d4").succeeds();
    pool.set_members(0..5);
    for other in (0..4).filter(|&other| other != corrupt_backend) {
        pool.verify_without_any(2, &[corrupt_backend, other], || files.verify());
    }
}

#[test]
fn dropping_the_diagonal_backend_moves_no_data() {
    for (backends, code) in [(4, "code56"), (6, "short")] {
        let pool = Pool::mounted(backends, &format!("--parity 1 --code {code}"));
        let files = Files::assorted(&pool.at("files"), 1);
        pool.twillfs(&format!("add mnt --backend d{backends} --wait")).succeeds();
        let promoted = pool.status();
        assert_eq!((promoted.code.as_str(), promoted.survives), (code, 2));
        pool.twillfs(&format!("remove mnt --backend d{backends} --as parity --wait")).succeeds();

        let demoted = pool.status();
        assert_eq!((demoted.parity, demoted.survives, demoted.backends.len()), (1, 1, backends));
        assert_eq!(demoted.read_bytes(), promoted.read_bytes());
        assert_eq!(
            demoted.written_bytes(),
            promoted.written_bytes() - promoted.backend(backends).written_bytes
        );
        assert!(is_empty(&pool.backend(backends)));
        pool.unmount();
        pool.check();
        pool.verify_without_any(1, &[0, 3], || files.verify());
    }
}

#[test]
fn where_columns_were_rotated_only_the_leaving_one_moves() {
    let pool = Pool::mounted_on_tmpfs(5, 128 * MIB, "--parity 2");
    let files = Files::write(&pool.at("files"), 1, [30 * MIB]);
    pool.remount();
    let held_bytes = pool.column_bytes(2);
    pool.twillfs("remove mnt --backend d2 --as parity --wait").succeeds();
    // The leaving backend's own reads leave the status with it.
    let status = pool.status();
    assert!(status.read_bytes() < held_bytes / 20, "{} read from the others", status.read_bytes());
    assert!(
        (held_bytes / 2..held_bytes).contains(&status.written_bytes()),
        "{}",
        status.written_bytes()
    );
    pool.set_members([0, 1, 3, 4]);
    pool.unmount();
    pool.check();
    pool.verify_without_any(1, &[0, 1, 3, 4], || files.verify());
}

#[test]
fn a_job_can_be_paused_across_a_mount_and_cancelled() {
    let (pool, files) = ready_to_promote();
    pool.twillfs("add mnt --backend d4 --dry-run").succeeds().says("d4");
    assert!(is_empty(&pool.backend(4)));
    pool.start_slowly(PROMOTE, files.total_bytes());
    pool.set_members(0..5);
    pool.twillfs("jobs mnt pause").succeeds();
    let done_bytes = pool.status().jobs[0].done_bytes;
    pool.remount();
    pool.twillfs("jobs mnt limit 0").succeeds();
    let paused = pool.status();
    assert_eq!((paused.jobs[0].done_bytes, paused.read_bytes()), (done_bytes, 0));
    assert_eq!((paused.state.as_str(), paused.parity, paused.survives), ("healthy", 2, 1));

    pool.shell("twillfs jobs mnt cancel; twillfs jobs mnt resume").succeeds();
    pool.remount();
    pool.finish_jobs();
    assert_eq!(pool.status().parity, 1);
    files.verify();
    pool.twillfs("convert mnt --parity 2 --width 5 --wait").succeeds();
    assert_eq!(pool.status().survives, 2);
    pool.unmount();
    pool.check();
}
