//! The files that make up one replica: creating, shortening and removing them.

use std::io;

use super::log;
use crate::backend::{Backend, FileName};
use crate::pool::{CATALOG_DIRECTORY, Link, Request};

/// The files of a replica whose pages are in `pages`.
pub(super) fn of_replica(pages: FileName) -> [FileName; 3] {
    [log::file(false), log::file(true), pages]
}

/// Durably creates the files that such a replica lacks.
pub(super) fn create_missing(link: &Link, pages: FileName) -> Request<()> {
    link.write_catalog(move |backend| {
        for file in of_replica(pages) {
            if !backend.exists(file.as_str())? {
                backend.create(&file)?;
                backend.sync(&file)?;
            }
        }
        backend.sync_directory(CATALOG_DIRECTORY)
    })
}

/// Truncates a file durably, since the next change that is accepted may count on the space.
pub(super) fn shorten(backend: &dyn Backend, file: &FileName, len_bytes: u64) -> io::Result<()> {
    match backend.len(file)? {
        Some(len) if len > len_bytes => {
            backend.truncate(file, len_bytes)?;
            backend.sync(file)
        }
        _ => Ok(()),
    }
}

/// Unlike [`Backend::remove`], this writes nothing to a backend that has none of the files.
pub(super) fn remove(
    backend: &dyn Backend,
    files: impl IntoIterator<Item = FileName>,
) -> io::Result<()> {
    for file in files {
        if backend.exists(file.as_str())? {
            backend.remove(file.as_str())?;
        }
    }
    Ok(())
}
