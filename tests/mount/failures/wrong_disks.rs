//! A path leads to another disk than last time: a different backend, a clone, or a foreign backend.

use std::fs;

use crate::harness::*;

#[test]
fn swapped_paths_and_the_order_of_arguments_do_not_matter() {
    let pool = Pool::mounted(5, "");
    let files = Files::assorted(&pool.at("files"), 1);
    let first_id = pool.status().backend(0).id.clone();
    pool.unmount();

    pool.shell("mv d0 held; mv d3 d0; mv d4 d3; mv held d4").succeeds();
    pool.set_members([2, 4, 0, 3, 1]);
    pool.mount();
    let status = pool.status();
    assert_eq!((status.state.as_str(), &status.backend(4).id), ("healthy", &first_id));
    files.verify();

    pool.shell("mv d4 held; mv d1 d4; mv held d1").succeeds();
    wait_until("the swap is followed", || pool.status().backend(1).id == first_id);
    pool.wait_until_healthy();
    pool.remount();
    files.verify();
    pool.unmount();
    pool.check();
}

/// Offers `d9` to a pool, which must say `what` it is and leave it untouched.
fn is_named_and_left_untouched(make_d9: &str, what: &str) {
    let pool = Pool::mounted(5, "");
    let old = Files::assorted(&pool.at("old"), 1);
    pool.unmount();
    pool.shell(make_d9).succeeds();
    let untouched = Tree::read(&pool.backend(9));
    pool.twillfs(&format!("mount d9 {} mnt", pool.dirs())).exits(1).says("d9").says(what);

    pool.mount();
    pool.twillfs("add mnt --backend d9").exits(1).says("d9");
    pool.unplug(0);
    fs::rename(pool.backend(9), pool.backend(0)).unwrap();
    wait_until("it is named", || pool.twillfs("status mnt").stdout.contains(what));
    let new = Files::assorted(&pool.at("new"), 2);
    pool.unmount();

    // The directory is not named, so the pool finds it only at a backend's last path.
    pool.set_members(1..5);
    pool.mount();
    assert_eq!(pool.status().backend(0).state, "missing");
    old.verify();
    new.verify();
    pool.unmount();
    untouched.verify(&pool.backend(0));
}

#[test]
fn a_clone_is_named_and_left_untouched() {
    is_named_and_left_untouched("cp -a d2 d9", "clone");
}

#[test]
fn a_disk_of_another_pool_is_named_and_left_untouched() {
    is_named_and_left_untouched("twillfs create d8 d9", "another pool");
}
