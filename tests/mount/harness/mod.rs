//! The helpers that all mount tests use.
//!
//! Each test owns a [`Scratch`] directory, usually by way of a [`Pool`]. Commands run inside it,
//! where the backends are `d0`, `d1`, ... and the mount point is `mnt`:
//!
//! ```text
//! let pool = Pool::mounted(4, "--parity 1");
//! let files = Files::assorted(&pool.at("files"), 1);
//! pool.twillfs("add mnt --backend d4 --wait").succeeds();
//! pool.unplug(0);
//! pool.remount();
//! files.verify();
//! ```
//!
//! Helpers panic on failure. However a test ends, its processes, mounts and files go with it.

mod clock;
mod content;
mod events;
mod fixtures;
mod inspect;
mod keys;
mod namespace;
mod pool;
mod power;
mod process;
mod scratch;
mod snapshots;
mod status;
mod tree;
mod users;
mod workload;

use std::thread;
use std::time::{Duration, Instant};

pub(crate) use content::{Files, content, text, verify_file, write_file};
pub(crate) use events::{install_recorder, wait_for_event};
pub(crate) use fixtures::archive;
pub(crate) use inspect::{Filling, assert_near, corrupt_bytes};
pub(crate) use keys::{PASSPHRASE, recovery_key_in};
pub(crate) use namespace::{DROP_COPIED_MOUNTS, start_mount_namespace};
pub(crate) use pool::{Disk, Pool, losses};
pub(crate) use power::{restart, shut_down};
pub(crate) use process::{Outcome, Process};
pub(crate) use scratch::{Scratch, TWILLFS};
pub(crate) use status::Status;
pub(crate) use tree::{Tree, allocated_bytes, files_under, is_empty};
pub(crate) use users::{AS_NOBODY, make_jail, share_program};
pub(crate) use workload::Workload;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

/// `quick`, or `long` when `TWILLFS_LONG=1` asks for full-size runs.
pub(crate) fn scaled<T>(quick: T, long: T) -> T {
    if std::env::var_os("TWILLFS_LONG").is_some_and(|value| value == "1") { long } else { quick }
}

/// Waits for something that a healthy daemon brings about soon, even on a busy machine.
#[track_caller]
pub(crate) fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    wait_at_most(Duration::from_secs(scaled(60, 600)), what, condition);
}

/// Waits for something that is promised within `limit`.
#[track_caller]
pub(crate) fn wait_at_most(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    loop {
        // Only a look that began after the limit can show that the limit was missed.
        let waited = started.elapsed();
        if condition() {
            return;
        }
        assert!(waited < limit, "waited {limit:?} in vain until {what}");
        thread::sleep((waited / 8).clamp(Duration::from_millis(2), Duration::from_millis(250)));
    }
}

/// Runs `action`, which is promised to take no longer than `limit`.
#[track_caller]
pub(crate) fn within<T>(limit: Duration, what: &str, action: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = action();
    let taken = started.elapsed();
    println!("{what} took {taken:.2?}");
    assert!(taken <= limit, "{what} took {taken:?}, more than {limit:?}");
    result
}
