//! Growing, shrinking, converting and replacing, and backends that leave and return.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::harness::*;

fn filled(backends: usize, options: &str) -> (Pool, Files) {
    let pool = Pool::mounted_on_tmpfs(backends, 256 * MIB, options);
    let files = Files::write(&pool.at("files"), 1, [3 * MIB + 1; 8]);
    (pool, files)
}

#[test]
fn one_pool_goes_through_every_change_under_a_writer_and_is_killed_in_each() {
    let disk_bytes = scaled(256 * MIB, GIB);
    let pool = Pool::mounted_on_tmpfs(4, disk_bytes, "--parity 1");
    (4..8).for_each(|index| pool.make_disk(index, Disk::Tmpfs(disk_bytes)));
    let files = Files::write(&pool.at("files"), 1, vec![3 * MIB + 1; scaled(6, 200)]);
    let mut workload = Workload::new(&pool, 1);
    let seven = [0, 1, 2, 3, 4, 5, 6];
    let steps: [(&str, &[usize], &str, u64); 9] = [
        ("add mnt --backend d4 --backend d5 --as capacity", &seven[..6], "code56", 1),
        ("add mnt --backend d6", &seven, "code56", 2),
        ("convert mnt --code short", &seven, "short", 2),
        ("convert mnt --code pcode", &seven, "pcode", 2),
        ("convert mnt --code rdp", &seven, "rdp", 2),
        ("convert mnt --code code56", &seven, "code56", 2),
        ("replace mnt --backend d1 --with d7", &[0, 2, 3, 4, 5, 6, 7], "code56", 2),
        ("remove mnt --backend d2", &[0, 3, 4, 5, 6, 7], "code56", 2),
        ("remove mnt --backend d3 --as parity", &[0, 4, 5, 6, 7], "code56", 1),
    ];
    for (request, members, code, parity) in steps {
        println!("{request}");
        workload.run_during(|writers| {
            pool.start_slowly(request, files.total_bytes());
            writers.wait_for_syncs(3);
            pool.kill_leaving_mount();
        });
        pool.detach("mnt");
        pool.set_members(members.iter().copied());
        pool.mount();
        assert!(pool.status().jobs.iter().any(|job| job.kind != "catch-up"), "the job is gone");
        workload.resume(&pool);
        workload.run_during(|_| pool.finish_jobs());
        workload.verify_complete();

        let status = pool.status();
        assert_eq!(
            (status.code.as_str(), status.parity, status.survives),
            (code, parity, parity as i64)
        );
        assert_eq!((status.state.as_str(), status.backends.len()), ("healthy", members.len()));
        pool.unmount();
        pool.check();
        pool.verify_without_any(parity as usize, &members[..parity as usize], || {
            files.verify();
            workload.verify_complete();
        });
        pool.mount();
    }
}

#[test]
fn rebuilding_a_data_column_reads_9_elements_of_a_stripe_not_12() {
    // After a promotion the old backends hold data columns only.
    let pool = Pool::mounted(4, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [scaled(30 * MIB, GIB)]);
    pool.twillfs("add mnt --backend d4 --wait").succeeds();
    pool.set_members(0..5);
    pool.unmount();
    pool.unplug(2);
    pool.mount();
    pool.twillfs("replace mnt --backend d2 --with d5 --wait").succeeds();
    let status = pool.status();
    assert_near("read", status.read_bytes(), files.total_bytes() * 9 / 12, 5);
    assert_near("written", status.backend(5).written_bytes, files.total_bytes() * 4 / 12, 5);
    pool.set_members([0, 1, 3, 4, 5]);
    pool.unmount();
    pool.check();
    pool.verify_without_any(2, &[0, 1], || files.verify());
}

#[test]
fn two_backends_are_replaced_at_once_by_id_and_in_place() {
    let (pool, files) = filled(5, "--parity 2");
    let id = pool.status().backend(1).id.clone();
    pool.shell("twillfs jobs mnt pause; rm -rf d1/* d3/*").succeeds();
    wait_until("both are missed", || pool.status().survives == 0);
    pool.make_disk(5, Disk::Tmpfs(256 * MIB));
    pool.twillfs(&format!("replace mnt --backend {id} --with d5")).succeeds();
    pool.twillfs("add mnt --backend d3 --as spare").exits(1).says("replace");
    pool.twillfs("replace mnt --backend d3 --with d3").succeeds();
    pool.finish_jobs();
    let status = pool.status();
    assert_eq!((status.state.as_str(), status.survives, status.backends.len()), ("healthy", 2, 5));
    pool.set_members([0, 2, 3, 4, 5]);
    pool.unmount();
    pool.check();
    pool.verify_without_any(2, &[0, 2], || files.verify());
}

