//! A backend whose reads, writes and syncs are counted.

use std::io::{self, IoSlice};

use super::meter::{Meter, Operation};
use super::{Backend, FileName, PhysicalDisk, Space};

/// Forwards every call unchanged.
pub(crate) struct Metered<'a> {
    pub(crate) backend: &'a dyn Backend,
    pub(crate) meter: &'a Meter,
}

impl Backend for Metered<'_> {
    fn read(&self, file: &FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let read = || self.backend.read(file, offset, out);
        self.meter.time(Operation::Read, read, |read| *read.as_ref().unwrap_or(&0))
    }

    fn write(&self, file: &FileName, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| part.len()).sum();
        let write = || self.backend.write(file, offset, parts);
        self.meter.time(Operation::Write, write, |written| if written.is_ok() { bytes } else { 0 })
    }

    fn sync(&self, file: &FileName) -> io::Result<()> {
        self.meter.time(Operation::Sync, || self.backend.sync(file), |_| 0)
    }

    fn sync_directory(&self, name: &str) -> io::Result<()> {
        self.meter.time(Operation::Sync, || self.backend.sync_directory(name), |_| 0)
    }

    fn create(&self, file: &FileName) -> io::Result<()> {
        self.backend.create(file)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.backend.remove(name)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        self.backend.exists(name)
    }

    fn len(&self, file: &FileName) -> io::Result<Option<u64>> {
        self.backend.len(file)
    }

    fn allocated_bytes(&self, file: &FileName) -> io::Result<u64> {
        self.backend.allocated_bytes(file)
    }

    fn truncate(&self, file: &FileName, len_bytes: u64) -> io::Result<()> {
        self.backend.truncate(file, len_bytes)
    }

    fn make_directory(&self, name: &str) -> io::Result<()> {
        self.backend.make_directory(name)
    }

    fn list(&self, name: &str) -> io::Result<Vec<String>> {
        self.backend.list(name)
    }

    fn space(&self) -> io::Result<Space> {
        self.backend.space()
    }

    fn lock(&self, exclusive: bool) -> io::Result<()> {
        self.backend.lock(exclusive)
    }

    fn share_lock(&self) -> io::Result<()> {
        self.backend.share_lock()
    }

    fn is_in_place(&self) -> io::Result<bool> {
        self.backend.is_in_place()
    }

    fn check_device(&self) -> io::Result<()> {
        self.backend.check_device()
    }

    fn disks(&self) -> io::Result<Vec<PhysicalDisk>> {
        self.backend.disks()
    }

    fn identity(&self) -> io::Result<u64> {
        self.backend.identity()
    }

    fn is_read_only(&self) -> io::Result<bool> {
        self.backend.is_read_only()
    }

    fn is_remote(&self) -> io::Result<bool> {
        self.backend.is_remote()
    }

    fn was_modified_externally(&self) -> io::Result<bool> {
        self.backend.was_modified_externally()
    }
}
