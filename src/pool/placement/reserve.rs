//! Files that hold space back for when another program fills a backend's disk.
//!
//! Only as much is given up as is needed, since that program may take all the rest.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;

use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName, is_out_of_space};

const MAX_RESERVE_BYTES: u64 = 4 << 20;
/// However small a disk is, a page is not.
const PAGES_RESERVE_BYTES: (u64, u64) = (128 << 10, 1 << 20);
/// The least by which a reserve grows.
const GROWTH_BYTES: u64 = 64 << 10;
/// What a filesystem may need for itself when a file grows.
const OVERHEAD_BYTES: u64 = 16 << 10;

/// What a reserve file is given up for. There are several so that none eats what the next needs.
#[derive(Clone, Copy)]
pub(crate) enum Reserve {
    Data,
    Catalog,
    /// Deleting needs a few new pages before it frees any, however long the overflow has grown.
    Pages,
}

impl Reserve {
    /// What the log and the overflow may draw on, in turn.
    pub(crate) const FOR_RECORDS: &[Self] = &[Self::Catalog, Self::Data];
    pub(crate) const FOR_PAGES: &[Self] = &[Self::Catalog, Self::Data, Self::Pages];

    pub(crate) fn file(self) -> FileName {
        FileName::direct(match self {
            Self::Data => "catalog/reserve.data",
            Self::Catalog => "catalog/reserve.catalog",
            Self::Pages => "catalog/reserve.pages",
        })
    }

    /// Its size on a disk of this size.
    pub(crate) fn size_bytes(self, disk_bytes: u64) -> u64 {
        let bytes = match self {
            Self::Data => (disk_bytes / 256).min(MAX_RESERVE_BYTES),
            Self::Catalog => (disk_bytes / 128).min(MAX_RESERVE_BYTES),
            Self::Pages => (disk_bytes / 1024).clamp(PAGES_RESERVE_BYTES.0, PAGES_RESERVE_BYTES.1),
        };
        bytes - bytes % BLOCK_BYTES as u64
    }

    /// Gives up room for a write of `bytes`, or what is left. Says whether there was any.
    pub(crate) fn draw(self, backend: &dyn Backend, bytes: u64) -> io::Result<bool> {
        let file = self.file();
        let held_bytes = backend.len(&file)?.unwrap_or(0);
        let drawn_bytes =
            (bytes.min(held_bytes) + OVERHEAD_BYTES).next_multiple_of(BLOCK_BYTES as u64);
        let outcome = if held_bytes > drawn_bytes {
            backend.truncate(&file, held_bytes - drawn_bytes).and_then(|()| backend.sync(&file))
        } else if held_bytes > 0 {
            backend.remove(file.as_str()).and_then(|()| backend.sync_directory(file.directory()))
        } else {
            return Ok(false);
        };
        match outcome {
            // Another write has drawn the whole file meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
            outcome => outcome.map(|()| true),
        }
    }

    /// Takes the space back where it can be spared. The catalog's two come first, and fit in the
    /// share that is kept for the catalog, so that a full pool gets them back too.
    pub(crate) fn restore_all(backend: &dyn Backend) -> io::Result<()> {
        for (reserve, spare_sizes) in [(Self::Catalog, 2), (Self::Pages, 2), (Self::Data, 8)] {
            let (file, space) = (reserve.file(), backend.space()?);
            let bytes = reserve.size_bytes(space.total_bytes);
            // The size that some filesystems report keeps changing a little.
            let is_lacking = backend.len(&file)?.is_none_or(|len| len < bytes - bytes / 8);
            if is_lacking && space.free_bytes >= spare_sizes * bytes {
                backend.create(&file)?;
                write_noise(backend, &file, 0..bytes)?;
                backend.sync_directory(file.directory())?;
            }
        }
        Ok(())
    }

    /// The size at which it holds `bytes`, which is never less than the usual one.
    pub(crate) fn size_to_hold(self, bytes: u64, disk_bytes: u64) -> u64 {
        match self.size_bytes(disk_bytes) {
            usual_bytes if bytes <= usual_bytes => usual_bytes,
            _ => (bytes + bytes / 8).next_multiple_of(GROWTH_BYTES),
        }
    }

    /// Grows to hold `bytes`, if the disk can spare that. One that is gone is left to
    /// [`Self::restore_all`], which may be running beside this.
    pub(crate) fn cover(self, backend: &dyn Backend, bytes: u64) -> io::Result<()> {
        let file = self.file();
        let Some(held_bytes) = backend.len(&file)?.filter(|len| *len < bytes) else {
            return Ok(());
        };
        let (space, start) = (backend.space()?, held_bytes - held_bytes % BLOCK_BYTES as u64);
        let end = self.size_to_hold(bytes, space.total_bytes);
        if space.free_bytes < 2 * (end - start) {
            return Ok(());
        }
        match write_noise(backend, &file, start..end) {
            // The disk has filled meanwhile, and another write may have drawn the whole file.
            Err(error) if is_out_of_space(&error) || error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }
}

/// Durably writes bytes that a compressing filesystem has to give real blocks to.
fn write_noise(backend: &dyn Backend, file: &FileName, range: Range<u64>) -> io::Result<()> {
    let mut noise = Buffer::scratch((range.end - range.start) as usize / BLOCK_BYTES);
    fastrand::Rng::with_seed(range.start).fill(&mut noise);
    backend.write(file, range.start, &[IoSlice::new(&noise)])?;
    backend.sync(file)
}

/// Writes metadata, drawing on `reserves` one after the other if the disk is full.
pub(crate) fn write_using_reserve(
    backend: &dyn Backend,
    reserves: &[Reserve],
    file: &FileName,
    offset: u64,
    parts: &[IoSlice<'_>],
) -> io::Result<()> {
    let mut outcome = backend.write(file, offset, parts);
    let bytes = parts.iter().map(|part| part.len() as u64).sum();
    for reserve in reserves {
        while outcome.as_ref().is_err_and(is_out_of_space) && reserve.draw(backend, bytes)? {
            outcome = backend.write(file, offset, parts);
        }
    }
    outcome
}
