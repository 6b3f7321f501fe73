//! Silent corruption is found and repaired, and files that are beyond repair are named.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::harness::*;

/// An unmounted pool of four backends with one parity, and eight files over many segments.
fn closed_pool() -> (Pool, Files) {
    let pool = Pool::mounted_on_tmpfs(4, 64 * MIB, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [3 * MIB; 8]);
    pool.unmount();
    (pool, files)
}

/// Corrupts a block of the fourth file and the blocks beside it in the other columns.
fn damage_beyond_repair(pool: &Pool, files: &Files) {
    let (_, column) = pool.corrupt(4, files, 3, 3 * MIB / 2);
    let (_, seed, _) = files.iter().nth(3).unwrap();
    let corrupted: Vec<_> = content(seed, 3 * MIB / 2, 16).iter().map(|byte| !byte).collect();
    let offset =
        fs::read(&column).unwrap().windows(16).position(|bytes| bytes == corrupted).unwrap();
    // A column file is named after its segment, a hyphen, and a serial number.
    let segment = |path: &Path| {
        path.file_name().unwrap().as_bytes().split(|&byte| byte == b'-').next().unwrap().to_vec()
    };
    let siblings = (0..4).flat_map(|index| pool.columns(index));
    for sibling in siblings.filter(|other| segment(other) == segment(&column) && *other != column) {
        corrupt_bytes(&sibling, offset as u64, 16);
    }
}

fn verify_all_but_the_fourth(files: &Files) {
    let others = files.iter().enumerate().filter(|(index, _)| *index != 3);
    others.for_each(|(_, (path, seed, len))| verify_file(&path, seed, len));
}

#[test]
fn scrub_repairs_data_parity_checksums_catalog_and_labels_and_counts_by_backend() {
    let (pool, files) = closed_pool();
    let columns = pool.columns(1);
    for column in &columns[1..] {
        corrupt_bytes(column, 0, column.metadata().unwrap().len());
    }
    fs::remove_file(&columns[0]).unwrap();
    pool.mount();
    pool.finish_jobs();
    pool.sync();
    corrupt_bytes(&pool.backend(3).join("label.0"), 40, 1);
    pool.shell("find d2/catalog -type f -name 'pages*' | grep . | xargs shred -n 1 --exact")
        .succeeds();
    pool.twillfs("scrub mnt --wait").succeeds();
    let status = pool.status();
    let has_errors: Vec<_> =
        (0..4).map(|index| status.backend(index).checksum_errors > 0).collect();
    assert_eq!(has_errors, [false, true, true, true]);
    assert_eq!((status.state.as_str(), status.damaged_files.len()), ("healthy", 0));
    pool.unmount();
    pool.check();
    pool.verify_without_any(1, &[0], || files.verify());
}

#[test]
fn an_ordinary_read_repairs() {
    let (pool, files) = closed_pool();
    let (backend, _) = pool.corrupt(4, &files, 2, MIB);
    pool.twillfs("check d0 d1 d2 d3").exits(3);
    pool.mount();
    files.verify();
    wait_until("the block is rewritten", || pool.status().backend(backend).written_bytes > 0);
    pool.unmount();
    pool.check();
}

#[test]
fn a_file_beyond_repair_is_named_until_it_is_deleted() {
    let (pool, files) = closed_pool();
    damage_beyond_repair(&pool, &files);
    pool.twillfs("check d0 d1 d2 d3").exits(4).says("/files/file-3");
    pool.mount();
    pool.twillfs("scrub mnt --wait").exits(4).says("/files/file-3");
    verify_all_but_the_fourth(&files);
    pool.remount();
    assert_eq!(pool.status().damaged_files, ["/files/file-3"]);

    let name = pool.at(OsStr::from_bytes(b"caf\xe9\n"));
    fs::rename(pool.at("files/file-3"), &name).unwrap();
    wait_until("the new name shows", || pool.status().damaged_files == [r"/caf\xe9\x0a"]);
    fs::remove_file(name).unwrap();
    pool.wait_until_healthy();
    pool.twillfs("scrub mnt --wait").succeeds();
}

