//! How a daemon ends its own mount, which programs may still be using.

use std::io;
use std::time::Duration;

use log::{debug, warn};

use crate::backend::RawPath;
use crate::daemon::{Error, Mount, MountTable};
use crate::fuse::Connection;

/// How long the kernel has to hand over its dirty pages in bulk.
const WRITEBACK_PATIENCE: Duration = Duration::from_secs(30);

/// Takes the pool out of the tree, and takes in what programs have stored in mapped files.
pub(crate) fn end_mount(mount: &Mount, connection: &Connection) -> Result<(), Error> {
    let unmount = |place: &Mount| {
        if place.unmount().is_ok() {
            return Ok(());
        }
        warn!("{}: unmounting while in use", RawPath(place.path.clone()));
        if let Err(error) = place.write_back(WRITEBACK_PATIENCE) {
            debug!("mapped files will be written back page by page: {error}");
        }
        place.detach()
    };
    let mut unmounted = Ok(());
    let kept = connection.keeping_stores(|| unmounted = take_down(mount, connection, unmount));
    kept.map_err(Error::MappedPages)?;
    Ok(unmounted?)
}

/// Takes the pool out of the tree, and has nothing more written.
pub(crate) fn abandon_mount(mount: &Mount, connection: &Connection) -> io::Result<()> {
    take_down(mount, connection, Mount::detach)
}

/// Applies `unmount` to each place where the pool is seen to be mounted, the newest first.
fn take_down(
    mount: &Mount,
    connection: &Connection,
    unmount: impl Fn(&Mount) -> io::Result<()>,
) -> io::Result<()> {
    let (mut stuck, mut outcome) = (Vec::new(), Ok(()));
    loop {
        // Each unmount may take others with it, or uncover one.
        let table = MountTable::read()?;
        let place = table.of_device(&mount.device).filter(|place| !stuck.contains(*place)).last();
        // Once the connection has ended, the device number may be another pool's.
        let (Some(place), true) = (place, connection.is_alive()?) else { return outcome };
        // The flush comes after this unmount, which therefore cannot wait for it.
        connection.let_unmount_return();
        match unmount(place) {
            Ok(()) => continue,
            Err(error) if place == mount => outcome = Err(error),
            Err(error) => warn!("cannot unmount {}: {error}", RawPath(place.path.clone())),
        }
        stuck.push(place.clone());
    }
}
