//! The life of a mount, from opening the pool to releasing it.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use log::{debug, error, info, warn};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::late_backends::{self as latecomers, Attempt};
use super::mounted_pool::{History, Reopening};
use super::{preflight, termination};
use crate::backend::{LocalHost, PanicLatch, RawPath, is_panic_contained};
use crate::daemon::control::protocol::{Answer, Phase, Remount};
use crate::daemon::control::server::{MountContext, Server};
use crate::daemon::control::socket::SocketName;
use crate::daemon::events::notifier::Notifier;
use crate::daemon::process::abort_guard::AbortGuard;
use crate::daemon::process::{launcher, namespace, resources as allocator};
use crate::daemon::{Error, Mount, MountOptions, MountTable, Service, Source, when_released};
use crate::engine::Engine;
use crate::fuse::{self, Connection};

/// How long a daemon that has panicked tries to take its mount down before it exits.
const ABANDON_PATIENCE: Duration = Duration::from_secs(3);

/// Why the main thread is woken.
enum Wakeup {
    Signal,
    /// Backends have arrived at a pool that awaits them. The outcome goes back.
    Latecomers(Sender<Option<Attempt>>),
    Remount(Remount, Sender<Answer<()>>),
    SessionEnded(io::Result<()>),
}

/// Mounts the pool on `source` and serves it until it is unmounted or a signal says to stop.
///
/// Once the mount is usable, `on_ready` is given the pool's warnings. The working directory
/// becomes `/`, and the caller must exit soon after this returns.
pub(crate) fn serve(
    source: &Source,
    mount_point: &Path,
    options: &MountOptions,
    on_ready: impl FnOnce(&[String]) -> io::Result<()>,
) -> Result<(), Error> {
    allocator::use_one_heap();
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
    let engine =
        when_released(|| Engine::open(Arc::new(LocalHost), &source.directories, &options.engine))?;
    warnings.extend(preflight::warn_of_exposed_backends(engine.pool())?);
    // The daemon must not keep the directory that it was started from busy.
    std::env::set_current_dir("/")?;

    let (waker, wakeups) = mpsc::channel();
    forward_signals(signals, waker.clone())?;
    let (session, connection, mount) = match attach(&engine, source, &mount_point, options) {
        Ok(attached) => attached,
        Err(error) => return engine.close().map_err(Error::from).and(Err(error)),
    };
    let status = engine.status();
    notifier.report_absences(&status);
    let awaits_backends = engine.pool().awaits_backends();
    let opened_with = latecomers::usable_members(engine.pool());
    let listener = SocketName::new(status.id.clone(), &mount).bind().map_err(Error::NoSocket)?;
    let service = Service::start(engine, options.commit, notifier.listener())?;
    let (connection, remounter) = (Arc::new(connection), waker.clone());
    let context = MountContext {
        path: mount_point.clone(),
        connection: Arc::clone(&connection),
        warnings: warnings.clone(),
        remount: Box::new(move |remount| ask(&remounter, |reply| Wakeup::Remount(remount, reply))),
    };
    let server = Server::start(listener, service, context)?;
    detach_on_panic(mount.clone(), Arc::clone(&connection));
    if awaits_backends {
        let waker = waker.clone();
        let reopen = move || ask(&waker, Wakeup::Latecomers).flatten();
        latecomers::watch(Arc::clone(&server), source.directories.clone(), opened_with, reopen)?;
    }
    let run = move || drop(waker.send(Wakeup::SessionEnded(session.run())));
    thread::Builder::new().name("session".into()).spawn(run)?;

    if let Err(error) = on_ready(&[status.warnings, warnings].concat()) {
        warn!("{mount_point}: cannot report that the mount is ready: {error}");
    }
    let _abort_guard = AbortGuard::start(&mount, &connection)
        .inspect_err(|error| debug!("a killed daemon may hang until `umount -f`: {error}"));
    info!("{mount_point}: mounted pool {}", status.id);
    let (notifier, mount) = (&notifier, &mount);
    let mut reopening = Reopening {
        directories: source.directories.clone(),
        options: options.clone(),
        server: &server,
        connection: &connection,
        notifier,
        mount,
        history: History::new(awaits_backends),
    };
    let served = loop {
        match wakeups.recv() {
            Ok(Wakeup::Latecomers(outcome)) => drop(outcome.send(reopening.admit_latecomers())),
            Ok(Wakeup::Remount(remount, outcome)) => {
                drop(outcome.send(reopening.remount(remount).map_err(|error| error.to_string())));
            }
            Ok(Wakeup::SessionEnded(outcome)) => break outcome.map_err(Error::from),
            Ok(Wakeup::Signal) | Err(_) => break termination::end_mount(mount, &connection),
        }
    };
    drop(wakeups);
    let closed = close(&server, &connection);
    info!("{mount_point}: unmounted");
    notifier.drain();
    if let Err(error) = connection.remove_devices() {
        debug!("the detached loop devices stay: {error}");
    }
    closed.and(served)
}

