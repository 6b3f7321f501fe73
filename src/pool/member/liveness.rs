//! Telling whether a disk is unplugged, has died, or only has a bad sector.
//!
//! A filesystem stays mounted when its disk dies, and answers `stat` and `statfs` from memory. So
//! after an error, a few files that every member has are read past the operating system's cache.

use std::io;

use crate::backend::{Backend, Buffer, FileName, LABEL_FILES, is_device_error};
use crate::pool::label::{LabelError, Slots};
use crate::pool::reserve;

/// Fails if the backend's path no longer leads to it, or its label has gone.
pub(super) fn check_plugged(backend: &dyn Backend, has_label: bool) -> io::Result<()> {
    let is_plugged = backend.is_in_place()? && (!has_label || Slots::exist(backend)?);
    if is_plugged { Ok(()) } else { Err(unplugged()) }
}

pub(super) fn unplugged() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, LabelError::Absent.to_string())
}

/// Fails if the kernel has dropped the disk, or if the disk fails every read that is tried.
pub(super) fn check_alive(backend: &dyn Backend) -> io::Result<()> {
    backend.check_device()?;
    let (mut block, mut outcome) = (Buffer::scratch(1), Ok(()));
    for file in LABEL_FILES.map(FileName::direct).into_iter().chain([reserve::file()]) {
        match backend.read(&file, 0, &mut block) {
            Ok(1..) => return Ok(()),
            Err(error) if is_device_error(&error) => outcome = Err(error),
            // An empty or missing file, or a lack of descriptors, says nothing about the disk.
            Ok(0) | Err(_) => {}
        }
    }
    outcome
}
