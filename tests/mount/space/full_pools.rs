//! A pool is filled with files or names, and must still accept deletions and get its space back.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::assert_no_backend_went_offline;
use crate::harness::*;

fn delete_at_random(pool: &Pool, filling: &mut Filling) {
    Rng::with_seed(1).shuffle(&mut filling.files);
    for batch in filling.files.chunks(100) {
        batch.iter().for_each(|(path, ..)| fs::remove_file(path).unwrap());
        pool.sync();
    }
}

#[test]
fn small_or_empty_files_fill_the_pool_and_all_its_space_comes_back() {
    for file_bytes in [9000, 0] {
        let pool = Pool::mounted_on_tmpfs(
            5,
            scaled(16 * MIB, 32 * MIB) / if file_bytes == 0 { 2 } else { 1 },
            "",
        );
        let first_bytes = pool.available_bytes();
        let mut filling = Filling::write(&pool.at("files"), 1, file_bytes);
        pool.remount();
        delete_at_random(&pool, &mut filling);
        // The logs and an empty catalog are a noticeable part of disks this small.
        let wanted_bytes = (first_bytes * 95 / 100).min(first_bytes - 3 * MIB);
        wait_at_most(Duration::from_secs(60), "the space is back", || {
            pool.available_bytes() >= wanted_bytes
        });
        assert_no_backend_went_offline(&pool);
        pool.unmount_and_check(&[]);
    }
}

#[test]
fn a_pool_that_is_full_of_names_takes_new_ones_once_half_are_deleted() {
    let pool = Pool::mounted_on_tmpfs(3, 6 * MIB, "");
    let mut first = Filling::write(&pool.at("first"), 1, 0);
    first.delete_half();
    wait_until("the space is back", || pool.available_bytes() > MIB);
    let second = Filling::write(&pool.at("second"), 2, 0);
    assert!(second.files.len() > first.files.len() / 2);
}

#[test]
fn the_catalog_shrinks_under_readers_and_writers() {
    let pool = Pool::mounted_on_tmpfs(5, 64 * MIB, "");
    let first_bytes = pool.available_bytes();
    pool.shell(
        "cd mnt; mkdir many; touch many/{1..100}; value=$(head -c 60000 /dev/zero | tr '\\0' x)
                setfattr -n user.a -v $value many/*; setfattr -n user.b -v $value many/*",
    )
    .succeeds();
    pool.remount();
    let large_bytes = pool.status().catalog_bytes;
    assert!(large_bytes > 20 * MIB && pool.available_bytes() < first_bytes * 3 / 4);
    let mut workload = Workload::new(&pool, 1);
    workload.run_during(|_| {
        fs::remove_dir_all(pool.at("many")).unwrap();
        wait_until("the catalog has shrunk", || pool.status().catalog_bytes < large_bytes / 4);
    });
    pool.unmount_and_check(&[]);
    pool.mount();
    workload.verify_complete();
}

#[test]
fn concurrent_writers_get_no_more_space_than_is_free() {
    let pool = Pool::mounted_on_tmpfs(5, 32 * MIB, "");
    let files: Vec<_> =
        (0..14).map(|index| File::create(pool.at(format!("{index}"))).unwrap()).collect();
    let filling = Filling::write(&pool.at("files"), 1, MIB);
    filling.files[..3].iter().for_each(|(path, ..)| fs::remove_file(path).unwrap());
    let (bytes, together) = (content(1, 0, MIB), Barrier::new(files.len()));
    for _ in 0..scaled(10, 200) {
        let write = |file: &File| {
            together.wait();
            file.write_at(&bytes, 0)
                .inspect_err(|error| assert_eq!(error.kind(), ErrorKind::StorageFull))
                .unwrap_or(0)
        };
        let accepted_bytes: usize = thread::scope(|scope| {
            let writers: Vec<_> = files.iter().map(|file| scope.spawn(|| write(file))).collect();
            writers.into_iter().map(|writer| writer.join().unwrap()).sum()
        });
        assert!((MIB..=5 * MIB).contains(&(accepted_bytes as u64)), "{accepted_bytes} bytes");
        pool.sync();
        files.iter().for_each(|file| file.set_len(0).unwrap());
    }
    assert_no_backend_went_offline(&pool);
}
