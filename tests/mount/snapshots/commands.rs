//! `twillfs snapshot`, on a mount and on directories.

use serde_json::json;

use crate::harness::*;

#[test]
fn an_invalid_name_is_refused_with_the_reason() {
    let pool = Pool::mounted(3, "");
    pool.snapshot("taken");
    for name in ["''", ".", "..", "a/b"] {
        pool.twillfs(&format!("snapshot create mnt --name {name}")).exits(1).says("cannot name");
    }
    pool.twillfs("snapshot create mnt --name taken").exits(1).says("already");
    pool.twillfs(&format!("snapshot create mnt --name {}", "x".repeat(256)))
        .exits(1)
        .says("too long");
    for call in ["delete mnt --name", "diff mnt --from", "diff mnt --from taken --to"] {
        pool.twillfs(&format!("snapshot {call} other")).exits(1).says("no snapshot named 'other'");
    }
    pool.twillfs("snapshot rollback mnt --name taken").exits(1).says("unmount");
    pool.twillfs("snapshot delete mnt --name taken --dry-run").succeeds();
    pool.twillfs("snapshot create mnt --name $'\\xff\\n'").succeeds().says(r"\xff\x0a");
    pool.unmount();
    pool.twillfs("snapshot rollback d0 d1 d2 --name other").exits(1).says("no snapshot named");
    pool.twillfs("extract d0 d1 d2 --to out --snapshot other").exits(1).says("no snapshot named");
    assert_eq!(pool.snapshot_json("list d0 d1 d2")["snapshots"].as_array().unwrap().len(), 2);
    pool.mount_with("ro");
    pool.twillfs("snapshot create mnt").exits(1).says("read-only");
}

#[test]
fn names_may_follow_the_pool_without_their_flags() {
    let pool = Pool::mounted(3, "");
    pool.shell(
        "twillfs snapshot create mnt old; touch mnt/a; twillfs snapshot create mnt d1; touch mnt/b",
    )
    .succeeds();
    let diff = |words: &str| pool.twillfs(&format!("snapshot diff {words}")).succeeds().stdout;
    assert_eq!(diff("mnt old"), "added     a\nadded     b\n");
    assert_eq!([diff("mnt old d1"), diff("mnt --from old d1")], ["added     a\n"; 2]);
    pool.twillfs("snapshot delete mnt").exits(2).says("name the snapshot");
    for words in ["mnt old d1", "mnt old --name d1"] {
        pool.twillfs(&format!("snapshot delete {words}")).exits(2).says("one name too many");
    }
    pool.twillfs("snapshot delete mnt d1 --wait").succeeds();
    pool.twillfs("snapshot rollback mnt old").exits(1).says("unmount");
    pool.unmount();

    pool.unplug(2);
    pool.twillfs("snapshot create d0 d1 d2").succeeds().says("Z\n");
    pool.twillfs("snapshot create d0 d1 d2 new").succeeds().says("new\n");
    assert_eq!(diff("d0 d1 d2 old new"), "added     a\nadded     b\n");
    pool.twillfs("snapshot rollback d0 d1 d2 old").succeeds();
    pool.twillfs("snapshot delete d0 new").succeeds();
    assert_eq!(diff("d0 old"), "");
    assert_eq!(pool.snapshot_json("list d0")["snapshots"].as_array().unwrap().len(), 3);
}

#[test]
fn unnamed_snapshots_are_named_after_the_time_however_quickly_they_follow() {
    let pool = Pool::mounted(3, "");
    let script =
        "for _ in 1 2 3; do test -d mnt/.twillfs/snapshots/$(twillfs snapshot create mnt); done
        ls mnt/.twillfs/snapshots | grep -Ec '^20..-..-..T..[.]..[.]..Z(-[23])?$'";
    assert_eq!(pool.shell(script).succeeds().stdout, "3\n");
}

#[test]
fn a_diff_is_the_same_mounted_or_not_and_may_be_long() {
    let pool = Pool::mounted(3, "");
    pool.shell("cd mnt; mkdir directory; touch directory/{changed,gone,moved}").succeeds();
    pool.snapshot("before");
    pool.shell("cd mnt/directory; echo >changed; rm gone; mv moved ../here; touch new").succeeds();
    pool.snapshot("after");
    let expected = json!({"changes": [
        {"path": "directory/changed", "change": "modified", "from": null},
        {"path": "directory/gone", "change": "removed", "from": null},
        {"path": "directory/new", "change": "added", "from": null},
        {"path": "here", "change": "renamed", "from": "directory/moved"},
    ]});
    assert_eq!(pool.snapshot_json("diff mnt --from before"), expected);
    pool.twillfs("snapshot diff mnt --from before").says("renamed   directory/moved -> here");
    pool.shell("cd mnt; touch $(seq 1000)").succeeds();
    assert_eq!(
        pool.snapshot_json("diff mnt --from after")["changes"].as_array().unwrap().len(),
        1000
    );
    pool.unmount();
    assert_eq!(pool.snapshot_json("diff d0 d1 d2 --from before --to after"), expected);
}

#[test]
fn ransomware_is_undone_by_a_rollback_and_that_by_another() {
    let pool = Pool::mounted(5, "");
    let files = Files::assorted(&pool.at("files"), 1);
    let good = Tree::read(&pool.mount_point());
    pool.snapshot("good");
    pool.shell("cd mnt; for file in files/*; do shred -n 1 $file; mv $file $file.locked; done; date >note; chattr +i note").succeeds();
    let bad = Tree::read(&pool.mount_point());
    pool.unmount();
    pool.twillfs(&format!("extract {} --to out --snapshot good", pool.dirs())).succeeds();
    good.verify(&pool.path("out"));

    pool.unplug(1);
    let said = pool.twillfs(&format!("snapshot rollback {} --name good", pool.dirs())).succeeds();
    pool.replug(1);
    pool.mount();
    good.verify(&pool.mount_point());
    files.verify();
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    pool.shell(said.stdout.lines().last().unwrap()).succeeds();
    pool.check();
    pool.mount();
    bad.verify(&pool.mount_point());
    pool.shell("rm mnt/note").exits(1);
}

#[test]
fn the_schedule_is_kept_in_the_pool_and_run_by_the_daemon_even_while_jobs_are_paused() {
    let pool = Pool::create(3, "");
    pool.twillfs("snapshot schedule d0 d1 d2").succeeds().says("No snapshots are scheduled");
    pool.twillfs("snapshot schedule d0 d1 d2 --daily 7").succeeds();
    pool.twillfs("snapshot schedule d0 d1 d2 --weekly 3 --dry-run").succeeds().says("3 weekly");
    pool.twillfs("jobs d0 d1 d2 pause").succeeds();
    pool.mount();
    pool.twillfs("snapshot schedule mnt --monthly 2 --yearly 5")
        .says("0 hourly, 7 daily, 0 weekly, 2 monthly and 5 yearly");
    wait_until("one is taken", || {
        pool.snapshot_json("list mnt")["snapshots"][0]["scheduled"] == true
    });
    pool.twillfs("snapshot list mnt").says("schedule");
    pool.twillfs("status mnt").says("snapshots 1, holding 0 B");
    pool.twillfs("status --prometheus mnt").says("twillfs_last_snapshot_timestamp_seconds{");
    pool.unmount();
    pool.twillfs("snapshot schedule d0").succeeds().says("5 yearly");
}
