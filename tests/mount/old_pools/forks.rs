//! A pool of release 0.1.0, whose labels record no ancestry, meets copies of itself.
//!
//! `real` is the pool. The others were copied from it before its last mount: `stale` was left
//! alone, `once` was mounted once and given a file, and `backup` was mounted twice.

use std::fs;

use crate::harness::*;

/// The real pool, with the backends at `indexes` taken from `copy`.
fn mixed(copy: &str, indexes: &[usize]) -> Pool {
    let pool = Pool::blank(5);
    fs::copy(archive("forks-1"), pool.path("archive")).unwrap();
    pool.shell("tar -xf archive").succeeds();
    for index in 0..5 {
        let source = if indexes.contains(&index) { copy } else { "real" };
        fs::rename(pool.path(format!("{source}/d{index}")), pool.backend(index)).unwrap();
    }
    pool
}

fn shows_the_real_tree(pool: &Pool) {
    pool.shell("diff -r expected mnt").succeeds();
}

#[test]
fn one_backend_from_a_copy_never_wins_and_is_left_untouched() {
    for copy in ["stale", "once", "backup"] {
        let pool = mixed(copy, &[0]);
        let untouched = Tree::read(&pool.backend(0));
        for _ in 0..3 {
            pool.mount();
            pool.twillfs("wait mnt").succeeds();
            pool.twillfs("status mnt").exits(3).says("diverged");
            shows_the_real_tree(&pool);
            pool.unmount();
        }
        untouched.verify(&pool.backend(0));
        pool.verify_without_any(1, &[1, 2, 3, 4], || shows_the_real_tree(&pool));
    }
}

#[test]
fn several_backends_from_a_copy_are_refused() {
    for (copy, indexes) in [("backup", &[0, 1][..]), ("backup", &[0, 1, 2]), ("once", &[3, 4])] {
        let pool = mixed(copy, indexes);
        let refusal = pool.twillfs(&format!("mount {} mnt", pool.dirs()));
        refusal.exits(1).says("diverged").says("/d0").says("/d4");
    }
}

#[test]
fn a_copy_is_rejected_after_the_pool_has_been_written_without_that_backend() {
    for copy in ["stale", "once", "backup"] {
        let pool = mixed(copy, &[0]);
        pool.without(&[0], || {
            pool.mount();
            pool.unmount();
        });
        pool.mount();
        pool.twillfs("status mnt").exits(3).says("diverged");
        shows_the_real_tree(&pool);
    }
}

#[test]
fn a_copy_from_just_before_the_upgrade_is_repaired() {
    let pool = mixed("real", &[]);
    pool.shell("cp -a d0 copy").succeeds();
    pool.mount();
    let files = Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    pool.shell("rm -r d0; mv copy d0").succeeds();
    pool.mount();
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[1, 2], || files.verify());
}
