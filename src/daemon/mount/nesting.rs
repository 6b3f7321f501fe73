//! Refusing a new backend that lies within the pool itself.
//!
//! Such a backend would make the daemon wait for its own answers, and would protect nothing.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::backend::{Host, LocalHost, MountLine, RawPath, unescape};
use crate::daemon::Error;
use crate::daemon::process::namespace::read_proc;
use crate::fuse::Connection;
use crate::jobs::Request;

/// How many disk images and FUSE mounts may stand on one another.
const MOST_LAYERS: usize = 4;

pub(crate) fn refuse_backends_within(
    connection: &Connection,
    request: &Request,
) -> Result<(), Error> {
    let newcomers = match request {
        Request::Add { backends, .. } => backends,
        Request::Replace { new, .. } => std::slice::from_ref(new),
        _ => return Ok(()),
    };
    let nested = newcomers.iter().find(|path| leads_into(connection, path, MOST_LAYERS));
    nested.map_or(Ok(()), |path| Err(Error::InsidePool(RawPath::clone(path))))
}

fn leads_into(connection: &Connection, path: &Path, layers: usize) -> bool {
    let device_of = |path: &Path| path.metadata().ok().filter(|it| it.is_dir()).map(|it| it.dev());
    let Some(existing) = path.ancestors().find(|path| device_of(path).is_some()) else {
        return false;
    };
    // A union may have the nearest directory on another branch, and only its parents in the pool.
    let mut directories =
        existing.ancestors().take_while(|it| device_of(it) == device_of(existing));
    let leads_on = |lower: PathBuf| leads_into(connection, &lower, layers - 1);
    directories.any(|directory| connection.is_reached_through(directory))
        || (layers > 0 && images_under(existing).chain(source_of(existing)).any(leads_on))
}

/// The directory that a FUSE mount names as its source. One that encrypts names hides a probe's.
fn source_of(directory: &Path) -> Option<PathBuf> {
    let (device, table) = (directory.metadata().ok()?.dev(), read_proc("self/mountinfo").ok()?);
    let mount =
        MountLine::all(&table).find(|it| it.device == device && it.kind.starts_with(b"fuse."))?;
    Some(unescape(mount.source)).filter(|source| source.is_absolute())
}

/// The files of the loop devices that a directory lies on.
fn images_under(directory: &Path) -> impl Iterator<Item = PathBuf> {
    let disks = LocalHost.open(directory).and_then(|backend| backend.disks());
    disks.into_iter().flatten().filter_map(|disk| {
        let line = fs::read(format!("/sys/block/{}/loop/backing_file", disk.name)).ok()?;
        Some(OsStr::from_bytes(line.strip_suffix(b"\n")?).into())
    })
}
