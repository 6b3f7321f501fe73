//! Telling a disk that has died from one that has a bad sector.
//!
//! A filesystem stays mounted when its disk dies, and answers `stat` and `statfs` from memory. So
//! after an error, a few files that every member has are read past the operating system's cache.

use std::io;

use crate::backend::{Backend, Buffer, FileName, LABEL_FILES, is_device_error};
use crate::pool::Reserve;

/// Fails if the kernel has given the disk up, or if the disk fails every read that is tried.
pub(in crate::pool) fn check_alive(backend: &dyn Backend) -> io::Result<()> {
    backend.check_device()?;
    let reserves = [Reserve::Pages, Reserve::Catalog, Reserve::Data].map(Reserve::file);
    let (mut block, mut outcome) = (Buffer::scratch(1), Ok(()));
    for file in LABEL_FILES.map(FileName::direct).into_iter().chain(reserves) {
        match backend.read(&file, 0, &mut block) {
            Ok(1..) => return Ok(()),
            Err(error) if is_device_error(&error) => outcome = Err(error),
            // An empty or missing file, or a lack of descriptors, says nothing about the disk.
            Ok(0) | Err(_) => {}
        }
    }
    outcome
}
