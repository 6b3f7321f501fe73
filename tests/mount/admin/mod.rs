//! What an administrator relies on: the daemon, its reports, and its place in the system.

mod boot;
mod control;
mod daemon;
mod durability;
mod hangs;
mod helpers;
mod how_to;
mod iostat;
mod jobs;
mod latecomers;
mod monitoring;
mod network;
mod remount;
mod reports;
mod system;
mod termination;

use std::fs;

use crate::harness::*;

/// Runs what follows as an ordinary user.
pub(crate) const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Puts a copy of the program at `./twillfs`, since other users may not reach the build directory.
pub(crate) fn share_program(pool: &Pool) {
    pool.shell(&format!("install -m 755 '{TWILLFS}' twillfs")).succeeds();
}

/// Links the program under the names by which `mount(8)` and `umount(8)` call it.
fn link_helpers(pool: &Pool) {
    for name in ["mount.twillfs", "umount.fuse.twillfs", "umount.fuseblk.twillfs"] {
        std::os::unix::fs::symlink(TWILLFS, pool.path(name)).unwrap();
    }
}

/// Starts a process in a mount namespace of its own, and returns the namespace's file. Of the tests'
/// mounts it keeps only this pool's, since the copies would keep other daemons from ending.
fn start_mount_namespace(pool: &Pool) -> (Process, String) {
    let script = format!(
        r"findmnt -ln -o TARGET | grep /twillfs-test- | grep -vF '{}/' | tac |
              xargs -r -d '\n' umount --lazy --no-canonicalize --internal-only
          echo ready; exec sleep 600",
        pool.root().display()
    );
    fs::write(pool.path("namespace.sh"), script).unwrap();
    let process = pool.start("unshare --mount bash namespace.sh");
    wait_until("the namespace is ready", || process.stdout().contains("ready"));
    let file = format!("/proc/{}/ns/mnt", process.pid());
    (process, file)
}

/// Makes `./record`, an `on_event` program that appends a line to `events` for each event.
fn install_recorder(pool: &Pool) {
    let script = r#"#!/bin/sh
printf '%s|%s|%s|%s|%s\n' "$1" "$TWILLFS_BACKEND" "$TWILLFS_JOB" "$TWILLFS_ENDING" "$2" \
    >>"$(dirname "$0")/events"
"#;
    fs::write(pool.path("record.txt"), script).unwrap();
    // Another test's fork may still have what we wrote open, and then it could not be run.
    pool.shell("install record.txt record; touch events").succeeds();
}

#[track_caller]
fn wait_for_event(pool: &Pool, start: &str) {
    wait_until(&format!("on_event hears of {start}"), || {
        fs::read_to_string(pool.path("events")).unwrap().lines().any(|line| line.starts_with(start))
    });
}
