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

/// How deeply disk images and FUSE mounts may be stacked.
const MAX_LAYERS: usize = 4;

pub(crate) fn refuse_backends_within(
    connection: &Connection,
    request: &Request,
) -> Result<(), Error> {
    let new_backends = match request {
        Request::Add { backends, .. } => backends,
        Request::Replace { new, .. } => std::slice::from_ref(new),
        _ => return Ok(()),
    };
    let nested = new_backends.iter().find(|path| leads_into(connection, path, MAX_LAYERS));
    nested.map_or(Ok(()), |path| Err(Error::InsidePool(RawPath::clone(path))))
}

fn leads_into(connection: &Connection, path: &Path, layers: usize) -> bool {
    let device_of = |path: &Path| Some(path.metadata().ok().filter(fs::Metadata::is_dir)?.dev());
    let Some(existing) = path.ancestors().find(|path| device_of(path).is_some()) else {
        return false;
    };
    // A union filesystem may have the nearest directory on another branch, and only its parents in
    // the pool.
    let mut directories =
        existing.ancestors().take_while(|parent| device_of(parent) == device_of(existing));
    let leads_on = |lower: PathBuf| leads_into(connection, &lower, layers - 1);
    directories.any(|directory| connection.is_reached_through(directory))
        || (layers > 0
            && images_under(existing)
                .chain(sources_of(existing).into_iter().flatten())
                .any(leads_on))
}

/// The source directories of a FUSE mount. One that encrypts names would hide a probe.
fn sources_of(directory: &Path) -> Option<Vec<PathBuf>> {
    let (device, table) = (directory.metadata().ok()?.dev(), read_proc("self/mountinfo").ok()?);
    MountLine::all(&table).find(|line| line.device == device).map(|line| fuse_sources(&line))
}

/// The directories that a FUSE mount names as its source in the mount table.
pub(crate) fn fuse_sources(line: &MountLine<'_>) -> Vec<PathBuf> {
    let is_fuse = line.kind == b"fuse" || line.kind.starts_with(b"fuse.");
    let paths = line.source.split(|byte| *byte == b':').map(unescape);
    paths.filter(|path| is_fuse && path.is_absolute()).collect()
}

/// The backing files of the loop devices under a directory.
fn images_under(directory: &Path) -> impl Iterator<Item = PathBuf> {
    let disks = LocalHost.open(directory).and_then(|backend| backend.disks());
    disks.into_iter().flatten().filter_map(|disk| {
        let line = fs::read(format!("/sys/block/{}/loop/backing_file", disk.name)).ok()?;
        Some(OsStr::from_bytes(line.strip_suffix(b"\n")?).into())
    })
}