/// Has the main thread do something, and returns the outcome unless the mount has ended.
fn ask<T>(waker: &Sender<Wakeup>, wakeup: impl FnOnce(Sender<T>) -> Wakeup) -> Option<T> {
    let (reply, outcome) = mpsc::channel();
    waker.send(wakeup(reply)).ok().and_then(|()| outcome.recv().ok())
}

/// Flushes and releases the pool, and tells those who wait for that how it went.
fn close(server: &Server, connection: &Connection) -> Result<(), Error> {
    server.enter(Phase::Closing);
    let closed = server.service().close().map_err(|fault| fault.to_string());
    server.enter(Phase::Closed(closed.clone()));
    connection.let_unmount_return();
    let stopped = server.stop();
    closed.map_err(Error::Flush)?;
    Ok(stopped?)
}

/// Puts the pool into the tree. No request is answered until the session runs.
fn attach(
    engine: &Engine,
    source: &Source,
    mount_point: &RawPath,
    options: &MountOptions,
) -> Result<(fuse::Session, Connection, Mount), Error> {
    for member in engine.pool().members() {
        preflight::check_apart(&member.path(), mount_point)?;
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

fn forward_signals(mut signals: Signals, waker: Sender<Wakeup>) -> io::Result<()> {
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signals.add_signal(signal)?;
    }
    // Under nohup, or as a service, a hangup is no reason to stop.
    let was_on_terminal = io::stdin().is_terminal();
    let forward = move || {
        for signal in signals.forever() {
            if (signal != SIGHUP || was_on_terminal) && waker.send(Wakeup::Signal).is_err() {
                return;
            }
        }
    };
    thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}

/// Makes a panic in any thread end the process, so that nobody waits for that thread.
pub(crate) fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let is_fatal = stop_writing_if_fatal();
        report(panic);
        if is_fatal {
            std::process::exit(1);
        }
    }));
}

/// Says whether this thread's panic is to end the process. Other threads go on until it has ended,
/// and the mount's own would commit as the mount goes.
fn stop_writing_if_fatal() -> bool {
    let is_fatal = !is_panic_contained();
    if is_fatal {
        PanicLatch::set_all();
    }
    is_fatal
}

/// Goes before [`exit_on_panic`], so that no dead mount is left behind.
fn detach_on_panic(mount: Mount, connection: Arc<Connection>) {
    let exit = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !stop_writing_if_fatal() {
            return exit(panic);
        }
        let path = RawPath(mount.path.clone());
        error!("{path}: ending the mount because of a bug; all that was synced is safe: {panic}");
        // Unmounting waits for the serving threads, which may wait for this thread's locks.
        let (mount, connection) = (mount.clone(), Arc::clone(&connection));
        let (report, reported) = mpsc::channel();
        let abandon = move || drop(report.send(termination::abandon_mount(&mount, &connection)));
        let abandoned = (thread::Builder::new().name("abandon".into()).spawn(abandon))
            .and_then(|_| reported.recv_timeout(ABANDON_PATIENCE).map_err(io::Error::other)?);
        if let Err(error) = abandoned {
            error!("{path}: cannot unmount: {error}");
        }
        exit(panic);
    }));
}

/// Every backend has many files open, and the usual soft limit is only 1024.
pub(crate) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!("cannot raise the limit on open files: {error}");
    }
}

#[cfg(test)]
mod tests;
