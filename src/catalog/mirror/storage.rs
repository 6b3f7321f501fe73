//! A draft as redb sees it: a plain file.

use std::fmt;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use redb::{BackendError, StorageBackend};

use super::draft::Draft;
use super::tree::ZEROS;
use crate::backend::BLOCK_BYTES;

const PAGE_BYTES: u64 = BLOCK_BYTES as u64;

/// The storage of one instance of redb.
pub(crate) struct Storage(pub Arc<Draft>);

impl Storage {
    /// Cuts `len` bytes at `offset` at page boundaries: each piece's page, its range in the page,
    /// and its range in the whole.
    fn pieces(
        &self,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = (u64, Range<usize>, Range<usize>)>> {
        let len_bytes = self.0.len_bytes().map_err(io::Error::other)?;
        let end = offset
            .checked_add(len as u64)
            .filter(|end| *end <= len_bytes)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok((offset / PAGE_BYTES..end.div_ceil(PAGE_BYTES)).map(move |index| {
            let page_start = index * PAGE_BYTES;
            let (from, to) = (offset.max(page_start), end.min(page_start + PAGE_BYTES));
            let relative_to = |base: u64| (from - base) as usize..(to - base) as usize;
            (index, relative_to(page_start), relative_to(offset))
        }))
    }
}

impl StorageBackend for Storage {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.len_bytes().map_err(io::Error::other)?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        for (index, in_page, in_out) in self.pieces(offset, out.len())? {
            out[in_out].copy_from_slice(&self.0.page(index).map_err(io::Error::other)?[in_page]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        for (index, in_page, in_data) in self.pieces(offset, data.len())? {
            let mut page = if in_page.len() == BLOCK_BYTES {
                ZEROS
            } else {
                *self.0.page(index).map_err(io::Error::other)?
            };
            page[in_page].copy_from_slice(&data[in_data]);
            self.0.set_page(index, page).map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn set_len(&self, len_bytes: u64) -> Result<(), BackendError> {
        if len_bytes > self.0.kind.max_len_bytes() || !len_bytes.is_multiple_of(PAGE_BYTES) {
            return Err(io::Error::from(io::ErrorKind::InvalidInput).into());
        }
        Ok(self.0.set_len(len_bytes).map_err(io::Error::other)?)
    }

    /// Durability comes with [`Draft::commit`], for many of redb's commits at once.
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }
}

impl fmt::Debug for Storage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Storage").finish_non_exhaustive()
    }
}
