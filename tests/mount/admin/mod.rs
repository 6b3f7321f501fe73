//! What an administrator relies on: the daemon, its reports, and its place in the system.

mod control;
mod daemon;
mod how_to;
mod jobs;
mod network;
mod reports;
mod system;

use std::fs;

use crate::harness::*;

/// Runs what follows as an ordinary user.
pub(crate) const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Puts a copy of the program at `./twillfs`, since other users may not reach the build directory.
pub(crate) fn share_program(pool: &Pool) {
    pool.shell(&format!("install -m 755 '{TWILLFS}' twillfs")).succeeds();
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
