//! Writing the same pages to several members.

use std::io::IoSlice;
use std::sync::Arc;

use super::tree::{Node, Page, Pointer, file};
use crate::backend::BLOCK_BYTES;
use crate::pool::{Fault, Link, Reserve, settle_unless_full, write_using_reserve};

const PAGES_PER_REQUEST: usize = 1024;

/// A member that fails is set aside, and the rest go on. One that is full fails the call.
pub(in crate::catalog) struct PageWriter<'a> {
    links: &'a [Link],
    reserves: &'static [Reserve],
    queued: Vec<(u64, Arc<Page>)>,
}

impl<'a> PageWriter<'a> {
    pub(in crate::catalog) fn new(links: &'a [Link]) -> Self {
        Self { links, reserves: &[], queued: Vec::new() }
    }

    pub(in crate::catalog) fn using_reserve(self, may_use_reserve: bool) -> Self {
        Self { reserves: if may_use_reserve { Reserve::FOR_PAGES } else { &[] }, ..self }
    }

    /// Writes a page that the members have never had. It takes both of its places now, so that
    /// changing it later needs no free space.
    pub(super) fn put_new(
        &mut self,
        node: Node,
        pointer: Pointer,
        page: Arc<Page>,
    ) -> Result<(), Fault> {
        self.queued.push((node.offset(pointer.side() ^ 1), Arc::clone(&page)));
        self.put(node, pointer, page)
    }

    pub(super) fn put(
        &mut self,
        node: Node,
        pointer: Pointer,
        page: Arc<Page>,
    ) -> Result<(), Fault> {
        self.queued.push((node.offset(pointer.side()), page));
        if self.queued.len() < PAGES_PER_REQUEST { Ok(()) } else { self.flush() }
    }

    pub(super) fn flush(&mut self) -> Result<(), Fault> {
        let mut pages = std::mem::take(&mut self.queued);
        pages.sort_by_key(|(offset, _)| *offset);
        let (pages, reserves) = (Arc::new(pages), self.reserves);
        settle_unless_full(self.links.iter().filter(|_| !pages.is_empty()).map(|link| {
            let pages = Arc::clone(&pages);
            link.write_catalog(move |backend| {
                let file = file();
                let mut runs = pages.chunk_by(|first, next| first.0 + BLOCK_BYTES as u64 == next.0);
                runs.try_for_each(|run| {
                    let parts: Vec<_> =
                        run.iter().map(|(_, page)| IoSlice::new(&page[..])).collect();
                    write_using_reserve(backend, reserves, &file, run[0].0, &parts)
                })
            })
        }))
    }

    pub(super) fn sync(&mut self) -> Result<(), Fault> {
        self.flush()?;
        let sync = |link: &Link| link.sync_catalog_pages(file());
        settle_unless_full(self.links.iter().map(sync))
    }
}
