//! Opening a pool again under its mount: when late backends arrive, and for `mount -o remount`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use log::{info, warn};

use super::busy as users;
use super::late_backends::Attempt;
use super::table::{Mount, MountTable};
use crate::backend::{LocalHost, RawPath};
use crate::daemon::control::protocol::Remount;
use crate::daemon::control::server::Server;
use crate::daemon::error::Error;
use crate::daemon::events::notifier::Notifier;
use crate::daemon::options::mount_options::MountOptions;
use crate::daemon::service::Service;
use crate::engine::{self, Engine};
use crate::fuse::Connection;
use crate::jobs::Rejection;
use crate::pool::{Pool, Refusal};

/// How often, and after what pause, opening is tried while a slow backend lets go of its lock.
const LOCK_RETRIES: (usize, Duration) = (100, Duration::from_millis(100));

/// All that has to move on to a pool that is opened again.
pub(crate) struct Reopening<'a> {
    pub directories: Vec<PathBuf>,
    pub options: MountOptions,
    pub server: &'a Server,
    pub connection: &'a Connection,
    pub notifier: &'a Notifier,
    pub mount: &'a Mount,
    pub history: History,
}

/// What has become of the pool since it was mounted.
pub(crate) struct History {
    /// It has been waiting for backends ever since, so the kernel has cached nothing.
    is_uncached: bool,
    /// It was closed, and could not be opened again.
    is_closed: bool,
}

impl History {
    pub fn new(awaits_backends: bool) -> Self {
        Self { is_uncached: awaits_backends, is_closed: false }
    }
}

