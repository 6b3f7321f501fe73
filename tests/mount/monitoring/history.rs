//! `twillfs history`, and the error counts with `twillfs clear`.

use std::time::SystemTime;

use serde_json::Value;

use crate::harness::*;

fn history(pool: &Pool, words: &str) -> Vec<Value> {
    let answer = pool.twillfs(&format!("history {words} --json")).succeeds().stdout;
    serde_json::from_str::<Value>(&answer).unwrap()["history"].as_array().unwrap().clone()
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

#[test]
fn the_history_has_commands_jobs_and_failures_and_is_the_same_mounted_or_not() {
    let (started, pool) = (now(), Pool::mounted(3, ""));
    pool.twillfs("history mnt").succeeds().says("The history is empty");
    pool.shell(
        r"twillfs snapshot create mnt $'\e[2J'; twillfs scrub mnt --dry-run
          twillfs add mnt --backend d3 --as spare; twillfs scrub mnt --wait",
    )
    .succeeds();
    pool.twillfs("remove mnt --backend nowhere").exits(1);
    pool.unmount();
    pool.twillfs("scrub d0 --every 7").succeeds();
    pool.unplug(2);
    pool.mount();

    let mounted = history(&pool, "mnt");
    let expected = [
        ("command", r"Take the snapshot \x1b[2J."),
        ("command", "/d3 as spare"),
        ("command", "Verify the labels"),
        ("job-ended", "scrub finished"),
        ("command", "scheduled scrubs to 7"),
        ("backend-lost", "/d2 is lost"),
    ];
    assert_eq!(mounted.len(), expected.len(), "{mounted:#?}");
    for (entry, (event, words)) in mounted.iter().zip(expected) {
        assert!(
            entry["event"] == event && entry["message"].as_str().unwrap().contains(words),
            "{entry}"
        );
        assert!((started..=now()).contains(&entry["time"].as_u64().unwrap()), "{entry}");
    }
    pool.twillfs("history mnt").succeeds().says("  job-ended     scrub finished");
    pool.unmount();
    let before = Tree::read(&pool.backend(0));
    assert_eq!(history(&pool, "d0"), mounted);
    before.verify(&pool.backend(0));
}

#[test]
fn error_counts_last_until_they_are_cleared_and_a_scrub_is_advised_only_for_new_ones() {
    let pool = Pool::mounted_on_tmpfs(4, 64 * MIB, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [3 * MIB; 4]);
    pool.unmount();
    let (corrupt_backend, _) = pool.corrupt(4, &files, 2, MIB);
    pool.mount();
    files.verify();
    wait_until("the block is rewritten", || {
        pool.status().backend(corrupt_backend).written_bytes > 0
    });
    let errors = || pool.status().backend(corrupt_backend).checksum_errors;
    let counted = errors();
    pool.unmount();
    assert!(counted > 0 && errors() == counted);
    pool.mount();
    assert_eq!(errors(), counted);
    pool.twillfs("history mnt").succeeds().says("has errors").says("bad blocks repaired");

    let advises_a_scrub = || pool.twillfs("status mnt").stdout.contains("twillfs scrub");
    assert!(advises_a_scrub());
    pool.shell("twillfs jobs mnt pause; twillfs scrub mnt").succeeds();
    assert!(!advises_a_scrub());
    pool.shell("twillfs jobs mnt resume; twillfs wait mnt").succeeds();
    pool.remount();
    assert!(!advises_a_scrub());
    pool.twillfs("status mnt").succeeds().says("checksum error").says("twillfs clear");

    pool.twillfs("clear mnt --backend nowhere").exits(1).says("not a backend");
    pool.twillfs(&format!("clear mnt --backend d{}", (corrupt_backend + 1) % 4)).succeeds();
    assert_eq!(errors(), counted);
    pool.twillfs(&format!("clear mnt --backend d{corrupt_backend}")).succeeds();
    pool.kill();
    assert_eq!(errors(), 0);
    pool.twillfs("clear d0").succeeds();
    pool.mount_with("ro");
    pool.twillfs("clear mnt").exits(1).says("read-only");
}
