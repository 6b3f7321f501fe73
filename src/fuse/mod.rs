//! Serves a [`Filesystem`] to the kernel. No other module sees a fuser type.
//!
//! Invariants:
//! - Every change comes through the kernel, so what it caches stays right for as long as it likes.
//! - Every request is answered, one whose handler panics with `EIO`. The panic also ends that
//!   thread, so whoever runs a [`Session`] has to end the mount from a panic hook.

mod convert;
mod handlers;
mod listing;
mod privileges;
mod replies;
mod server;
mod tuning;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, SessionACL};

use crate::fs::Filesystem;
use server::Server;

/// How to mount. The default is read-write, `nodev,nosuid`, and for the mounting user alone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Options {
    /// What the mount table shows as the source.
    pub source: String,
    pub read_only: bool,
    pub allow_other: bool,
    pub dev: bool,
    pub suid: bool,
    pub exec: bool,
    /// Every change is durable before its call returns.
    pub sync: bool,
    /// Every change to a directory is durable before its call returns.
    pub dirsync: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            source: "twillfs".to_owned(),
            read_only: false,
            allow_other: false,
            dev: false,
            suid: false,
            exec: true,
            sync: false,
            dirsync: false,
        }
    }
}

impl Options {
    fn config(&self) -> Config {
        let mut config = Config::default();
        config.n_threads = Some(tuning::THREADS);
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(self.source.clone()),
            // Unlike `MountOption::Subtype`, this reaches the kernel also without fusermount3.
            MountOption::CUSTOM("subtype=twillfs".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        let flags = [
            (self.read_only, MountOption::RO),
            (self.dev, MountOption::Dev),
            (self.suid, MountOption::Suid),
            (!self.exec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
            (self.dirsync, MountOption::DirSync),
        ];
        config
            .mount_options
            .extend(flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)));
        config
    }
}

/// A mounted filesystem. Dropping it unmounts.
pub(crate) struct Session(fuser::Session<Server>);

/// Mounts `filesystem`. Its users wait until the session [runs](Session::run).
pub(crate) fn mount(
    filesystem: Arc<Filesystem>,
    mount_point: &Path,
    options: &Options,
) -> io::Result<Session> {
    // Once we are mounted, resolving the path could wait for a request that nobody serves yet.
    let mount_point = mount_point.canonicalize()?;
    let notifier = Arc::default();
    let server = Server::new(filesystem, options, Arc::clone(&notifier));
    let session = fuser::Session::new(server, &mount_point, &options.config())?;
    notifier.get_or_init(|| session.notifier());
    if let Err(error) = tuning::raise_read_ahead(&mount_point) {
        log::debug!("read-ahead stays at the kernel's default: {error}");
    }
    Ok(Session(session))
}

impl Session {
    /// Serves requests until the kernel ends the connection, as it does once the filesystem is
    /// unmounted and no longer in use. It syncs nothing.
    pub(crate) fn run(self) -> io::Result<()> {
        self.0.run()
    }
}
