//! Full pools and full disks: `ENOSPC` comes from the call that caused it, and deleting always works.

mod cleaner;
mod copies;
mod df;
mod filesystems;
mod full_disks;
mod full_pools;
mod jobs;
mod old_full_pool;
mod snapshots;
mod soak;

use crate::harness::*;

#[track_caller]
fn assert_no_backend_went_offline(pool: &Pool) {
    let status = pool.status();
    assert!(status.backends.iter().all(|backend| backend.io_errors == 0), "{:#}", status.json);
    assert!(!pool.daemon().stderr().contains("is lost"));
}
