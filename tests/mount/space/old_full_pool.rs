//! A pool that release 0.1.0 filled until it could neither delete nor mount for writing.

use std::fs;

use fastrand::Rng;

use crate::harness::*;

/// The size of the disks that the pool was made on.
const DISK_BYTES: u64 = 32 * MIB;

#[test]
fn a_wedged_pool_opens_whole_and_can_be_emptied() {
    let pool = Pool::blank(5);
    (0..5).for_each(|index| pool.make_disk(index, Disk::Tmpfs(DISK_BYTES)));
    fs::copy(archive("wedged-1"), pool.path("archive")).unwrap();
    pool.shell("tar -xf archive").succeeds();
    // The pool gets no more free space than it had.
    pool.shell("for d in d?; do cat /dev/zero > $d/rest || true; done").succeeds();

    pool.mount();
    let names = fs::read_to_string(pool.path("names")).unwrap();
    let mut names: Vec<_> = names.lines().collect();
    assert_eq!(fs::read_dir(pool.mount_point()).unwrap().count(), names.len());
    for name in &names {
        assert_eq!(fs::read_to_string(pool.at(name)).unwrap(), format!("{name:>9000}"));
    }
    Rng::with_seed(1).shuffle(&mut names);
    for batch in names.chunks(100) {
        batch.iter().for_each(|name| fs::remove_file(pool.at(name)).unwrap());
        pool.sync();
    }
    pool.remount();
    let files = Files::write(&pool.at("new"), 1, [DISK_BYTES]);
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 2, 4], || files.verify());
}
