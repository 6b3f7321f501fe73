//! Killed pools of several widths and layouts, from `make.sh`.

use std::fs;

use crate::harness::*;

fn opens(name: &str, backends: usize, parity: usize) {
    let pool = Pool::blank(backends);
    fs::copy(archive("format-1"), pool.path("archive")).unwrap();
    pool.shell(&format!("tar -xf archive --strip-components=1 {name}")).succeeds();
    reads_and_writes(&pool, backends, parity);
}

fn reads_and_writes(pool: &Pool, backends: usize, parity: usize) {
    let expected = Tree::read(&pool.path("expected"));
    let verify = || {
        expected.verify(&pool.at("files"));
        pool.shell("getfattr -n user.colour mnt/files/text").succeeds().says("blue");
        pool.shell("test mnt/files/text -ef mnt/files/folder/link").succeeds();
    };
    pool.check();
    for lost in losses(backends, parity) {
        pool.without(&lost, || {
            pool.mount_with("ro");
            verify();
            pool.unmount();
        });
    }

    pool.mount();
    let new = Files::write(&pool.at("new"), 1, [MIB]);
    pool.remount();
    verify();
    new.verify();
    pool.unmount();
    pool.check();
}

#[test]
fn code56_with_one_parity() {
    opens("code56-single", 4, 1);
}

#[test]
fn code56_promoted() {
    opens("code56-promoted", 5, 2);
}

#[test]
fn code56_with_virtual_disks() {
    opens("code56-virtual", 6, 2);
}

#[test]
fn short_code() {
    opens("short", 5, 2);
}

#[test]
fn pcode() {
    opens("pcode", 5, 2);
}

#[test]
fn rdp() {
    opens("rdp", 4, 2);
}
