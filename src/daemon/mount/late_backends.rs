//! Making a pool that was mounted with too few backends writable when the others arrive.
//!
//! Late backends may hold newer contents, so the pool is reopened under its mount. If they cannot be
//! used, the pool stays as it is.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::fs::Access;

use super::mounted_pool::{Attempt, MountedPool};
use super::preflight::is_backend;
use crate::pool::Pool;

const POLL_PERIOD: Duration = Duration::from_secs(1);

/// Reopens the pool whenever a backend has arrived or become writable, until the pool is writable.
/// This needs a thread of its own, since polling a backend that hangs never returns.
///
/// `known` has the [`usable_members`] from before the pool's threads began to admit others.
pub(super) fn watch(mounted: &MountedPool, directories: &[PathBuf], mut known: Vec<PathBuf>) {
    let mut last = Attempt::Reopened;
    while mounted.pool().is_read_only() {
        thread::sleep(POLL_PERIOD);
        let mut usable = [directories, &mounted.backend_paths()].concat();
        usable.retain(|path| is_usable(path));
        let is_due = match last {
            Attempt::Reopened => usable.iter().any(|path| !known.contains(path)),
            Attempt::Refused => usable != known,
            Attempt::Failed => true,
        };
        known = usable;
        if is_due {
            let Some(attempt) = mounted.admit_late_backends() else { return };
            last = attempt;
        }
    }
}

pub(crate) fn usable_members(pool: &Pool) -> Vec<PathBuf> {
    let members = pool.members().into_iter();
    members
        .filter(|member| member.is_readable() && !member.is_read_only())
        .map(|member| member.path())
        .collect()
}

/// This spins up no disk.
fn is_usable(path: &Path) -> bool {
    is_backend(path) && rustix::fs::access(path, Access::WRITE_OK).is_ok()
}