impl Reopening<'_> {
    /// Takes in backends that were late. Returns `None` if the mount is no longer meant to write.
    pub fn admit_latecomers(&mut self) -> Option<Attempt> {
        if self.options.engine.access.read_only || !self.pool().is_read_only() {
            return None;
        }
        let mount_point = RawPath(self.mount.path.clone());
        if let Err(refusal) = self.read_anchor() {
            warn!("{mount_point}: staying read-only: {refusal}");
            return Some(Attempt::Refused);
        }
        Some(match self.reopen(&self.options.clone()) {
            Err(error) => {
                warn!("{mount_point}: cannot open the pool again: {error}");
                Attempt::Hindered
            }
            Ok(pool) if pool.awaits_backends() => Attempt::Made,
            Ok(pool) if pool.is_read_only() => Attempt::Hindered,
            Ok(_) => {
                match self.allow_writes() {
                    Ok(()) => info!("{mount_point}: enough backends are here, and it takes writes"),
                    Err(error) => warn!("{mount_point}: mount it again in order to write: {error}"),
                }
                Attempt::Made
            }
        })
    }

    /// Makes the mount read-only, so that nothing is written to the backends, or writable again.
    pub fn remount(
        &mut self,
        Remount { mount_point, options, sloppy }: Remount,
    ) -> Result<(), Error> {
        let refuse = |why: String| Error::Remount(mount_point.clone(), why);
        let options =
            self.options.remounted(&options, sloppy).map_err(|it| refuse(it.to_string()))?;
        if !self.connection.is_root_mount() {
            return Err(refuse("root has not mounted it; unmount it and mount it again".into()));
        }
        let table = MountTable::read()?;
        let place = table.at(&mount_point).filter(|place| place.is_same_pool(self.mount));
        let place = place.ok_or_else(|| refuse("its daemon sees no such mount".into()))?;
        let (pool, is_read_only) = (self.pool(), options.engine.access.read_only);
        if pool.is_taken_over() {
            return Err(refuse("another host has taken it over; unmount it".into()));
        }
        let is_writing = !pool.is_read_only() && !self.history.is_closed;
        if is_writing && options.engine.access.degraded != self.options.engine.access.degraded {
            return Err(refuse("`degraded` can be changed only while it is read-only".into()));
        }
        if !pool.awaits_backends() {
            // The directories that were named may have left the pool since.
            self.directories = pool.members().iter().map(|member| member.path()).collect();
        }
        let remount_in_kernel = || {
            place.remount(options.kernel.flags()).map_err(|error| match error.kind() {
                io::ErrorKind::ResourceBusy => refuse(format!(
                    "files are open for writing, or open and deleted; it is used by {}",
                    users::list(&users::of_files_under(&place.path))
                )),
                _ => refuse(error.to_string()),
            })
        };
        if is_read_only {
            remount_in_kernel()?;
            if is_writing {
                self.connection.await_write_backs();
                // Closing loses what it cannot commit, so a failure has to show while the pool is open.
                let committed = self.server.service().engine().store().commit();
                committed
                    .map_err(|fault| refuse(format!("it takes no more writes, but {fault}")))?;
            }
            if is_writing || self.history.is_closed {
                self.reopen(&options)?;
            }
        } else {
            if !is_writing {
                self.start_writing(&pool, &options).map_err(|error| refuse(error.to_string()))?;
            }
            remount_in_kernel()?;
        }
        info!(
            "{mount_point}: remounted {}",
            if is_read_only { "read-only" } else { "for writing" }
        );
        self.options = options;
        Ok(())
    }

    fn start_writing(&mut self, pool: &Pool, options: &MountOptions) -> Result<(), Error> {
        if self.read_anchor()? != pool.anchor() && !self.history.is_uncached {
            let why =
                "the backends have a newer state than this mount; unmount it and mount it again";
            return Err(Error::Refused(why.into()));
        }
        let pool = self.reopen(options)?;
        match pool.warnings().pop().filter(|_| pool.awaits_backends()) {
            Some(hindrance) => Err(Error::Refused(hindrance)),
            None => Ok(pool.check_writable()?),
        }
    }

    fn pool(&self) -> Arc<Pool> {
        Arc::clone(self.server.service().engine().pool())
    }

    /// Opens the pool beside the read-only one, to see what its labels now say of the catalog.
    fn read_anchor(&self) -> Result<Vec<u8>, Refusal> {
        let trial = self.open(self.options.engine.read_only())?;
        let anchor = trial.pool().anchor();
        Ok(trial.close().map(|()| anchor)?)
    }

    /// The result is read-only if the pool cannot be opened as `options` ask.
    fn reopen(&mut self, options: &MountOptions) -> Result<Arc<Pool>, Error> {
        let replaced = self.connection.replace_filesystem(|| {
            let service = self.server.replace_service(|old| self.succeed(old, options))?;
            Ok::<_, Error>(Arc::clone(service.engine().filesystem()))
        });
        self.history.is_closed = replaced.is_err();
        self.history.is_uncached &= self.pool().is_read_only();
        replaced.map(|()| self.pool())
    }

    fn succeed(&self, old: &Service, options: &MountOptions) -> Result<Arc<Service>, Error> {
        let before = old.engine().status();
        if !self.history.is_closed {
            old.close()?;
        }
        let engine = self.open(options.engine).or_else(|refusal| {
            warn!("the pool cannot be opened for writing yet: {refusal}");
            self.open_once_released(options.engine.read_only())
        });
        let engine = engine.map_err(Rejection::from)?;
        self.notifier.report_returns(&before, &engine.status());
        Ok(Service::start(engine, options.commit, self.notifier.listener())?)
    }

    fn open(&self, options: engine::Options) -> Result<Engine, Refusal> {
        Engine::open(Arc::new(LocalHost), &self.directories, &options)
    }

    fn open_once_released(&self, options: engine::Options) -> Result<Engine, Refusal> {
        for _ in 0..LOCK_RETRIES.0 {
            match self.open(options) {
                Err(Refusal::InUse { .. }) => thread::sleep(LOCK_RETRIES.1),
                outcome => return outcome,
            }
        }
        self.open(options)
    }

    fn allow_writes(&self) -> io::Result<()> {
        if !self.connection.is_root_mount() {
            return Ok(());
        }
        let table = MountTable::read()?;
        let mut places = table.of_device(&self.mount.device);
        let visible = places.find(|place| table.at(&place.path) == Some(place));
        visible.ok_or_else(|| io::Error::other("its mount cannot be reached"))?.allow_writes()
    }
}
