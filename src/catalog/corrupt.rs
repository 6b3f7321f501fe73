//! Lets a test put wrong pages into the database, as a bug would: their checksums in the mirror are valid.

use std::sync::Arc;

use redb::StorageBackend;

use super::Catalog;
use super::mirror::{Draft, PageWriter, Storage};
use crate::backend::BLOCK_BYTES;
use crate::pool::Fault;

impl Catalog {
    /// Makes a checkpoint, and returns all pages of the database.
    pub(crate) fn stored_pages(&self) -> Vec<Vec<u8>> {
        self.start_commit().checkpoint().unwrap();
        let draft = Draft::beside(&self.mirror);
        let count = draft.len_bytes().unwrap() / BLOCK_BYTES as u64;
        (0..count).map(|index| draft.page(index).unwrap().to_vec()).collect()
    }

    /// Durably replaces a page. redb is not told, and may have the right one in its cache.
    pub(crate) fn overwrite_page(&self, index: usize, page: &[u8]) {
        let mut commit = self.start_commit();
        commit.checkpoint().unwrap();
        let (draft, links) =
            (Draft::beside(&self.mirror), self.pool.labels().settled().unwrap().replica_links());
        Storage(Arc::clone(&draft)).write((index * BLOCK_BYTES) as u64, page).unwrap();
        draft.commit(&mut PageWriter::new(&links), || Ok::<_, Fault>(())).unwrap();
        commit.checkpoint().unwrap();
    }
}