#[test]
fn a_backend_that_is_still_there_is_copied_and_emptied() {
    let (pool, files) = filled(4, "--parity 1");
    pool.remount();
    pool.make_disk(4, Disk::Tmpfs(256 * MIB));
    pool.twillfs("replace mnt --backend d0 --with d4 --wait").succeeds();
    assert!(pool.status().read_bytes() < files.total_bytes() / 50, "the others were read");
    assert!(is_empty(&pool.backend(0)));
    pool.set_members(1..5);
    pool.unmount();
    pool.verify_without_any(1, &[1, 4], || files.verify());
}

#[test]
fn a_spare_takes_over_after_the_set_time() {
    let (pool, files) = filled(4, "--parity 1");
    pool.make_disk(4, Disk::Tmpfs(256 * MIB));
    pool.twillfs("add mnt --backend d4 --as spare").succeeds();
    pool.set_members(0..5);
    pool.unplug(0);
    wait_until("d0 is missed", || pool.status().survives == 0);
    assert_eq!(pool.status().backend(4).state, "spare");
    pool.unmount();
    pool.mount_with("spare_after=1");
    pool.wait_until_healthy();
    let status = pool.status();
    assert_eq!((status.backends.len(), status.survives), (4, 1));
    pool.set_members(1..5);
    pool.unmount();
    pool.verify_without_any(1, &[1, 4], || files.verify());
}

#[test]
fn a_returning_backend_costs_only_what_it_missed() {
    let pool = Pool::mounted(5, "--parity 2");
    let old = Files::write(&pool.at("old"), 1, [scaled(10 * MIB, 512 * MIB); 10]);
    pool.remount();
    pool.unplug(3);
    wait_until("d3 is missed", || pool.status().state == "degraded");
    let missed = Files::write(&pool.at("missed"), 2, [scaled(2 * MIB, 20 * MIB); 5]);
    pool.twillfs("jobs mnt pause").succeeds();
    let before = pool.status();
    pool.replug(3);
    wait_until("d3 is back", || pool.status().backend(3).state == "catching-up");
    pool.finish_jobs();

    let (after, bytes) = (pool.status(), missed.total_bytes());
    let moved =
        [after.read_bytes() - before.read_bytes(), after.written_bytes() - before.written_bytes()];
    println!("{bytes} bytes missed of {}: read and written {moved:?}", old.total_bytes());
    assert!(moved[0] <= bytes * 11 / 10 && (bytes..=bytes * 2).contains(&moved[1]));
    assert_eq!((after.state.as_str(), after.survives), ("healthy", 2));
    assert_near("the columns of d3", pool.column_bytes(3), pool.column_bytes(0), 5);
    pool.unmount();
    pool.verify_without_any(2, &[0, 1], || missed.verify());
}

#[test]
fn late_backends_rejoin_and_nothing_is_cleaned_up_meanwhile() {
    let (pool, files) = filled(5, "--parity 2");
    pool.unmount();
    pool.mount();
    let status = pool.status();
    assert_eq!((status.state.as_str(), status.jobs.len()), ("healthy", 0), "nobody was behind");
    pool.unmount();
    let columns: Vec<_> = (0..5).map(|index| pool.columns(index)).collect();
    [3, 4].into_iter().for_each(|index| pool.unplug(index));
    pool.mount();
    files.verify();
    for (index, survives) in [(3, 1), (4, 2)] {
        pool.replug(index);
        wait_until("the backend is taken in", || pool.status().backend(index).state == "online");
        assert_eq!(pool.status().survives, survives);
    }
    assert_eq!(pool.status().written_bytes(), 0);
    assert_eq!((0..5).map(|index| pool.columns(index)).collect::<Vec<_>>(), columns);
    pool.unmount();
    pool.check();
}

#[test]
fn deletions_and_overwrites_persist_when_a_missing_backend_returns() {
    let (pool, _) = filled(5, "--parity 2");
    Files::write(&pool.at("doomed"), 2, [10 * MIB; 4]);
    pool.unplug(2);
    wait_until("d2 is missed", || pool.status().state == "degraded");
    fs::remove_dir_all(pool.at("doomed")).unwrap();
    let files = Files::write(&pool.at("files"), 3, [3 * MIB; 8]);
    pool.replug(2);
    pool.wait_until_healthy();
    assert_near("the columns of d2", pool.column_bytes(2), files.total_bytes() / 3, 15);
    pool.unmount();
    pool.check();
    pool.verify_without_any(2, &[0, 1], || {
        files.verify();
        assert!(!pool.at("doomed").exists());
    });
}

