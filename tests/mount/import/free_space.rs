//! Disks that are too full, or nearly so.

use super::*;

const MOVE: &str = "import disks/d? --to mnt --move";

/// A pool on four disks of 64 MiB, each of which also holds its count of 2 MiB files.
fn pool_beside(counts: [u64; 4]) -> Pool {
    let pool = shared_disks(&[Disk::Tmpfs(64 * MIB); 4]);
    create_and_mount(&pool);
    for (index, count) in counts.into_iter().enumerate() {
        let directory = pool.home(index).join(format!("from-{index}"));
        Files::write(&directory, index as u64, (0..count).map(|_| 2 * MIB));
    }
    pool.shell("mkdir expected; cp -a disks/d?/from-* expected").succeeds();
    pool
}

/// The bytes of columns for each byte of file data.
fn expansion(pool: &Pool) -> f64 {
    pool.sync();
    (0..4).map(|index| pool.column_bytes(index)).sum::<u64>() as f64
        / pool.status().used_bytes as f64
}

#[test]
fn the_fullest_disk_goes_first_so_stripes_stay_wide() {
    let pool = pool_beside([12, 12, 12, 29]);
    pool.twillfs("jobs mnt pause").succeeds();
    let said = pool.twillfs(&format!("{MOVE} --dry-run")).succeeds().says("It will fit");
    assert!(!said.says("SnapRAID").stdout.contains("narrow"));
    assert!(!pool.twillfs(MOVE).succeeds().stdout.contains("narrow"));
    assert!(expansion(&pool) < 4.0 / 3.0 * 1.03, "{}", expansion(&pool));
    assert_same(&pool, "expected", "mnt");
}

#[test]
fn what_had_to_be_written_narrow_is_widened_afterwards() {
    let pool = pool_beside([0; 4]);
    for index in [2, 3] {
        write_file(&pool.home(index).join(format!("large-{index}")), index as u64, 20 * MIB);
        pool.shell(&format!("cp -a disks/d{index}/large-* expected")).succeeds();
    }
    // This is no source, and leaves the last disk only what its own file frees.
    pool.shell("mkdir disks/d3/{old,other}; mv disks/d3/{large-3,from-3} disks/d3/old; fallocate -l 42M disks/d3/other/x").succeeds();
    let arguments = "import disks/d[012] disks/d3/old --to mnt --move";
    pool.twillfs("jobs mnt pause").succeeds();
    pool.twillfs(&format!("{arguments} --dry-run")).succeeds().says("goes into narrow stripes");
    pool.twillfs(arguments).succeeds().says("twillfs wait");
    assert!(expansion(&pool) > 4.0 / 3.0 * 1.04, "{}", expansion(&pool));
    pool.finish_jobs();
    assert!(expansion(&pool) < 4.0 / 3.0 * 1.03, "{}", expansion(&pool));
    assert_same(&pool, "expected", "mnt");
}

/// The bytes that a refusal asks for on each disk.
fn asked_for(refusal: &str) -> Vec<(usize, u64)> {
    let (_, list) = refusal.split_once("will not fit: free ").expect(refusal);
    let ask = |part: &str| {
        let (mebibytes, path) = part.trim().split_once(" MiB on the disk of ").expect(part);
        let bytes = mebibytes.parse::<f64>().unwrap() * MIB as f64;
        (path.rsplit_once('d').unwrap().1.parse().unwrap(), bytes as u64)
    };
    list.split(", and ").map(ask).collect()
}

#[test]
fn the_forecast_notices_a_file_that_fits_only_in_the_end_and_its_advice_suffices() {
    let pool = pool_beside([0; 4]);
    write_file(&pool.home(0).join("from-0/large"), 1, 40 * MIB);
    pool.shell(
        "fallocate -l 18M disks/d0/ballast; for n in 1 2 3; do fallocate -l 50M disks/d$n/ballast; done",
    )
    .succeeds();
    let arguments = "import disks/d0/from-0 --to mnt --move";
    let refusal = pool.twillfs(&format!("{arguments} --dry-run")).exits(1).stderr;
    pool.twillfs(arguments).exits(1).says("will not fit");
    assert_eq!(names(&pool, "mnt"), "");

    let asked = asked_for(&refusal);
    let total_bytes: u64 = asked.iter().map(|(_, bytes)| bytes).sum();
    assert!(asked.iter().any(|(index, _)| *index == 0) && total_bytes < 30 * MIB, "{refusal}");
    for (index, bytes) in asked {
        pool.shell(&format!("truncate -s -{bytes} disks/d{index}/ballast")).succeeds();
    }
    pool.twillfs(&format!("{arguments} --dry-run")).succeeds();
    pool.twillfs(arguments).succeeds();
    verify_file(&pool.at("large"), 1, 40 * MIB);
}

#[test]
fn the_largest_import_that_the_forecast_accepts_fits_and_leaves_little_space() {
    let pool = pool_beside([23, 23, 23, 23]);
    pool.twillfs(&format!("{MOVE} --dry-run")).exits(1).says("will not fit");
    for number in 0.. {
        let file = format!("from-{}/file-{}", number % 4, number / 4);
        pool.shell(&format!("rm disks/d?/{file} expected/{file}")).succeeds();
        if pool.twillfs(&format!("{MOVE} --dry-run")).status.success() {
            break;
        }
    }
    pool.shell("for n in 0 1 2 3; do touch -r disks/d$n/from-$n expected/from-$n; done").succeeds();
    pool.twillfs(MOVE).succeeds();
    assert_same(&pool, "expected", "mnt");
    let status = pool.status();
    println!("{} bytes came in, and {} are left", status.used_bytes, pool.available_bytes());
    assert!(pool.available_bytes() < status.used_bytes / 20);
}

