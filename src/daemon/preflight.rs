//! Mistakes in a mount that can be told before the pool is touched.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

use super::{Client, Error, MountTable};
use crate::backend::{LABEL_FILES, RawPath};

pub(super) fn check_fuse() -> Result<(), Error> {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::NoFuse),
        Err(error) => Err(Error::FuseDenied(error)),
    }
}

/// Returns the resolved path, if a pool can be mounted there.
pub(super) fn check_mount_point(typed: &Path) -> Result<RawPath, Error> {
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

/// A pool that reached a backend through its own mount would wait on itself.
pub(super) fn check_apart(backend: &Path, mount_point: &RawPath) -> Result<(), Error> {
    if backend.starts_with(&**mount_point) || mount_point.starts_with(backend) {
        let (backend, mount_point) = (RawPath(backend.into()), mount_point.clone());
        return Err(Error::Nested { backend, mount_point });
    }
    Ok(())
}

/// Returns the program's absolute path, looking along `PATH` if it is a bare name.
pub(super) fn check_program(program: &Path) -> Result<PathBuf, Error> {
    let mut candidates = vec![program.to_owned()];
    if program.parent() == Some(Path::new("")) {
        let search_path = std::env::var_os("PATH").unwrap_or_default();
        candidates.splice(..0, std::env::split_paths(&search_path).map(|bin| bin.join(program)));
    }
    let can_run =
        |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    let found = candidates.into_iter().find(can_run);
    Ok(std::path::absolute(found.ok_or_else(|| Error::NoProgram(RawPath(program.into())))?)?)
}

/// Whether a directory holds a label, which may or may not be valid.
pub(crate) fn is_backend(directory: &Path) -> bool {
    LABEL_FILES.iter().any(|name| directory.join(name).is_file())
}
