//! Files are read back as they were written, and take little more space than their parity needs.

use std::fs;
use std::path::Path;

use crate::harness::*;

#[test]
fn a_real_tree_and_a_large_file_survive_a_remount() {
    let source = Path::new(scaled("/usr/include/linux", "/usr/include"));
    let large_bytes = scaled(100 * MIB, GIB);
    let pool = Pool::mounted(5, "");
    pool.shell(&format!("cp -a {} mnt/tree", source.display())).succeeds();
    write_file(&pool.at("large"), 1, large_bytes);

    pool.remount();
    Tree::read(source).verify(&pool.at("tree"));
    verify_file(&pool.at("large"), 1, large_bytes);
    pool.unmount();
    pool.check();
}

#[test]
fn status_describes_the_pool() {
    for (backends, parity) in [(2, 1), (4, 1), (5, 2)] {
        let pool = Pool::mounted(backends, "");
        let files = Files::assorted(&pool.at("files"), 1);

        let status = pool.status();
        assert_eq!((status.state.as_str(), status.code.as_str()), ("healthy", "code56"));
        assert_eq!((status.parity, status.survives), (parity, parity as i64));
        assert_eq!(status.pid, Some(pool.daemon().pid()));
        assert_eq!(status.backends.len(), backends);
        for backend in &status.backends {
            assert_eq!(backend.state, "online");
            assert_eq!((backend.checksum_errors, backend.io_errors), (0, 0));
        }
        assert!(status.written_bytes() > files.total_bytes());
        assert!(status.jobs.is_empty() && status.damaged_files.is_empty());
        pool.twillfs("status mnt").succeeds().says("healthy");
    }
}

/// The space that five backends take for files of these lengths, over their size.
fn space_ratio(lengths: impl IntoIterator<Item = u64>) -> f64 {
    let pool = Pool::mounted(5, "--parity 2");
    let files = Files::write(&pool.at("files"), 1, lengths);
    pool.remount();
    files.verify();
    let ratio = segment_bytes(&pool) as f64 / files.total_bytes() as f64;
    println!("columns take {ratio:.4} times the {} bytes of the files", files.total_bytes());
    ratio
}

fn segment_bytes(pool: &Pool) -> u64 {
    (0..5).map(|index| allocated_bytes(&pool.backend(index).join("segments"))).sum()
}

#[test]
fn large_files_cost_little_more_than_their_parity() {
    let ratio = space_ratio([scaled(20 * MIB, 512 * MIB) + 1; 2]);
    assert!((5.0 / 3.0..=1.1 * 5.0 / 3.0).contains(&ratio), "{ratio}");
}

#[test]
fn small_files_cost_little_more_than_their_parity() {
    let mut random = fastrand::Rng::with_seed(1);
    let ratio = space_ratio((0..scaled(2_000, 100_000)).map(|_| random.u64(1..6 * KIB)));
    assert!((5.0 / 3.0..=1.1 * 5.0 / 3.0).contains(&ratio), "{ratio}");
}

#[test]
fn deleted_files_give_their_space_back() {
    let pool = Pool::mounted(5, "");
    let kept = Files::write(&pool.at("kept"), 1, [100 * KIB]);
    pool.remount();
    Files::write(&pool.at("deleted"), 2, [30 * MIB]);
    pool.remount();
    assert!(segment_bytes(&pool) > 50 * MIB);

    fs::remove_dir_all(pool.at("deleted")).unwrap();
    pool.sync();
    wait_until("the dead segments are freed", || segment_bytes(&pool) < MIB);
    pool.remount();
    kept.verify();
}

#[test]
fn hot_stripes_are_read_from_the_cache() {
    let pool = Pool::mounted(5, "");
    write_file(&pool.at("hot"), 1, MIB);
    pool.remount();
    let read_past_the_kernel = "dd if=mnt/hot of=/dev/null bs=64k iflag=direct";

    pool.shell(read_past_the_kernel).succeeds();
    let cold = pool.status();
    assert!(cold.cache.misses > 0 && cold.read_bytes() >= MIB, "{cold:?}");
    pool.shell(read_past_the_kernel).succeeds();
    let warm = pool.status();
    assert!(warm.cache.hits > cold.cache.hits, "{warm:?}");
    assert_eq!(warm.read_bytes(), cold.read_bytes());
}
