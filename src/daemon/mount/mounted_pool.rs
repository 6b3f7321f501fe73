//! A pool together with its mount, and reopening the pool under that mount: when late backends
//! arrive, and for `mount -o remount`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use log::{info, warn};
use parking_lot::{Mutex, RwLock};

use super::busy;
use super::mount_table::{Mount, MountTable};
use crate::backend::{LocalHost, RawPath};
use crate::daemon::control::wait_for_release::when_released_within;
use crate::daemon::events::notifier::Notifier;
use crate::daemon::{Error, MountOptions, Service};
use crate::engine::{self, Engine};
use crate::fuse::Connection;
use crate::pool::{Credential, Pool, Refusal};

/// How long a slow backend may take to release its lock after the pool has been closed.
const UNLOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// Reopening locks `state`, then the connection's filesystem, then `service`.
pub(crate) struct MountedPool {
    pub mount: Mount,
    pub connection: Arc<Connection>,
    /// The problems that were found at mount time.
    pub warnings: Vec<String>,
    notifier: Notifier,
    /// Held for the whole of a remount or a reopening. `None` once the mount is ending.
    state: Mutex<Option<ReopenState>>,
    /// Exclusive while the pool is closed and opened again.
    service: RwLock<Arc<Service>>,
}

struct ReopenState {
    directories: Vec<PathBuf>,
    options: MountOptions,
    /// The pool has awaited backends ever since it was mounted, so the kernel has cached nothing.
    is_uncached: bool,
    /// The pool was closed, and could not be opened again.
    is_closed: bool,
}

/// The result of reopening the pool with late backends.
#[derive(Clone, Copy)]
pub(super) enum Attempt {
    Reopened,
    /// These backends cannot be used together.
    Refused,
    /// It failed for a reason that may be temporary.
    Failed,
}

impl MountedPool {
    /// Starts the pool's threads.
    pub(super) fn start(
        engine: Engine,
        (mount, connection): (Mount, Connection),
        (directories, options): (Vec<PathBuf>, MountOptions),
        notifier: Notifier,
        warnings: Vec<String>,
    ) -> io::Result<Arc<Self>> {
        let is_uncached = engine.pool().awaits_backends();
        let service = RwLock::new(Service::start(engine, options.commit, notifier.listener())?);
        let state = ReopenState { directories, options, is_uncached, is_closed: false };
        let (connection, state) = (Arc::new(connection), Mutex::new(Some(state)));
        Ok(Arc::new(Self { mount, connection, warnings, notifier, state, service }))
    }

    pub fn path(&self) -> RawPath {
        RawPath(self.mount.path.clone())
    }

    pub fn service(&self) -> Arc<Service> {
        Arc::clone(&self.service.read())
    }

    pub(super) fn pool(&self) -> Arc<Pool> {
        Arc::clone(self.service().engine().pool())
    }

    pub fn backend_paths(&self) -> Vec<PathBuf> {
        self.pool().members().iter().map(|member| member.path()).collect()
    }

    /// Waits for a reopening that is under way, and refuses any later one.
    pub(super) fn stop_reopening(&self) {
        *self.state.lock() = None;
    }

    /// Returns `None` if the mount has ended, is writable already, or is meant to be read-only.
    pub(super) fn admit_late_backends(&self) -> Option<Attempt> {
        let mut state = self.state.lock();
        let state = state.as_mut()?;
        if state.options.engine.access.read_only || !self.pool().is_read_only() {
            return None;
        }
        let mount_point = self.path();
        if let Err(refusal) = state.read_anchor(&self.pool()) {
            warn!("{mount_point}: staying read-only: {refusal}");
            return Some(Attempt::Refused);
        }
        let options = state.options.clone();
        Some(match self.reopen(state, &options) {
            Err(error) => {
                warn!("{mount_point}: cannot open the pool again: {error}");
                Attempt::Failed
            }
            Ok(pool) if pool.awaits_backends() => Attempt::Reopened,
            Ok(pool) if pool.is_read_only() => Attempt::Failed,
            Ok(_) => {
                match self.allow_writes() {
                    Ok(()) => info!("{mount_point}: enough backends are present; it is writable"),
                    Err(error) => warn!("{mount_point}: mount it again in order to write: {error}"),
                }
                Attempt::Reopened
            }
        })
    }