#[test]
fn a_job_that_meets_a_lost_stripe_ends_and_names_the_file() {
    for request in
        ["add mnt --backend d4 --force", "convert mnt --parity 2", "remove mnt --backend d0"]
    {
        let (pool, files) = closed_pool();
        damage_beyond_repair(&pool, &files);
        pool.mount();
        let outcome = pool.twillfs(&format!("{request} --wait")).says("/files/file-3");
        assert!(!outcome.status.success(), "{outcome}");
        pool.remount();
        wait_until("no job is left", || pool.status().jobs.is_empty());
        assert_eq!(pool.status().damaged_files, ["/files/file-3"]);
        verify_all_but_the_fourth(&files);
        assert_eq!(fs::read(pool.at("files/file-3")).unwrap_err().raw_os_error(), Some(libc::EIO));

        fs::remove_file(pool.at("files/file-3")).unwrap();
        pool.wait_until_healthy();
        if request.starts_with("remove") {
            wait_until("d0 has left", || pool.status().backends.len() == 3);
        }
    }
}

#[test]
fn damage_to_shared_bytes_names_each_file_that_has_them() {
    let (pool, files) = closed_pool();
    pool.mount();
    pool.shell("cd mnt; cp files/file-3 whole; cp whole start; truncate -s 1M start").succeeds();
    pool.shell("twillfs snapshot create mnt --name kept; rm mnt/files/file-3").succeeds();
    pool.unmount();
    damage_beyond_repair(&pool, &files);
    pool.twillfs("check d0 d1 d2 d3").exits(4).says("/files/file-3").says("/whole");
    pool.mount();
    pool.twillfs("scrub mnt --wait").exits(4);
    assert_eq!(
        pool.status().damaged_files,
        ["/whole", "/.twillfs/snapshots/kept/files/file-3", "/.twillfs/snapshots/kept/whole"]
    );
}

#[test]
fn files_that_a_returning_backend_makes_whole_are_no_longer_named() {
    let (pool, files) = closed_pool();
    let (corrupt_backend, _) = pool.corrupt(4, &files, 3, 3 * MIB / 2);
    let missing = (corrupt_backend + 1) % 4;
    pool.unplug(missing);
    pool.mount();
    pool.twillfs("scrub mnt --wait").exits(4).says("/files/file-3");
    pool.replug(missing);
    pool.wait_until_healthy();
    files.verify();
    pool.unmount();
    pool.check();
}

#[test]
fn a_pool_that_was_never_scrubbed_does_so_by_itself_once_it_is_thirty_days_old() {
    let (pool, files) = closed_pool();
    pool.corrupt(4, &files, 2, MIB);
    pool.mount_with_clock(29 * 24);
    pool.twillfs("status mnt").succeeds().says("scrubbed  never; a scrub is due in");
    let status = pool.status();
    assert!(status.jobs.is_empty() && status.json["scrub_every_days"] == 30);
    pool.set_clock(31 * 24);
    wait_until("it has scrubbed", || !pool.status().json["last_scrub"].is_null());
    pool.twillfs("history mnt").says("scheduled scrub").says("1 of 1 bad blocks repaired");
    pool.unmount();
    pool.check();
}

#[test]
fn the_scrub_interval_can_be_set_mounted_or_not() {
    let pool = Pool::create(3, "");
    let interval = || pool.status().json["scrub_every_days"].as_u64();
    pool.twillfs("scrub d0 --every 7").succeeds().says("every 7 days");
    pool.twillfs("scrub d0 --every 9 --dry-run").succeeds().says("dry run");
    assert_eq!(interval(), Some(7));
    for nonsense in ["0", "1.5", "soon", "99999999999", "7 --wait"] {
        pool.twillfs(&format!("scrub d0 --every {nonsense}")).exits(2).says("--every");
    }
    pool.mount();
    pool.twillfs("scrub mnt --every 4294967295").succeeds();
    pool.twillfs("status mnt").succeeds().says("years");
    pool.twillfs("scrub mnt --every never").succeeds();
    pool.twillfs("status mnt").succeeds().says("never; no scrubs are scheduled");
    assert!(interval().is_none() && pool.status().jobs.is_empty());
}

#[test]
fn corrupt_and_missing_columns_are_reconstructed_from_parity() {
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
