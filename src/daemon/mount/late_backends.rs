//! Letting a pool that came up with too few backends start writing when the others arrive.
//!
//! Those that were late may hold a newer tree, so the pool is opened afresh under its mount. If they
//! cannot be used, it stays as it is.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::fs::Access;

use super::preflight::is_backend;
use crate::daemon::control::server::Server;
use crate::pool::Pool;

const LOOK_PERIOD: Duration = Duration::from_secs(1);

/// Calls `reopen` whenever a backend has arrived or become writable, until the pool writes. That
/// returns `None` once the mount has ended, or has been remounted read-only.
///
/// `known` has the [`usable_members`] from before the pool's service began to take others in.
pub(crate) fn watch(
    server: Arc<Server>,
    directories: Vec<PathBuf>,
    mut known: Vec<PathBuf>,
    reopen: impl Fn() -> Option<Attempt> + Send + 'static,
) -> io::Result<()> {
    let pool = move || Arc::clone(server.service().engine().pool());
    let watch = move || {
        let mut last = Attempt::Made;
        while pool().is_read_only() {
            thread::sleep(LOOK_PERIOD);
            let members = pool().members().into_iter().map(|member| member.path());
            let mut usable: Vec<_> = directories.iter().cloned().chain(members).collect();
            usable.retain(|path| is_usable(path));
            let is_due = match last {
                Attempt::Made => usable.iter().any(|path| !known.contains(path)),
                Attempt::Refused => usable != known,
                Attempt::Hindered => true,
            };
            known = usable;
            if is_due {
                let Some(attempt) = reopen() else { return };
                last = attempt;
            }
        }
    };
    // On a thread of its own, since looking at a backend that hangs never ends.
    thread::Builder::new().name("latecomers".into()).spawn(watch).map(drop)
}

/// What came of opening the pool afresh.
#[derive(Clone, Copy)]
pub(crate) enum Attempt {
    Made,
    /// These backends cannot be used together.
    Refused,
    /// Something was in the way that may pass.
    Hindered,
}

pub(crate) fn usable_members(pool: &Pool) -> Vec<PathBuf> {
    let members = pool.members().into_iter();
    members.filter(|it| it.is_readable() && !it.is_read_only()).map(|it| it.path()).collect()
}

/// This wakes no disk.
fn is_usable(path: &Path) -> bool {
    is_backend(path) && rustix::fs::access(path, Access::WRITE_OK).is_ok()
}
