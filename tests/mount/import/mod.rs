//! `twillfs import`: what it preserves, what it refuses, and which failures it survives.

mod conflicts;
mod exclusions;
mod fidelity;
mod free_space;
mod how_to;
mod in_place;
mod interruptions;
mod kills;
mod permissions;
mod refusals;
mod removals;
mod shared_extents;
mod views;

use std::fs;

use rustix::mount::mount_bind;
use rustix::process::Signal;

use crate::harness::*;

/// A mounted pool with one parity, and the empty sources `a` and `b` on filesystems of their own.
fn pool_and_sources() -> Pool {
    let pool = Pool::mounted_on_tmpfs(4, 256 * MIB, "--parity 1");
    pool.shell("for disk in a b; do mkdir $disk; mount -t tmpfs -o mode=755 tmpfs $disk; done")
        .succeeds();
    pool
}

/// Blank disks at `disks/d0` and so on, each with an empty directory `pool` that `d0` leads to.
fn shared_disks(disks: &[Disk]) -> Pool {
    let pool = Pool::blank(disks.len());
    for (index, disk) in disks.iter().enumerate() {
        pool.make_disk(index, *disk);
        fs::create_dir(pool.home(index).join("pool")).unwrap();
        bind_backend(&pool, index);
    }
    pool
}

fn bind_backend(pool: &Pool, index: usize) {
    pool.unplug(index);
    mount_bind(pool.home(index).join("pool"), pool.backend(index)).unwrap();
}

fn create_and_mount(pool: &Pool) {
    pool.twillfs(&format!("create --parity 1 {}", pool.dirs())).succeeds();
    pool.mount();
}

/// Checks all that is below two directories: bytes, times, owners, modes, links, ACLs and xattrs.
#[track_caller]
fn assert_same(pool: &Pool, expected: &str, found: &str) {
    Tree::read(&pool.path(expected)).verify(&pool.path(found));
    pool.shell(&format!(
        r#"links() {{ find "$1" ! -type d -printf '%P %n\n' | sort; }}
           diff -a <(links {expected}) <(links {found})
           rsync -naHAXi --delete {expected}/ {found}/ | sed '/ \.\/$/d' | diff /dev/null -"#
    ))
    .succeeds();
}

/// What is below a directory, sorted and with a space between.
#[track_caller]
fn names(pool: &Pool, directory: &str) -> String {
    let script = format!(r"find {directory} -mindepth 1 -printf '%P\n' | LC_ALL=C sort");
    pool.shell(&script).succeeds().stdout.lines().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn text(pool: &Pool, path: &str) -> String {
    fs::read_to_string(pool.path(path)).unwrap().trim_end().to_owned()
}

/// Starts an import, and waits until it has stopped after its first system call of a kind.
#[track_caller]
fn paused_after(pool: &Pool, call: &str, arguments: &str) -> Process {
    let inject = format!("-e trace={call} -e inject={call}:signal=STOP:when=1");
    paused_by(pool, &inject, arguments)
}

/// Starts an import under strace, and waits until these options have stopped it.
#[track_caller]
fn paused_by(pool: &Pool, options: &str, arguments: &str) -> Process {
    let import = pool.start(&format!("strace -D -o trace {options} twillfs import {arguments}"));
    wait_until(&format!("`{options}` has stopped the import"), || {
        assert!(import.is_running(), "{}", import.wait());
        fs::read_to_string(pool.path("trace"))
            .is_ok_and(|trace| trace.contains("stopped by SIGSTOP"))
    });
    fs::remove_file(pool.path("trace")).unwrap();
    import
}

fn resume(import: &Process) -> Outcome {
    import.signal(Signal::CONT);
    import.wait()
}
