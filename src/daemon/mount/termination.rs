//! How a daemon ends its own mount, which programs may still be using: on a signal, or after a panic.

use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;
use std::{io, panic, process, thread};

use log::{debug, error, warn};

use crate::backend::{PanicLatch, RawPath, is_panic_contained};
use crate::daemon::{Error, Mount, MountTable};
use crate::fuse::Connection;

/// How long the kernel has to write back its dirty pages in bulk.
const WRITE_BACK_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a daemon that has panicked tries to unmount before it exits.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(3);

static MOUNT_TO_DETACH: OnceLock<(Mount, Arc<Connection>)> = OnceLock::new();

/// Unmounts the pool, and saves what programs have written through mappings.
pub(crate) fn end_mount(mount: &Mount, connection: &Connection) -> Result<(), Error> {
    let unmount = |visible: &Mount| {
        if visible.unmount().is_ok() {
            return Ok(());
        }
        warn!("{}: unmounting while in use", RawPath(visible.path.clone()));
        if let Err(error) = visible.write_back(WRITE_BACK_TIMEOUT) {
            debug!("mapped files will be written back page by page: {error}");
        }
        visible.detach()
    };
    let mut unmounted = Ok(());
    let kept = connection.shut_down(|| unmounted = unmount_everywhere(mount, connection, unmount));
    kept.map_err(Error::MappedPages)?;
    Ok(unmounted?)
}

/// Makes a panic in any thread end the process, so that nobody waits for that thread.
pub(crate) fn exit_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if is_panic_contained() {
            return report(panic);
        }
        // Other threads run until the process has exited, and the unmount would make them commit.
        PanicLatch::set_all();
        if let Some((mount, connection)) = MOUNT_TO_DETACH.get() {
            let path = RawPath(mount.path.clone());
            error!(
                "{path}: ending the mount because of a bug; all that was synced is safe: {panic}"
            );
            if let Err(error) = abandon_mount(mount, connection) {
                error!("{path}: cannot unmount: {error}");
            }
        }
        report(panic);
        process::exit(1);
    }));
}

/// Has [`exit_on_panic`] detach this mount, so that no dead mount is left behind.
pub(super) fn detach_on_panic(mount: Mount, connection: Arc<Connection>) {
    MOUNT_TO_DETACH.get_or_init(|| (mount, connection));
}

/// Unmounts from another thread, since that waits for the serving threads, which may wait for this
/// thread's locks.
fn abandon_mount(mount: &'static Mount, connection: &'static Connection) -> io::Result<()> {
    let (report, reported) = mpsc::channel();
    let abandon = move || report.send(unmount_everywhere(mount, connection, Mount::detach));
    thread::Builder::new().name("abandon".into()).spawn(abandon)?;
    reported.recv_timeout(ABANDON_TIMEOUT).map_err(io::Error::other)?
}

/// Applies `unmount` to each visible mount of the pool, newest first.
fn unmount_everywhere(
    mount: &Mount,
    connection: &Connection,
    unmount: impl Fn(&Mount) -> io::Result<()>,
) -> io::Result<()> {
    let (mut stuck, mut outcome) = (Vec::new(), Ok(()));
    loop {
        // Each unmount may take others with it, or uncover one.
        let table = MountTable::read()?;
        let visible =
            table.of_device(mount.device).filter(|visible| !stuck.contains(*visible)).last();
        // Once the connection has ended, the device number may be another pool's.
        let (Some(visible), true) = (visible, connection.is_alive()?) else { return outcome };
        // The flush comes after this unmount, which therefore cannot wait for it.
        connection.let_unmount_return();
        match unmount(visible) {
            Ok(()) => continue,
            Err(error) if visible == mount => outcome = Err(error),
            Err(error) => warn!("cannot unmount {}: {error}", RawPath(visible.path.clone())),
        }
        stuck.push(visible.clone());
    }
}
