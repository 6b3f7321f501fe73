//! Files that hold space back for when another program fills a backend's disk.

use std::io::{self, IoSlice};

use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName, Space, is_out_of_space};

const MAX_RESERVE_BYTES: u64 = 2 << 20;

/// What a reserve file is given up for. There are two so that data cannot eat the catalog's.
#[derive(Clone, Copy)]
pub(crate) enum Reserve {
    Catalog,
    Data,
}

impl Reserve {
    fn file(self) -> FileName {
        FileName::direct(match self {
            Self::Catalog => "catalog/reserve.catalog",
            Self::Data => "catalog/reserve.data",
        })
    }

    /// The size of each reserve file on a disk of this size.
    pub(crate) fn size_bytes(disk_bytes: u64) -> u64 {
        (disk_bytes / 256).min(MAX_RESERVE_BYTES)
    }

    /// Gives the space up, and says whether there was any.
    pub(crate) fn release(self, backend: &dyn Backend) -> io::Result<bool> {
        let file = self.file();
        let existed = backend.exists(file.as_str())?;
        if existed {
            backend.remove(file.as_str())?;
            backend.sync_directory(file.directory())?;
        }
        Ok(existed)
    }

    /// Takes the space back where there is plenty again.
    pub(super) fn restore_all(backend: &dyn Backend, space: Space) -> io::Result<()> {
        let bytes = Self::size_bytes(space.total_bytes);
        for file in [Self::Catalog, Self::Data].map(Self::file) {
            if space.free_bytes > 8 * bytes && !backend.exists(file.as_str())? {
                backend.create(&file)?;
                backend.write(
                    &file,
                    0,
                    &[IoSlice::new(&Buffer::zeroed(bytes as usize / BLOCK_BYTES))],
                )?;
                backend.sync(&file)?;
            }
        }
        Ok(())
    }
}

/// Writes metadata, giving up the catalog's reserve if the disk is full.
pub(crate) fn write_using_reserve(
    backend: &dyn Backend,
    file: &FileName,
    offset: u64,
    parts: &[IoSlice<'_>],
) -> io::Result<()> {
    match backend.write(file, offset, parts) {
        Err(error) if is_out_of_space(&error) && Reserve::Catalog.release(backend)? => {
            backend.write(file, offset, parts)
        }
        other => other,
    }
}
