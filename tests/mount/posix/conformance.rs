//! Other people's test suites: pjdfstest for POSIX, fsx for file contents.

use std::fs;
use std::thread;
use std::time::Duration;

use crate::harness::*;

const SETTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

/// One fewer than on ext4: the C library cannot tell `LINK_MAX` on any FUSE mount, so that case is
/// skipped. `posix::names` tests the limit instead.
const PJDFSTEST_PASSES: &str = " 382 passed";

fn pjdfstest(lost: &[usize]) {
    let pool = Pool::mounted_without(lost, "allow_other,dev,suid");
    let command = format!("pjdfstest -c '{SETTINGS}/pjdfstest.toml' -p \"$PWD/mnt\"");
    let outcome = pool.shell(&command).succeeds().says(" 0 failed").says(PJDFSTEST_PASSES);
    println!("{}", outcome.stdout.trim_end().lines().last().unwrap());
    pool.unmount_and_check(lost);
}

#[test]
fn pjdfstest_passes() {
    pjdfstest(&[]);
}

#[test]
fn pjdfstest_passes_with_two_backends_gone() {
    pjdfstest(&[1, 3]);
}

/// fsx never unmaps what it has read through a mapping, so one process grows ever slower and
/// finally runs out of mappings. Long runs are therefore many of this length, each with its seed.
const FSX_RUN_OPERATIONS: u64 = 5_000;

fn start_fsx(pool: &Pool, first_seed: u64, operations: u64) -> Process {
    let last_seed = first_seed + operations.div_ceil(FSX_RUN_OPERATIONS) - 1;
    let each = operations.min(FSX_RUN_OPERATIONS);
    let fsx = format!("fsx -f '{SETTINGS}/fsx.toml' -N {each} -S SEED -P logs mnt/fsx");
    pool.start(&format!("xargs -a <(seq {first_seed} {last_seed}) -I SEED {fsx}"))
}

fn fsx(lost: &[usize]) {
    let pool = Pool::mounted_without(lost, "cache=16M");
    start_fsx(&pool, lost.len() as u64, scaled(2_000, 50_000)).wait().succeeds().says("A-OK");
    let before = fs::read(pool.at("fsx")).unwrap();
    pool.remount();
    assert!(fs::read(pool.at("fsx")).unwrap() == before, "the file changed with the remount");
    pool.unmount_and_check(lost);
}

#[test]
fn fsx_passes() {
    fsx(&[]);
}

#[test]
fn fsx_passes_with_two_backends_gone() {
    fsx(&[0, 2]);
}

#[test]
fn fsx_passes_while_its_file_is_defragmented() {
    let pool = Pool::mounted(5, "");
    let (fsx, mut moved_bytes) = (start_fsx(&pool, 7, scaled(1_500, 100_000)), 0);
    while fsx.is_running() {
        pool.twillfs("defragment mnt --wait").succeeds();
        moved_bytes = pool.status().read_bytes();
    }
    fsx.wait().succeeds().says("A-OK");
    assert!(moved_bytes > 4 * MIB, "{moved_bytes} bytes");
    pool.unmount_and_check(&[]);
}

#[test]
fn fsx_passes_while_snapshots_come_and_go() {
    let pool = Pool::mounted(5, "");
    let (fsx, mut count) = (start_fsx(&pool, 8, scaled(1_500, 100_000)), 0);
    while fsx.is_running() {
        pool.twillfs(&format!("snapshot create mnt --name {count}")).succeeds();
        if count >= 3 {
            pool.twillfs(&format!("snapshot delete mnt --name {} --wait", count - 3)).succeeds();
        }
        count += 1;
    }
    fsx.wait().succeeds().says("A-OK");
    assert!(count > 5, "{count} snapshots");
    pool.unmount_and_check(&[]);
}

/// `TWILLFS_FSX_OPERATIONS` sets how many operations to run.
#[test]
fn fsx_passes_with_a_small_cache_while_the_pool_migrates() {
    let operations = match std::env::var("TWILLFS_FSX_OPERATIONS") {
        Ok(count) => count.parse().unwrap(),
        Err(_) => scaled(1_000, 1_000_000),
    };
    let pool = Pool::create(4, "--parity 1");
    pool.mount_with("cache=16M");
    let files = Files::assorted(&pool.at("files"), 1);
    let fsx = start_fsx(&pool, 1, operations);

    pool.twillfs("add mnt --backend d4 --wait").succeeds();
    pool.set_members(0..5);
    let mut conversions = 0;
    for code in ["short", "rdp", "pcode", "code56"].iter().cycle() {
        pool.twillfs(&format!("convert mnt --code {code} --wait")).succeeds();
        conversions += 1;
        if !fsx.is_running() {
            break;
        }
        thread::sleep(Duration::from_secs(scaled(0, 1)));
    }
    fsx.wait().succeeds().says("A-OK");
    println!("{operations} operations, one promotion and {conversions} conversions");
    pool.remount();
    files.verify();
    pool.unmount_and_check(&[]);
}