#[test]
fn a_pool_that_another_program_fills_stops_the_import_with_nothing_lost() {
    let pool = pool_beside([8; 4]);
    let import = paused_after(&pool, "pwrite64", "disks/d?/from-* --to mnt/more");
    let filling = Filling::write(&pool.at("filling"), 1, 8 * MIB);
    resume(&import).exits(1).says("the pool is full").says("run it again");
    pool.twillfs(&format!("{MOVE} --dry-run")).exits(1).says("will not fit");
    filling.verify();
    pool.shell("rm -r mnt/filling mnt/more").succeeds();
    assert_eq!(pool.status().json["unfinished_imports"], serde_json::json!([]));
    // The daemon frees deleted files only after the kernel has forgotten their inodes.
    wait_until("the deleted files are freed", || pool.status().used_bytes == 0);
    pool.twillfs(MOVE).succeeds();
    assert_same(&pool, "expected", "mnt");
    pool.unmount_and_check(&[]);
}

#[test]
fn large_files_go_while_there_is_still_space_for_them() {
    let pool = pool_beside([20, 20, 20, 0]);
    // The disk with the most free space would otherwise come last, when only a few MiB are left.
    Files::write(&pool.home(3).join("from-3/large"), 9, [18 * MIB; 2]);
    pool.shell("for n in 0 1 2; do head -c 6M /dev/urandom >disks/d$n/more-$n; done").succeeds();
    pool.shell("cp -a disks/d3/from-3 disks/d?/more-* expected").succeeds();
    pool.twillfs(MOVE).succeeds();
    assert_same(&pool, "expected", "mnt");
    assert!(pool.available_bytes() < 18 * MIB / 2);
}

/// A pool that has written narrow stripes during an unfinished import of `a`, and has no space for the
/// rest of `a` unless they are widened.
fn pool_that_needs_widening() -> (Pool, [Files; 2]) {
    let pool = pool_beside([0; 4]);
    pool.shell("mkdir a; mount -t tmpfs tmpfs a; echo 1 >a/first").succeeds();
    let import = paused_after(&pool, "pwrite64", "a --to mnt");
    import.signal(Signal::KILL);
    import.wait();
    pool.shell("for n in 2 3; do fallocate -l 62M disks/d$n/ballast; done").succeeds();
    // The dry run has the pool measure its disks.
    pool.twillfs("import a --to mnt --dry-run").succeeds();
    let narrow = Files::write(&pool.at("narrow"), 1, [8 * MIB; 5]);
    pool.sync();
    pool.shell("rm disks/d[23]/ballast").succeeds();
    let more = Files::write(&pool.path("a/more"), 2, [8 * MIB; 15]);
    (pool, [narrow, more])
}

#[test]
fn narrow_stripes_are_widened_during_the_import_if_space_runs_out() {
    let (pool, files) = pool_that_needs_widening();
    let tree = Tree::read(&pool.path("a/more"));
    pool.twillfs("import a --to mnt").succeeds().says("waits while narrow stripes are widened");
    tree.verify(&pool.at("more"));
    files.iter().for_each(Files::verify);
}

#[test]
fn a_widening_that_was_cancelled_is_not_started_again_even_to_free_space() {
    let (pool, _) = pool_that_needs_widening();
    pool.shell("twillfs jobs mnt pause; twillfs convert mnt; twillfs jobs mnt cancel").succeeds();
    pool.twillfs("import a --to mnt").exits(1).says("`twillfs convert` may free space");
    assert!(pool.status().jobs.iter().all(|job| job.kind != "convert"));
    pool.shell("twillfs jobs mnt resume; twillfs convert mnt --wait; twillfs import a --to mnt")
        .succeeds();
}

#[test]
fn a_conversion_that_was_cancelled_stays_cancelled() {
    for layout in ["--code pcode", "--width 3"] {
        let pool = pool_and_sources();
        pool.shell(&format!(
            "echo 1 >a/x; echo old >mnt/old; sync mnt; twillfs jobs mnt pause
             twillfs convert mnt {layout}; head -c 8M /dev/urandom >mnt/new; sync mnt
             twillfs jobs mnt cancel"
        ))
        .succeeds();
        pool.remount();
        pool.twillfs("import a --to mnt --move").succeeds();
        assert!(pool.status().jobs.iter().all(|job| job.kind != "convert"), "after {layout}");
    }
}

#[test]
fn duplicates_go_first_and_free_space_for_the_other_files() {
    let pool = pool_beside([0; 4]);
    pool.shell(
        "for n in 0 1 2 3; do
             head -c 14M /dev/urandom | split -b 900K - disks/d$n/from-$n/
             head -c 12M /dev/urandom >disks/d$n/there-$n; cp -a disks/d$n/there-$n mnt
         done
         sync mnt; cp -a disks/d?/{from,there}-* expected
         for n in 0 1 2 3; do
             mkdir disks/d$n/old; mv disks/d$n/{from,there}-$n disks/d$n/old
             fallocate -l $(($(stat -f -c %a disks/d$n) * 4 - 3072))K disks/d$n/ballast
         done",
    )
    .succeeds();
    pool.twillfs("import disks/d?/old --to mnt --move").succeeds().says("Found 4 files there");
    assert_same(&pool, "expected", "mnt");
}
