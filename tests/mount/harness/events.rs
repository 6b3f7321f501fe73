//! Recording the events that the daemon passes to its `on_event` program.

use std::fs;

use super::{Pool, wait_until};

/// Makes `./record`, an `on_event` program that appends a line to `events` for each event.
pub(crate) fn install_recorder(pool: &Pool) {
    let script = r#"#!/bin/sh
printf '%s|%s|%s|%s|%s\n' "$1" "$TWILLFS_BACKEND" "$TWILLFS_JOB" "$TWILLFS_ENDING" "$2" \
    >>"$(dirname "$0")/events"
"#;
    fs::write(pool.path("record.txt"), script).unwrap();
    // Another test's fork may still have what we wrote open, and then it could not be run.
    pool.shell("install record.txt record; touch events").succeeds();
}

#[track_caller]
pub(crate) fn wait_for_event(pool: &Pool, start: &str) {
    wait_until(&format!("on_event hears of {start}"), || {
        fs::read_to_string(pool.path("events")).unwrap().lines().any(|line| line.starts_with(start))
    });
}
