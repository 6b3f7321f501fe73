//! The mirror as redb sees it: a plain file.

use std::fmt;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;
use redb::{BackendError, StorageBackend};

use super::tree::{MAX_LEN_BYTES, Node, Page, Pointer};
use super::{Draft, Mirror};
use crate::backend::BLOCK_BYTES;

const PAGE_BYTES: u64 = BLOCK_BYTES as u64;

/// One redb instance's hold on the mirror. Its writes stay a draft until the mirror commits.
pub(in crate::catalog) struct Storage {
    mirror: Arc<Mirror>,
    owner: u64,
}

impl Storage {
    /// Starts over from the committed tree, and shuts any earlier instance out.
    pub(in crate::catalog) fn new(mirror: &Arc<Mirror>) -> Self {
        let committed = mirror.committed.write();
        let mut draft = mirror.draft.lock();
        *draft =
            Draft { owner: draft.owner + 1, len_bytes: committed.len_bytes, ..Draft::default() };
        Self { mirror: Arc::clone(mirror), owner: draft.owner }
    }

    fn draft(&self) -> io::Result<MutexGuard<'_, Draft>> {
        let draft = self.mirror.draft.lock();
        if draft.owner == self.owner {
            Ok(draft)
        } else {
            Err(io::Error::other("the catalog was reopened"))
        }
    }

    fn page(&self, index: u64) -> io::Result<Arc<Page>> {
        let (root, node) = (self.mirror.committed.read(), Node::leaf(index));
        let draft = self.draft()?;
        if let Some(page) = draft.dirty.get(&index) {
            return Ok(Arc::clone(page));
        }
        let placed = draft.placed.get(&index).copied();
        drop(draft);
        let pointer = placed.map_or_else(|| self.mirror.pointer(&root, node), Ok);
        // A repair of a page that is still in the draft could race with its next version.
        pointer
            .and_then(|pointer| self.mirror.page(node, pointer, placed.is_none()))
            .map_err(io::Error::other)
    }

    /// Cuts `len` bytes at `offset` at page boundaries: each piece's page, its range in the page,
    /// and its range in the whole.
    fn pieces(
        &self,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = (u64, Range<usize>, Range<usize>)>> {
        let len_bytes = self.draft()?.len_bytes;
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
        Ok(self.draft()?.len_bytes)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        for (index, in_page, in_out) in self.pieces(offset, out.len())? {
            out[in_out].copy_from_slice(&self.page(index)?[in_page]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        for (index, in_page, in_data) in self.pieces(offset, data.len())? {
            let mut page =
                if in_page.len() == BLOCK_BYTES { [0; BLOCK_BYTES] } else { *self.page(index)? };
            page[in_page].copy_from_slice(&data[in_data]);
            self.draft()?.dirty.insert(index, Arc::new(page));
        }
        Ok(())
    }

    fn set_len(&self, len_bytes: u64) -> Result<(), BackendError> {
        if len_bytes > MAX_LEN_BYTES || !len_bytes.is_multiple_of(PAGE_BYTES) {
            return Err(io::Error::from(io::ErrorKind::InvalidInput).into());
        }
        let root = self.mirror.committed.read();
        let first_cut = len_bytes / PAGE_BYTES;
        let mut cut = Vec::new();
        for index in first_cut..root.len_bytes / PAGE_BYTES {
            if !self.mirror.pointer(&root, Node::leaf(index)).map_err(io::Error::other)?.is_null() {
                cut.push((index, Pointer::default()));
            }
        }
        let mut draft = self.draft()?;
        draft.len_bytes = len_bytes;
        draft.dirty.split_off(&first_cut);
        draft.placed.split_off(&first_cut);
        draft.placed.extend(cut);
        Ok(())
    }

    /// Durability comes with [`Mirror::commit`], for many of redb's commits at once.
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }
}

impl fmt::Debug for Storage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Storage").field("owner", &self.owner).finish_non_exhaustive()
    }
}
