//! The I/O that small writes and degraded reads cost, compared with the figures in the papers.

use std::fs::File;
use std::io::Write;

use crate::harness::*;

#[test]
fn a_synced_4_kib_write_costs_12_kib_alone_and_less_among_others() {
    for options in ["--code code56", "--code short", "--code pcode", "--code rdp --width 6"] {
        let pool = Pool::create(7, options);
        pool.mount_with("commit=1");
        let mut file = File::create(pool.at("log")).unwrap();
        let mut write_and_sync = |len: u64| {
            file.write_all(&content(1, file.metadata().unwrap().len(), len)).unwrap();
            file.sync_all().unwrap();
        };
        write_and_sync(4 * KIB);
        wait_until("the timer has committed", || pool.status().written_bytes() >= 12 * KIB);
        let (alone_bytes, writes) = (pool.status().written_bytes(), scaled(200, 2000));
        (0..writes).for_each(|_| write_and_sync(4 * KIB));
        // Too large for the log, so this takes all before it to the columns.
        write_and_sync(64 * KIB);
        let each_bytes = (pool.status().written_bytes() - alone_bytes) / writes;
        println!("{options}: {alone_bytes} bytes of columns alone, {each_bytes} among others");
        assert_eq!(alone_bytes, 12 * KIB);
        assert!((4 * KIB..12 * KIB).contains(&each_bytes));
    }
}

#[test]
fn a_degraded_read_of_short_code_fetches_what_the_paper_says() {
    let pool = Pool::mounted(7, "--code short --element-size 64k");
    let files = Files::write(&pool.at("files"), 1, [30 * 64 * KIB * 8]);
    pool.unmount();
    let mut elements = Vec::new();
    for lost in 0..7 {
        pool.without(&[lost], || {
            pool.mount_with("ro");
            pool.shell("dd if=mnt/files/file-0 of=start bs=640k count=1 iflag=direct").succeeds();
            verify_file(&pool.path("start"), 1 << 32, 640 * KIB);
            elements.push(pool.status().read_bytes() as f64 / (64 * KIB) as f64);
            pool.unmount();
            pool.mount_with("ro");
            files.verify();
            assert_near("a whole file", pool.status().read_bytes(), files.total_bytes(), 5);
            pool.unmount();
        });
    }
    // The first ten elements are two whole chains, so a parity stands in for each one that is lost.
    println!("elements fetched for the first ten, by lost backend: {elements:?}");
    assert!(elements.iter().all(|count| (10.0..=10.5).contains(count)));
}
