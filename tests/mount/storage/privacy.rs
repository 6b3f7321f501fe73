//! Backends reveal nothing to other users, and cannot be used to reach files outside them.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::*;

#[test]
fn backend_files_are_private_whatever_the_umask() {
    let pool = Pool::blank(5);
    pool.shell(
        "umask 0; mkdir d0 d1 d2 d3
         twillfs create d0 d1 d2 d3
         twillfs mount d0 d1 d2 d3 mnt
         head -c 3M /dev/urandom >mnt/secret
         twillfs add mnt --backend d4 --wait
         twillfs unmount mnt",
    )
    .succeeds();
    assert!(!files_under(&pool.backend(4).join("segments")).is_empty());
    let exposed = pool.shell("find d? -mindepth 1 -perm /077").succeeds();
    assert_eq!(exposed.stdout, "");
}

/// Moves `name` out of `d0` and leaves a symlink to it. The pool must work, and not touch it.
fn is_not_followed(name: &str) {
    let pool = Pool::mounted(5, "");
    let old = Files::assorted(&pool.at("old"), 1);
    pool.unmount();

    let outside = pool.path("outside");
    fs::create_dir(&outside).unwrap();
    let found = pool.shell(&format!("find d0 -path 'd0/{name}' -prune")).succeeds().stdout;
    assert!(!found.is_empty(), "d0 has no {name}");
    for (index, planted) in found.lines().map(|line| pool.path(line)).enumerate() {
        let target = outside.join(index.to_string());
        fs::rename(&planted, &target).unwrap();
        symlink(&target, &planted).unwrap();
    }
    let untouched = Tree::read(&outside);

    pool.mount();
    old.verify();
    let new = Files::assorted(&pool.at("new"), 2);
    let scrub = pool.twillfs("scrub mnt --wait");
    assert!(matches!(scrub.status.code(), Some(0 | 3)), "{scrub}");
    fs::remove_dir_all(pool.at("old")).unwrap();
    pool.remount();
    new.verify();
    pool.unmount();
    untouched.verify(&outside);
}

#[test]
fn symlinks_in_place_of_files_are_not_followed() {
    for name in ["label*", "lock", "catalog/*", "segments/*/*"] {
        println!("planting {name}");
        is_not_followed(name);
    }
}

#[test]
fn symlinks_in_place_of_directories_are_not_followed() {
    for name in ["catalog", "segments", "segments/*"] {
        println!("planting {name}");
        is_not_followed(name);
    }
}

#[test]
fn the_copy_of_an_acl_that_xfs_keeps_is_not_listed() {
    let pool = Pool::mounted(3, "");
    let script = "cd mnt; touch file; setfattr -n trusted.SGI_ACL_FILE -v revoked file
                  setfattr -n trusted.other -v kept file; getfattr -m - file";
    let listed = pool.shell(script).succeeds().says("trusted.other").stdout;
    assert!(!listed.contains("SGI_ACL"), "{listed}");
}
