//! Letting a pool that came up with too few backends start writing when the others arrive.
//!
//! Those that were late may hold a newer tree, so the pool is opened afresh under its mount. If they
//! cannot be used, it stays as it is.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use log::{info, warn};
use rustix::fs::Access;

use super::error::Error;
use super::events::Notifier;
use super::mount_table::{Mount, MountTable};
use super::options::MountOptions;
use super::preflight::is_backend;
use super::server::Server;
use super::service::Service;
use crate::backend::{LocalHost, RawPath};
use crate::engine::Engine;
use crate::fuse::Connection;
use crate::jobs::Rejection;
use crate::pool::{Pool, Refusal};

const LOOK_PERIOD: Duration = Duration::from_secs(1);

/// Calls `reopen` whenever a backend has arrived or become writable, until the pool writes. That
/// returns `None` once the mount has ended.
///
/// `known` has the [`usable_members`] from before the pool's service began to take others in.
pub(super) fn watch(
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
pub(super) enum Attempt {
    Made,
    /// These backends cannot be used together.
    Refused,
    /// Something was in the way that may pass.
    Hindered,
}

pub(super) fn usable_members(pool: &Pool) -> Vec<PathBuf> {
    let members = pool.members().into_iter();
    members.filter(|it| it.is_readable() && !it.is_read_only()).map(|it| it.path()).collect()
}

/// This wakes no disk.
fn is_usable(path: &Path) -> bool {
    is_backend(path) && rustix::fs::access(path, Access::WRITE_OK).is_ok()
}

/// All that has to move on to a pool that is opened afresh.
pub(super) struct Reopening<'a> {
    pub directories: &'a [PathBuf],
    pub options: &'a MountOptions,
    pub server: &'a Server,
    pub connection: &'a Connection,
    pub notifier: &'a Notifier,
    pub mount: &'a Mount,
}

impl Reopening<'_> {
    pub fn attempt(&self) -> Attempt {
        let mount_point = RawPath(self.mount.path.clone());
        if let Err(refusal) = self.open(true).and_then(|trial| Ok(trial.close()?)) {
            warn!("{mount_point}: staying read-only: {refusal}");
            return Attempt::Refused;
        }
        let replaced = self.connection.replace_filesystem(|| {
            let service = self.server.replace_service(|old| self.succeed(old))?;
            Ok::<_, Error>(Arc::clone(service.engine().filesystem()))
        });
        let pool = Arc::clone(self.server.service().engine().pool());
        match replaced {
            Err(error) => {
                warn!("{mount_point}: cannot open the pool again: {error}");
                Attempt::Hindered
            }
            Ok(()) if pool.awaits_backends() => Attempt::Made,
            Ok(()) if pool.is_read_only() => Attempt::Hindered,
            Ok(()) => {
                match self.allow_writes() {
                    Ok(()) => info!("{mount_point}: enough backends are here, and it takes writes"),
                    Err(error) => warn!("{mount_point}: mount it again in order to write: {error}"),
                }
                Attempt::Made
            }
        }
    }

    fn open(&self, read_only: bool) -> Result<Engine, Refusal> {
        let mut options = self.options.engine;
        options.access.read_only = read_only;
        Engine::open(Arc::new(LocalHost), self.directories, &options)
    }

    fn succeed(&self, old: &Service) -> Result<Arc<Service>, Error> {
        let before = old.engine().status();
        old.close()?;
        let engine = self.open(false).or_else(|refusal| {
            warn!("the pool cannot be opened for writing yet: {refusal}");
            self.open(true)
        });
        let engine = engine.map_err(Rejection::from)?;
        self.notifier.report_returns(&before, &engine.status());
        Ok(Service::start(engine, self.options.commit, self.notifier.listener())?)
    }

    fn allow_writes(&self) -> io::Result<()> {
        if !self.connection.is_read_only_in_kernel() {
            return Ok(());
        }
        let table = MountTable::read()?;
        let mut places = table.of_device(&self.mount.device);
        let visible = places.find(|place| table.at(&place.path) == Some(place));
        visible.ok_or_else(|| io::Error::other("its mount cannot be reached"))?.allow_writes()
    }
}
