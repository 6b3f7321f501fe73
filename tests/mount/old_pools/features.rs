//! Pools of release 0.2.0 that use its features or have unfinished work, from `make-features.sh`.

use std::fs;

use serde_json::json;

use super::links_and_holes::details;
use super::old_pool::OldPool;
use crate::harness::*;

/// The size of the disks that they were made on.
const DISK_BYTES: u64 = 64 * MIB;

fn unpack(name: &str, backends: usize) -> OldPool {
    OldPool::unpack_on_tmpfs(&format!("0.2.0/{name}"), backends, DISK_BYTES)
}

/// Takes a pool that was just unpacked through all that an upgrade may meet.
///
/// It is read as the release left it, also without each of `losses`. Then it is mounted for `work`,
/// is written to, and is read without them again. `verify` checks what only this pool has.
fn upgrades(pool: &OldPool, losses: &[&[usize]], verify: impl Fn(), work: impl FnOnce()) {
    let verify_without = |lost: &[usize], new: Option<&Files>| {
        pool.verify_without_any(lost.len(), lost, || {
            pool.verify();
            let first = pool.at(".twillfs/snapshots/first/files");
            Tree::read(&pool.path("first")).verify(&first);
            verify();
            new.inspect(|files| files.verify());
        });
    };
    // A snapshot shows no set-id bits.
    pool.shell("find first -type f -exec chmod ug-s {} +").succeeds();
    pool.check();
    verify_without(&[], None);
    losses.iter().for_each(|lost| verify_without(lost, None));

    pool.mount();
    work();
    let new = Files::write(&pool.at("new"), 1, [100, 300 * KIB]);
    pool.finish_jobs();
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    losses.iter().for_each(|lost| verify_without(lost, Some(&new)));
}

fn snapshot_names(pool: &Pool) -> String {
    pool.shell("ls mnt/.twillfs/snapshots | xargs").succeeds().stdout.trim_end().to_owned()
}

#[test]
fn flags_shares_snapshots_and_a_third_parity() {
    for state in ["clean", "killed"] {
        let pool = unpack(&format!("features-{state}"), 8);
        let status = pool.status();
        assert_eq!((status.parity, status.survives, status.replicas().len()), (3, 3, 5));
        assert!(status.backend(7).metadata_only && status.shared_bytes > 0);
        let verify = || {
            pool.shell(
                "seq 100000 130000 >original; { printf edited; tail -c +7 original; } >edited
                 second=mnt/.twillfs/snapshots/second
                 cmp original $second/copies/original; cmp original $second/copies/same
                 cmp original mnt/copies/same; cmp edited mnt/copies/edited
                 cd mnt/protected; lsattr -d immutable directory append-only >../../flags",
            )
            .succeeds();
            let flags = fs::read_to_string(pool.path("flags")).unwrap().replace('-', "");
            assert_eq!(flags, "i immutable\ni directory\na appendonly\n");
        };
        upgrades(&pool, &[&[0, 1, 7], &[2, 3, 4], &[0, 5, 6]], verify, || {
            pool.shell("rm mnt/protected/immutable").exits(1).says("not permitted");
            pool.shell("echo more >>mnt/protected/append-only; rm mnt/copies/original").succeeds();
            pool.twillfs("snapshot schedule mnt").succeeds().says("7 daily").says("3 monthly");
        });
    }
}

#[test]
fn metadata_backends_and_a_spare() {
    let pool = unpack("metadata", 8);
    let work = || {
        let status = pool.status();
        assert_eq!((status.replicas(), status.survives), (vec![4, 5, 6], 2));
        assert_eq!(status.backend(7).state, "spare");
    };
    upgrades(&pool, &[&[0, 1], &[4, 5], &[3, 6]], || {}, work);
}

#[test]
fn an_overflow_file() {
    let pool = unpack("overflow", 5);
    let has_overflow = || pool.shell("ls d?/catalog").succeeds().stdout.contains("overflow");
    assert!(has_overflow());
    upgrades(
        &pool,
        &[&[0, 1], &[2, 4]],
        || {},
        || {
            wait_until("the rows have left the overflow file", || !has_overflow());
        },
    );
}

#[test]
fn an_overflow_file_on_disks_that_are_still_full() {
    let pool = unpack("overflow", 5);
    pool.shell("for d in d?; do cat /dev/zero > $d/hog || true; done").succeeds();
    pool.mount();
    pool.verify();
    assert!(!pool.shell("ls d?/catalog").succeeds().stdout.contains("overflow"));
    // Deleting what a snapshot shows would add rows.
    pool.shell("for name in $(ls mnt/.twillfs/snapshots); do twillfs snapshot delete mnt $name --wait; done").succeeds();
    pool.shell("rm -r mnt/files; sync mnt").succeeds();
    pool.unmount_and_check(&[]);
}

#[test]
fn an_unfinished_rollback() {
    let pool = unpack("rolling-back", 5);
    let verify = || {
        assert_eq!(pool.shell("ls mnt/attributes | wc -l").succeeds().stdout, "60\n");
        for name in 1..=60 {
            let mut value = vec![0; 30000];
            rustix::fs::getxattr(pool.at(format!("attributes/{name}")), "user.a", &mut value[..])
                .unwrap();
            assert!(value == format!("{name:>30000}").as_bytes(), "the attribute of {name}");
        }
        assert!(!pool.at("later").exists());
        pool.shell("grep later mnt/.twillfs/snapshots/before-rollback-*/later").succeeds();
    };
    upgrades(&pool, &[&[0, 1], &[2, 4]], verify, || {
        assert_eq!(pool.status().json["rollback_waiting"], false);
    });
}

#[test]
fn an_unfinished_import() {
    let pool = unpack("importing", 5);
    let original = pool.path("original");
    let verify = || Tree::read(&original.join("folder")).verify(&pool.at("imported/folder"));
    upgrades(&pool, &[&[0, 1], &[2, 4]], verify, || {
        assert_eq!(pool.status().json["unfinished_imports"], json!(["/imported"]));
        pool.twillfs("import source --to mnt/imported --move").succeeds();
        assert_eq!(pool.status().json["unfinished_imports"], json!([]));
        assert!(is_empty(&pool.path("source")));
        Tree::read(&original).verify(&pool.at("imported"));
        assert_eq!(details(&pool.at("imported")), details(&original));
    });
}

#[test]
fn unfinished_jobs() {
    let pool = unpack("jobs", 6);
    upgrades(
        &pool,
        &[&[0, 1], &[2, 5]],
        || assert_eq!(snapshot_names(&pool), "first"),
        || {
            let status = pool.status();
            let mut kinds: Vec<_> = status.jobs.iter().map(|job| job.kind.as_str()).collect();
            kinds.retain(|kind| *kind != "catch-up");
            kinds.sort_unstable();
            assert_eq!(kinds, ["delete-snapshot", "replace", "scrub"]);
            assert_eq!(status.json["paused"], true);
            pool.finish_jobs();
            assert!(is_empty(&pool.backend(3)));
            assert!(pool.status().json["last_scrub"].is_u64());
            pool.set_members([0, 1, 2, 4, 5]);
        },
    );
}
