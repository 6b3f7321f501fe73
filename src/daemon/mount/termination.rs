//! How a daemon ends its own mount, which programs may still be using.

use std::io;
use std::time::Duration;

use log::{debug, warn};

use crate::backend::RawPath;
use crate::daemon::{Error, Mount, MountTable};
use crate::fuse::Connection;

/// How long the kernel has to write back its dirty pages in bulk.
const WRITE_BACK_TIMEOUT: Duration = Duration::from_secs(30);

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

/// Unmounts the pool without writing anything more.
pub(crate) fn abandon_mount(mount: &Mount, connection: &Connection) -> io::Result<()> {
    unmount_everywhere(mount, connection, Mount::detach)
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
