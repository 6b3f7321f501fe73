//! The life of a mount, from opening the pool to releasing it.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;

use log::{debug, info, warn};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::mounted_pool::MountedPool;
use super::termination::detach_on_panic;
use super::{late_backends, preflight, termination};
use crate::backend::{LocalHost, RawPath};
use crate::daemon::control::protocol::Phase;
use crate::daemon::control::server::ControlServer;
use crate::daemon::control::socket::SocketName;
use crate::daemon::events::notifier::Notifier;
use crate::daemon::process::abort_guard::AbortGuard;
use crate::daemon::process::{launcher, namespace, resources};
use crate::daemon::{Error, KeySource, Mount, MountOptions, MountTable, Source};
use crate::engine::Engine;
use crate::fuse::{self, Connection};

/// Why the daemon stops.
enum Stop {
    Signal,
    Unmounted,
}

/// Mounts the pool on `source` and serves it until it is unmounted or a signal says to stop.
///
/// Once the mount is usable, `on_ready` is given the pool's warnings. The working directory
/// becomes `/`, and the caller must exit soon after this returns.
pub(crate) fn serve(
    source: &Source,
    mount_point: &Path,
    options: &MountOptions,
    key: KeySource,
    on_ready: impl FnOnce(&[String]) -> io::Result<()>,
) -> Result<(), Error> {
    resources::use_one_malloc_arena();
    preflight::check_fuse()?;
    let mount_point = preflight::check_mount_point(mount_point)?;
    let mut warnings = Vec::from_iter(preflight::warn_of_hidden_files(&mount_point)?);
    let program = options.on_event.as_deref().map(preflight::check_program);
    let notifier =
        Notifier::start(mount_point.clone(), program.transpose()?, options.mail.clone())?;
    // A handler may run on the launcher's thread, so its pipe has to be there first.
    let signals = Signals::new([0; 0])?;
    if let Err(error) = launcher::start() {
        warn!("a backend that hangs may keep the on_event program from running: {error}");
    }
    if let Err(error) = namespace::pin_mount_namespace() {
        warn!("killing the daemon as the last process of a container may hang: {error}");
    }
    let open = |options: &_| Engine::open(Arc::new(LocalHost), &source.directories, options);
    let engine = key.unlock(&options.engine, open)?;
    // Only the master key stays in memory.
    drop(key);
    warnings.extend(preflight::warn_of_exposed_backends(engine.pool())?);
    // The daemon must not keep the directory that it was started from busy.
    std::env::set_current_dir("/")?;

    let (stopper, stops) = mpsc::channel();
    forward_signals(signals, stopper.clone())?;
    let (session, connection, mount) = match attach(&engine, source, &mount_point, options) {
        Ok(attached) => attached,
        Err(error) => return engine.close().map_err(Error::from).and(Err(error)),
    };
    let status = engine.status();
    notifier.report_absences(&status);
    let awaits_backends = engine.pool().awaits_backends();
    let opened_with = late_backends::usable_members(engine.pool());
    let listener = SocketName::new(status.id.clone(), &mount).bind().map_err(Error::NoSocket)?;
    let settings = (source.directories.clone(), options.clone());
    let pool =
        MountedPool::start(engine, (mount, connection), settings, notifier.clone(), warnings)?;
    let server = ControlServer::start(listener, Arc::clone(&pool))?;
    detach_on_panic(pool.mount.clone(), Arc::clone(&pool.connection));
    if awaits_backends {
        let (pool, directories) = (Arc::clone(&pool), source.directories.clone());
        let watch = move || late_backends::watch(&pool, &directories, opened_with);
        thread::Builder::new().name("late-backends".into()).spawn(watch)?;
    }
    let run = move || session.run(move || _ = stopper.send(Stop::Unmounted));
    let session = thread::Builder::new().name("session".into()).spawn(run)?;

    if let Err(error) = on_ready(&[status.warnings, pool.warnings.clone()].concat()) {
        warn!("{mount_point}: cannot report that the mount is ready: {error}");
    }
    let _abort_guard = AbortGuard::start(&pool.mount, &pool.connection)
        .inspect_err(|error| debug!("a killed daemon may hang until `umount -f`: {error}"));
    info!("{mount_point}: mounted pool {}", status.id);

    let is_unmounted = matches!(stops.recv(), Ok(Stop::Unmounted));
    pool.stop_reopening();
    let outcome = if is_unmounted {
        let closed = close(&server, &pool);
        // A panic has been reported where it happened.
        closed.and(session.join().unwrap_or(Ok(())).map_err(Error::from))
    } else {
        let ended = termination::end_mount(&pool.mount, &pool.connection);
        close(&server, &pool).and(ended)
    };
    info!("{mount_point}: unmounted");
    notifier.drain();
    if let Err(error) = pool.connection.remove_devices() {
        debug!("the detached loop devices stay: {error}");
    }
    outcome
}

/// Flushes and releases the pool, and reports the outcome to the clients that wait for it.
fn close(server: &ControlServer, pool: &MountedPool) -> Result<(), Error> {
    server.enter(Phase::Closing);
    let closed = pool.service().close().map_err(|fault| fault.to_string());
    server.enter(Phase::Closed(closed.clone()));
    pool.connection.let_unmount_return();
    let stopped = server.stop();
    closed.map_err(Error::Flush)?;
    Ok(stopped?)
}

/// Mounts the pool. No request is answered until the session runs.
fn attach(
    engine: &Engine,
    source: &Source,
    mount_point: &RawPath,
    options: &MountOptions,
) -> Result<(fuse::Session, Connection, Mount), Error> {
    for member in engine.pool().members() {
        preflight::check_not_nested(&member.path(), mount_point)?;
    }
    let kernel = fuse::Options {
        source: source.name(),
        awaits_backends: engine.pool().awaits_backends(),
        ..options.kernel.clone()
    };
    let refusal = if kernel.contexts.is_empty() { Error::Kernel } else { Error::Context };
    let (session, connection) = fuse::mount(Arc::clone(engine.filesystem()), mount_point, &kernel)
        .map_err(|error| refusal(mount_point.clone(), error.to_string().trim().into()))?;
    let mount = MountTable::read()?.at(mount_point).cloned();
    Ok((session, connection, mount.ok_or_else(|| Error::NotMounted(mount_point.clone()))?))
}

fn forward_signals(mut signals: Signals, stopper: Sender<Stop>) -> io::Result<()> {
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signals.add_signal(signal)?;
    }
    // Under nohup, or as a service, a hangup is no reason to stop.
    let was_on_terminal = io::stdin().is_terminal();
    let forward = move || {
        for signal in signals.forever() {
            if (signal != SIGHUP || was_on_terminal) && stopper.send(Stop::Signal).is_err() {
                return;
            }
        }
    };
    thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}

#[cfg(test)]
mod tests;