#[test]
fn the_application_wins_against_a_migration_which_ends_all_the_same() {
    let pool = Pool::mounted_on_tmpfs(5, 256 * MIB, "--parity 2");
    let mut workload = Workload::new(&pool, 2);
    for round in 0..scaled(6, 100) {
        let code = ["short", "pcode", "code56"][round % 3];
        workload.run_during(|writers| {
            writers.wait_for_syncs(10);
            pool.twillfs(&format!("convert mnt --code {code} --wait")).succeeds();
        });
        pool.remount();
        workload.verify_complete();
    }
    pool.unmount();
    pool.check();
}

#[test]
fn holes_stay_holes() {
    let pool = Pool::mounted(4, "--parity 1");
    let offsets = [0, 3 * GIB + 5, 1024 * GIB];
    let file = File::create(pool.at("sparse")).unwrap();
    offsets.iter().for_each(|&at| file.write_all_at(&content(1, at, 64 * KIB), at).unwrap());
    file.sync_all().unwrap();
    drop(file);
    pool.unplug(0);
    wait_until("d0 is missed", || pool.status().survives == 0);
    pool.shell(
        "twillfs replace mnt --backend d0 --with d4 --wait; twillfs convert mnt --parity 2 --wait",
    )
    .succeeds();
    pool.set_members(1..5);
    assert!((1..5).all(|index| pool.column_bytes(index) < MIB));
    pool.remount();
    assert!(pool.at("sparse").metadata().unwrap().blocks() * 512 < MIB);
    let (file, mut bytes) = (File::open(pool.at("sparse")).unwrap(), vec![0; 64 << 10]);
    for at in offsets {
        file.read_exact_at(&mut bytes, at).unwrap();
        assert!(bytes == content(1, at, 64 * KIB));
    }
}

#[test]
fn a_job_waits_for_an_absent_backend_and_resumes_by_itself() {
    let (pool, files) = filled(5, "--parity 2");
    pool.start_slowly("convert mnt --code pcode", files.total_bytes());
    pool.unplug(1);
    pool.twillfs("jobs mnt limit 0").succeeds();
    pool.twillfs("wait mnt").exits(1).says("d1");
    pool.twillfs("convert mnt --code short").exits(1).says("d1");
    files.verify();
    pool.replug(1);
    pool.wait_until_healthy();
    pool.twillfs("convert mnt --code pcode").succeeds().says("nothing to do");
    pool.unmount();
    pool.check();
}

#[test]
fn a_cancelled_demotion_gets_its_backend_and_its_parity_back() {
    let (pool, files) = filled(5, "--parity 2");
    pool.start_slowly("remove mnt --backend d0 --as parity", files.total_bytes());
    pool.twillfs("jobs mnt cancel").succeeds();
    pool.finish_jobs();
    let status = pool.status();
    assert_eq!((status.state.as_str(), status.survives, status.backends.len()), ("healthy", 2, 5));
    pool.unmount();
    pool.verify_without_any(2, &[1, 2], || files.verify());
}

#[test]
fn impossible_requests_are_refused_with_the_numbers_and_change_nothing() {
    let pool = Pool::mounted_on_tmpfs(4, 32 * MIB, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [70 * MIB]);
    pool.make_disk(4, Disk::Tmpfs(8 * MIB));
    for (request, words) in [
        ("remove mnt --backend d0", "delete at least"),
        ("convert mnt --parity 2", "delete at least"),
        ("convert mnt --width 6", "need 6 backends"),
        ("convert mnt --code short --parity 2", "at least 5 backends"),
        ("replace mnt --backend d0 --with d4", "MiB more"),
        ("replace mnt --backend d0 --with d1", "already belongs to"),
        ("remove mnt --backend d0 --as parity", "one parity"),
        ("remove mnt --backend d9", "not a backend"),
        ("add mnt --backend d5 --backend d5", "twice"),
    ] {
        pool.twillfs(request).exits(1).says(words);
    }
    let status = pool.status();
    assert_eq!(
        (status.state.as_str(), status.backends.len(), status.jobs.len()),
        ("healthy", 4, 0)
    );
    assert!(is_empty(&pool.backend(4)) && !pool.backend(5).exists());
    files.verify();
}
