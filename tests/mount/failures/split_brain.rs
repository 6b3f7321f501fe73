//! Two parts of one pool must never both be written and then merged.

use std::fs::File;
use std::io::Write;

use crate::harness::*;

#[test]
fn halves_that_were_both_written_are_never_merged() {
    let pool = Pool::create(4, "--parity 2");
    pool.mount();
    let shared = Files::assorted(&pool.at("shared"), 1);
    pool.unmount();
    for (missing, name) in [([2, 3], "left"), ([0, 1], "right")] {
        pool.without(&missing, || {
            pool.mount();
            pool.shell("touch mnt/new").exits(1).says("Read-only file system");
            pool.unmount();
            pool.mount_with("degraded");
            write_file(&pool.at(name), 2, MIB);
            pool.unmount();
        });
    }

    let before = [0, 1, 2, 3].map(|index| Tree::read(&pool.backend(index)));
    for arguments in ["d0 d1 d2 d3", "-o degraded d3 d2 d1 d0", "d0"] {
        let refusal = pool.twillfs(&format!("mount {arguments} mnt")).exits(1).says("diverged");
        refusal.says("d0").says("d1").says("d2").says("d3").says("To keep one side");
    }

    // Keep the left side as the message says. The right side turns up again meanwhile.
    pool.without(&[2, 3], || pool.mount_with("degraded"));
    wait_until("the other side is named", || {
        pool.twillfs("status mnt").stdout.contains("diverged")
    });
    pool.twillfs("replace mnt --backend d2 --with d4 --wait").succeeds();
    pool.twillfs("replace mnt --backend d3 --with d5 --wait").succeeds();
    pool.set_members([0, 1, 4, 5]);
    pool.wait_until_healthy();
    pool.remount();
    shared.verify();
    verify_file(&pool.at("left"), 2, MIB);
    assert!(!pool.at("right").exists());
    [2, 3].into_iter().for_each(|index| before[index].verify(&pool.backend(index)));
}

#[test]
fn three_backends_with_two_parities_do_not_split() {
    let pool = Pool::mounted(3, "--parity 2");
    let first = Files::assorted(&pool.at("first"), 1);
    let mut file = File::create(pool.at("on the last one")).unwrap();
    pool.without(&[0, 1], || {
        let synced = file.write_all(b"alone").and_then(|()| file.sync_all());
        assert_eq!(synced.unwrap_err().raw_os_error(), Some(libc::EIO));
        first.verify();
        pool.kill();
    });
    drop(file);
    pool.unplug(2);
    pool.mount();
    let second = Files::assorted(&pool.at("second"), 2);
    pool.unmount();
    pool.replug(2);
    pool.mount();
    pool.wait_until_healthy();
    [first, second].iter().for_each(Files::verify);
}
