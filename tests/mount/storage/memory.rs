//! The daemon's memory stays within its bound.

use std::fs;
use std::thread;

use crate::harness::*;

fn peak_memory_bytes(process: &Process) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * KIB
}

#[test]
fn memory_stays_within_the_cache_and_256_mib() {
    let (cache_bytes, file_bytes) = scaled((32 * MIB, 400 * MIB), (256 * MIB, 10 * GIB));
    let pool = Pool::create(5, "");
    pool.mount_with(&format!("cache={cache_bytes}"));
    write_file(&pool.at("huge"), 1, file_bytes);
    pool.sync();
    // Otherwise the kernel would answer the reads.
    pool.shell("dd if=mnt/huge iflag=nocache count=0").succeeds();
    verify_file(&pool.at("huge"), 1, file_bytes);

    let peak_bytes = peak_memory_bytes(&pool.daemon());
    println!("peak memory {} MiB for {} MiB", peak_bytes / MIB, file_bytes / MIB);
    assert!(peak_bytes < cache_bytes + 256 * MIB);
    assert!(pool.status().cache.bytes <= cache_bytes);
}

#[test]
fn a_dozen_writers_and_then_readers_stay_within_the_memory_bound() {
    let pool = Pool::mounted(5, "");
    let together = |work: fn(&std::path::Path, u64, u64)| {
        thread::scope(|scope| {
            for (seed, path) in (0..12).map(|seed| (seed, pool.at(format!("{seed}")))) {
                scope.spawn(move || work(&path, seed, scaled(32, 512) * MIB));
            }
        });
        let status = fs::read_to_string(format!("/proc/{}/status", pool.daemon().pid())).unwrap();
        let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
        assert!(peak.parse::<u64>().unwrap() * KIB < (256 + 128) * MIB, "{peak} KiB");
    };
    together(write_file);
    pool.remount();
    together(verify_file);
}
