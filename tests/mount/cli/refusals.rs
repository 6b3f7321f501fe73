//! Bad input gets a message with the cause and the remedy, and changes nothing.

use crate::harness::*;

/// Runs a command that must fail, say all of `words`, and leave the backends as they were.
#[track_caller]
fn is_refused(pool: &Pool, arguments: &str, words: &[&str]) {
    let list = "find d? other -printf '%p %y %s %T@ %C@\\n' 2>/dev/null | sort || true";
    let (before, was_mounted) = (pool.shell(list).stdout, pool.is_mount_point("mnt"));
    let mut outcome = pool.twillfs(arguments);
    assert!(matches!(outcome.status.code(), Some(1 | 2)), "expected a refusal from {outcome}");
    for word in words {
        outcome = outcome.says(word);
    }
    assert_eq!(pool.shell(list).stdout, before, "after {outcome}");
    assert_eq!(pool.is_mount_point("mnt"), was_mounted);
}

#[test]
fn create_refuses_a_directory_that_is_not_empty() {
    let pool = Pool::blank(3);
    pool.shell("mkdir d0 d2; echo precious >d2/.hidden").succeeds();
    is_refused(&pool, "create d0 d1 d2", &["d2", "not empty", "choose an empty"]);
}

#[test]
fn create_refuses_a_file() {
    let pool = Pool::blank(3);
    pool.shell("echo precious >d2").succeeds();
    is_refused(&pool, "create d0 d1 d2", &["d2", "directory"]);
}

#[test]
fn create_refuses_a_member_of_a_pool() {
    let pool = Pool::create(3, "");
    is_refused(&pool, "create d5 d6 d1", &["d1", "already belongs to", "choose an empty"]);
    is_refused(&pool, "create d0 d1 d2", &["already belongs to", "mount that pool"]);
}

#[test]
fn one_directory_cannot_be_given_twice() {
    let pool = Pool::blank(3);
    pool.shell("mkdir d0; ln -s d0 alias").succeeds();
    for twice in ["d0", "./d0/", "mnt/../d0", "alias", "d1"] {
        is_refused(&pool, &format!("create d0 d1 {twice}"), &["twice", "once"]);
    }
    pool.twillfs("create d0 d1 d2").succeeds();
    is_refused(&pool, "mount d0 d1 alias mnt", &["d0", "twice", "once"]);
}

#[test]
fn one_disk_cannot_be_given_twice_by_a_bind_mount() {
    let pool = Pool::blank(3);
    pool.shell("mkdir d0 d1 d2; mount --bind d0 d2").succeeds();
    pool.twillfs("create d0 d1 d2").exits(1).says("given twice");
    assert!((0..3).all(|index| is_empty(&pool.backend(index))));

    pool.twillfs("create d0 d1").succeeds();
    is_refused(&pool, "mount d0 d1 d2 mnt", &["d2", "the same backend", "leave one out"]);
}

#[test]
fn create_removes_the_directories_it_made_if_one_cannot_be_written() {
    let pool = Pool::blank(3);
    pool.shell("mkdir d2; mount -t tmpfs -o ro tmpfs d2").succeeds();
    is_refused(&pool, "create d0 d1/a/b d1/a/c d2/new", &["d2/new", "Read-only"]);
}

#[test]
fn an_impossible_width_is_refused_with_a_list_of_the_possible_widths() {
    let pool = Pool::blank(6);
    is_refused(&pool, "create --code short --width 6 d{0..5}", &["6", "5, 7, 11"]);
    is_refused(&pool, "create --code rdp --width 5 d{0..5}", &["5", "4, 6, 8"]);
    is_refused(&pool, "create --width 7 d{0..5}", &["7", "6", "backends"]);
    is_refused(&pool, "create --width 0 d{0..5}", &["0"]);
}

#[test]
fn too_few_directories_make_no_pool() {
    let pool = Pool::blank(2);
    is_refused(&pool, "create d0", &["2"]);
    is_refused(&pool, "create --parity 2 d0 d1", &["3"]);
}

#[test]
fn a_pool_is_mounted_only_once() {
    let pool = Pool::mounted(3, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.remount();
    pool.shell("mkdir other").succeeds();
    for arguments in ["d0 d1 d2 other", "d1 other", "-o ro d0 d1 d2 other", "d0 d1 d2 mnt"] {
        is_refused(&pool, &format!("mount {arguments}"), &["already mounted", "unmount"]);
    }
    files.verify();
}

#[test]
fn too_few_backends_left_are_not_written() {
    let pool = Pool::mounted(3, "");
    Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    pool.unplug(0);
    pool.unplug(1);
    let last = Tree::read(&pool.backend(2));
    pool.twillfs("mount d0 d1 d2 mnt").succeeds().says("too few backends").says("plug");
    pool.shell("touch mnt/new").exits(1).says("Read-only file system");
    pool.twillfs("unmount mnt").succeeds();
    last.verify(&pool.backend(2));

    pool.unplug(2);
    is_refused(&pool, "mount d0 d1 d2 mnt", &["no pool found", "disks are mounted"]);
}

#[test]
fn backends_that_share_a_device_get_a_warning() {
    let pool = Pool::blank(5);
    pool.twillfs("create d0 d1").succeeds().says("share a device");

    (2..5).for_each(|index| pool.make_disk(index, Disk::Tmpfs(64 * MIB)));
    assert_eq!(pool.twillfs("create d2 d3 d4").succeeds().stderr, "");
}
