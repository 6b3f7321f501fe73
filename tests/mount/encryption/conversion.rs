//! `convert --encrypt` on a pool that has data.

use super::planted::{Planted, assert_all_readable, assert_none_readable};
use super::unlock;
use crate::harness::*;

/// A mounted plain pool with many segments.
fn plain_pool() -> (Pool, Planted, Files) {
    let pool = Pool::mounted_on_tmpfs(4, 96 * MIB, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [3 * MIB; 8]);
    let planted = Planted::write(&pool);
    assert_all_readable(&pool);
    (pool, planted, files)
}

/// Starts encrypting at a rate that would take some seconds, and returns once data has been rewritten.
fn start_encrypting_slowly(pool: &Pool) {
    pool.twillfs("jobs mnt limit 3M").succeeds();
    pool.encrypt_with("convert mnt");
    wait_until("the conversion is under way", || {
        let status = pool.status();
        assert_eq!(status.encryption, "converting");
        status.jobs.iter().any(|job| job.kind == "convert" && job.done_bytes > 0)
    });
}

#[test]
fn conversion_under_writers_resumes_after_a_kill_and_leaves_no_plaintext() {
    let (pool, planted, files) = plain_pool();
    let mut workload = Workload::new(&pool, 1);
    workload.run_during(|writers| {
        writers.wait_for_syncs(3);
        start_encrypting_slowly(&pool);
        writers.wait_for_syncs(3);
        pool.kill_leaving_mount();
    });
    pool.detach("mnt");
    pool.twillfs_without_terminal("mount d0 d1 d2 d3 mnt").exits(1).says("no key was given");

    pool.mount();
    pool.twillfs("status mnt").says("only partly encrypted");
    workload.resume(&pool);
    workload.run_during(|writers| {
        writers.wait_for_syncs(3);
        pool.finish_jobs();
    });
    assert_eq!(pool.status().encryption, "on");
    pool.sync();
    pool.kill();
    assert_none_readable(&pool);
    pool.check();
    pool.verify_without_any(1, &[0, 3], || {
        planted.verify(&pool);
        files.verify();
        workload.verify_complete();
    });
}

#[test]
fn conversion_waits_for_a_missing_backend_and_then_erases_its_plaintext() {
    let (pool, planted, files) = plain_pool();
    pool.without(&[1], || {
        wait_until("the loss is seen", || pool.status().backend(1).state != "online");
        let refused =
            pool.shell("echo secret | twillfs convert mnt --encrypt --key-file /dev/stdin");
        assert!(!refused.exits(1).says("d1").stdout.contains("recovery key"));
        assert_eq!(pool.status().encryption, "off");
    });
    pool.wait_until_healthy();

    start_encrypting_slowly(&pool);
    pool.without(&[1], || {
        wait_until("the loss is seen", || pool.status().backend(1).state != "online");
        pool.twillfs("jobs mnt limit 0").succeeds();
        wait_until("the conversion waits", || {
            let status = pool.status();
            assert_eq!(status.encryption, "converting");
            status.json["jobs"].as_array().unwrap().iter().any(|job| job["blocked"].is_string())
        });
        pool.twillfs("status mnt").exits(3).says("only partly encrypted");
    });
    pool.wait_until_healthy();
    assert_eq!(pool.status().encryption, "on");
    planted.verify(&pool);
    files.verify();
    pool.unmount_and_check(&[]);
    assert_none_readable(&pool);
}

#[test]
fn a_cancelled_conversion_says_how_to_finish_and_needs_no_new_key() {
    let (pool, planted, _) = plain_pool();
    start_encrypting_slowly(&pool);
    pool.shell("twillfs jobs mnt cancel; twillfs jobs mnt limit 0").succeeds();
    wait_until("the job has ended", || pool.status().jobs.is_empty());
    pool.twillfs("status mnt").says("not encrypted yet").says("--encrypt");
    let resumed = pool.twillfs_without_terminal("convert mnt --encrypt --wait").succeeds();
    assert!(!resumed.stdout.contains("recovery key"), "{resumed}");
    assert_eq!(pool.status().encryption, "on");
    planted.verify(&pool);
    pool.unmount_and_check(&[]);
    assert_none_readable(&pool);
}

#[test]
fn a_pool_that_was_killed_is_encrypted_without_a_mount() {
    let (pool, planted, files) = plain_pool();
    pool.kill();
    pool.stays_unchanged(|| {
        let plan = pool.twillfs_without_terminal("convert d0 --encrypt --dry-run").succeeds();
        assert!(!plan.says("cannot be undone").stdout.contains("recovery key"));
        pool.twillfs_without_terminal("convert d0 --encrypt").exits(1).says("--key-file");
    });
    pool.encrypt_with("convert d0");
    assert_none_readable(&pool);
    unlock(&pool, "passphrase").succeeds();
    pool.mount();
    assert_eq!(pool.status().encryption, "on");
    planted.verify(&pool);
    files.verify();
}