    /// Makes the mount read-only, so that nothing is written to the backends, or writable again.
    pub fn remount(&self, mount_point: &RawPath, list: &[u8], sloppy: bool) -> Result<(), Error> {
        let mut state = self.state.lock();
        let state = state.as_mut().ok_or_else(|| Error::Unmounted(self.path()))?;
        let refuse = |why: String| Error::Remount(mount_point.clone(), why);
        let options = state.options.remounted(list, sloppy).map_err(refuse)?;
        if !self.connection.is_root_mount {
            return Err(refuse("root has not mounted it; unmount it and mount it again".into()));
        }
        let table = MountTable::read()?;
        let mount = table.at(mount_point).filter(|mount| mount.device == self.mount.device);
        let mount = mount.ok_or_else(|| refuse("its daemon sees no such mount".into()))?;
        let (pool, is_read_only) = (self.pool(), options.engine.access.read_only);
        if pool.is_taken_over() {
            return Err(refuse("another host has taken it over; unmount it".into()));
        }
        let is_writing = !pool.is_read_only() && !state.is_closed;
        if is_writing && options.engine.access.degraded != state.options.engine.access.degraded {
            return Err(refuse("`degraded` can be changed only while it is read-only".into()));
        }
        if !pool.awaits_backends() {
            // The directories that were named may have left the pool since.
            state.directories = self.backend_paths();
        }
        if !is_read_only && !is_writing {
            self.start_writing(state, &options).map_err(|error| refuse(error.to_string()))?;
        }
        mount.remount(options.kernel.flags).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => refuse(format!(
                "files are open for writing, or open and deleted; it is used by {}",
                busy::list(&busy::using_files_under(&mount.path))
            )),
            _ => refuse(error.to_string()),
        })?;
        if is_read_only && is_writing {
            self.connection.await_write_backs();
            // Closing loses what it cannot commit, so a failure has to show while the pool is open.
            let committed = self.service().engine().store().commit();
            committed.map_err(|fault| refuse(format!("it takes no more writes, but {fault}")))?;
        }
        if is_read_only && (is_writing || state.is_closed) {
            self.reopen(state, &options)?;
        }
        let access = if is_read_only { "read-only" } else { "for writing" };
        info!("{mount_point}: remounted {access}");
        state.options = options;
        Ok(())
    }

    fn start_writing(&self, state: &mut ReopenState, options: &MountOptions) -> Result<(), Error> {
        if state.read_anchor(&self.pool())? != self.pool().anchor() && !state.is_uncached {
            let why =
                "the backends have a newer state than this mount; unmount it and mount it again";
            return Err(Error::Refused(why.into()));
        }
        let pool = self.reopen(state, options)?;
        match pool.warnings().pop().filter(|_| pool.awaits_backends()) {
            Some(reason) => Err(Error::Refused(reason)),
            None => Ok(pool.check_writable()?),
        }
    }

    /// The result is read-only if the pool cannot be opened as `options` ask.
    fn reopen(&self, state: &mut ReopenState, options: &MountOptions) -> Result<Arc<Pool>, Error> {
        let replaced = self.connection.replace_filesystem(|| {
            let mut service = self.service.write();
            let before = service.engine().status();
            if !state.is_closed {
                service.close()?;
            }
            let closed = service.engine().pool();
            let engine = state.open(closed, options.engine.clone()).or_else(|refusal| {
                warn!("the pool cannot be opened for writing yet: {refusal}");
                when_released_within(UNLOCK_TIMEOUT, || {
                    state.open(closed, options.engine.read_only())
                })
            })?;
            self.notifier.report_returns(&before, &engine.status());
            *service = Service::start(engine, options.commit, self.notifier.listener())?;
            Ok::<_, Error>(Arc::clone(service.engine().filesystem()))
        });
        state.is_closed = replaced.is_err();
        state.is_uncached &= self.pool().is_read_only();
        replaced.map(|()| self.pool())
    }

    fn allow_writes(&self) -> io::Result<()> {
        if !self.connection.is_root_mount {
            return Ok(());
        }
        let table = MountTable::read()?;
        let visible = table.of_device(self.mount.device).next();
        visible.ok_or_else(|| io::Error::other("its mount cannot be reached"))?.allow_writes()
    }
}

impl ReopenState {
    /// Opens the pool again, with the key that it had as `before`.
    fn open(&self, before: &Pool, mut options: engine::Options) -> Result<Engine, Refusal> {
        options.credential = before.labelled_key().map(Credential::MasterKey);
        Engine::open(Arc::new(LocalHost), &self.directories, &options)
    }

    /// Opens the pool a second time, read-only, to see which catalog its labels now point to.
    fn read_anchor(&self, pool: &Pool) -> Result<Vec<u8>, Refusal> {
        let trial = self.open(pool, self.options.engine.read_only())?;
        let anchor = trial.pool().anchor();
        Ok(trial.close().map(|()| anchor)?)
    }
}
