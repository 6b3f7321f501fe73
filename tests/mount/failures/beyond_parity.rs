//! More backends are lost than parity covers: each read is correct or fails with `EIO`.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::harness::*;

/// Reads all of `files`, where each piece must be right or fail with `EIO`. Returns the failures.
#[track_caller]
fn count_unreadable_pieces(files: &Files) -> usize {
    let mut failures = 0;
    for (path, seed, len) in files.iter() {
        let file = File::open(&path).unwrap();
        assert_eq!(file.metadata().unwrap().len(), len);
        for offset in (0..len).step_by(64 << 10) {
            let mut piece = vec![0; (len - offset).min(64 * KIB) as usize];
            if let Err(error) = file.read_exact_at(&mut piece, offset) {
                assert_eq!(error.raw_os_error(), Some(libc::EIO), "{path:?} at {offset}: {error}");
                failures += 1;
            } else {
                assert!(piece == content(seed, offset, piece.len() as u64), "{path:?} at {offset}");
            }
        }
    }
    failures
}

fn resumes_after_a_dock_drops(dropped: &[usize]) {
    let pool = Pool::create_on(&[Disk::Tmpfs(128 * MIB); 5], "");
    pool.mount();
    let cold = Files::assorted(&pool.at("cold"), 1);
    pool.remount();
    // Looked up now, since with every backend gone there is no catalog to read either.
    assert!(cold.iter().all(|(path, ..)| path.exists()));
    let synced = Files::assorted(&pool.at("synced"), 2);
    let mut open = File::create(pool.at("open")).unwrap();

    pool.without(dropped, || {
        let written = open.write_all(&content(3, 0, MIB)).and_then(|()| open.sync_all());
        assert_eq!(written.unwrap_err().raw_os_error(), Some(libc::EIO));
        wait_until("the pool is unavailable", || pool.status().state == "unavailable");
        pool.twillfs("status mnt").exits(4);
        assert!(count_unreadable_pieces(&cold) > 0);
    });
    drop(open);

    pool.wait_until_healthy();
    cold.verify();
    assert!(pool.status().damaged_files.is_empty());
    let later = Files::assorted(&pool.at("later"), 4);
    pool.remount();
    [cold, synced, later].iter().for_each(Files::verify);
    pool.unmount();
    pool.check();
}

#[test]
fn a_dock_drops_more_backends_than_parity_covers_and_they_return() {
    resumes_after_a_dock_drops(&[0, 2, 3]);
}

#[test]
fn a_dock_drops_every_backend_and_they_return() {
    resumes_after_a_dock_drops(&[0, 1, 2, 3, 4]);
}

#[test]
fn beyond_parity_listings_are_whole_and_reads_are_right_or_fail() {
    let pool = Pool::mounted(5, "");
    let many = Files::write(&pool.at("many"), 1, [3000; 500]);
    let assorted = Files::assorted(&pool.at("assorted"), 2);
    let list = || pool.shell("find mnt -printf '%p %y %s %m %T@\\n'").succeeds().stdout;
    let (listing, last_replica) = (list(), pool.status().replicas()[3]);
    pool.unmount();
    let serves_what_it_can = || {
        pool.mount();
        assert_eq!(list(), listing);
        assert!(count_unreadable_pieces(&many) + count_unreadable_pieces(&assorted) > 0);
        wait_until("status reports it", || pool.twillfs("status mnt").status.code() == Some(4));
        pool.unmount();
    };

    pool.without(&[0, 1, 4], serves_what_it_can);
    let all_others: Vec<_> = (0..5).filter(|index| *index != last_replica).collect();
    pool.without(&all_others, serves_what_it_can);
    pool.check();
    pool.shell("find d{0,1,2}/segments -type f -exec shred --exact -n 0 --zero {} +").succeeds();
    serves_what_it_can();
}
