//! Checks for mistakes in a mount command, before the pool is modified.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use crate::backend::{Host, LABEL_FILES, LOCK_FILE, LocalHost, RawPath, can_anyone_read};
use crate::daemon::process::launcher::is_executable;
use crate::daemon::{Client, Error, MountTable};
use crate::pool::{Pool, Refusal};

/// How long to wait for each backend's permissions to be checked.
const EXPOSURE_CHECK_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) fn check_fuse() -> Result<(), Error> {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::NoFuse),
        Err(error) => Err(Error::FuseDenied(error)),
    }
}

/// Returns the resolved path, if a pool can be mounted there.
pub(crate) fn check_mount_point(typed: &Path) -> Result<RawPath, Error> {
    let table = MountTable::read()?;
    let resolved =
        table.resolve(typed).map_err(|error| Error::BadMountPoint(RawPath(typed.into()), error));
    let path = RawPath(resolved?);
    if let Some(mount) = table.at(&path) {
        return Err(match Client::connect(mount) {
            Err(dead @ Error::Dead(_)) => dead,
            _ => Error::Occupied(path),
        });
    }
    match fs::read_dir(&*path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::NoMountPoint(path)),
        Err(error) => Err(Error::BadMountPoint(path, error)),
        Ok(_) if is_backend(&path) => Err(Error::MountPointIsBackend(path)),
        Ok(_) => Ok(path),
    }
}

/// Whether the pool on `directories` is mounted at `typed`. `mount -a` cannot tell, since the mount table
/// spells the source differently from fstab.
pub(crate) fn is_mounted_already(directories: &[PathBuf], typed: &Path) -> Result<bool, Error> {
    let table = MountTable::read()?;
    let Some(Ok(client)) = table.at(&table.resolve(typed)?).map(Client::connect) else {
        return Ok(false);
    };
    let resolved: Vec<_> = directories.iter().flat_map(|path| LocalHost.resolve(path)).collect();
    Ok(client.greeting.backends.iter().any(|backend| resolved.contains(&backend.0)))
}

/// Warns of files in the mount point, which programs may have put there while the pool was not mounted.
pub(crate) fn warn_of_hidden_files(mount_point: &RawPath) -> io::Result<Option<String>> {
    let has_files = fs::read_dir(&**mount_point)?.next().is_some();
    Ok(has_files.then(|| {
        format!(
            "the mount hides files that are in the directory {mount_point} and not in the pool; \
             unmount it, move them elsewhere, mount it, and copy them into the pool"
        )
    }))
}

/// Warns of backends that every user can read. A pool that has them must still mount.
pub(crate) fn warn_of_exposed_backends(pool: &Pool) -> io::Result<Vec<String>> {
    let mut members = pool.members();
    members.retain(|member| member.is_readable());
    let paths: Vec<_> = members.iter().map(|member| member.path()).collect();
    let (report, reported) = mpsc::channel();
    // A backend may hang.
    thread::Builder::new().spawn(move || {
        let mut exposed = paths.into_iter().filter(|path| can_anyone_read(&path.join(LOCK_FILE)));
        exposed.try_for_each(|path| report.send(path))
    })?;
    let exposed = std::iter::from_fn(|| reported.recv_timeout(EXPOSURE_CHECK_TIMEOUT).ok());
    Ok(exposed.map(|path| Refusal::ReadableByAll { path }.to_string()).collect())
}

/// A pool that reached a backend through its own mount would wait on itself.
pub(crate) fn check_not_nested(backend: &Path, mount_point: &RawPath) -> Result<(), Error> {
    if backend.starts_with(&**mount_point) || mount_point.starts_with(backend) {
        let (backend, mount_point) = (RawPath(backend.into()), mount_point.clone());
        return Err(Error::Nested { backend, mount_point });
    }
    Ok(())
}

/// Returns the program's absolute path, looking along `PATH` if it is a bare name.
pub(crate) fn check_program(program: &Path) -> Result<PathBuf, Error> {
    let mut candidates = vec![program.to_owned()];
    if program.parent() == Some(Path::new("")) {
        let search_path = std::env::var_os("PATH").unwrap_or_default();
        candidates.splice(..0, std::env::split_paths(&search_path).map(|bin| bin.join(program)));
    }
    let found = candidates.into_iter().find(|path| is_executable(path));
    Ok(std::path::absolute(found.ok_or_else(|| Error::NoProgram(RawPath(program.into())))?)?)
}

/// Whether a directory holds a label, which may or may not be valid.
pub(crate) fn is_backend(directory: &Path) -> bool {
    LABEL_FILES.iter().any(|name| directory.join(name).is_file())
}
