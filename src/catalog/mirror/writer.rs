//! Writing the same pages to several members.

use std::io::IoSlice;
use std::sync::Arc;

use super::tree::{Node, Page, Pointer, file};
use crate::backend::BLOCK_BYTES;
use crate::pool::{Fault, Link, settle_unless_full, write_using_reserve};

const PAGES_PER_REQUEST: usize = 1024;

/// A member that fails is taken offline, and the others go on. A member that is full even after drawing
/// on its reserve file fails the call.
pub(crate) struct PageWriter<'a> {
    links: &'a [Link],
    may_use_reserve: bool,
    queued: Vec<(u64, Arc<Page>)>,
}

impl<'a> PageWriter<'a> {
    pub(crate) fn new(links: &'a [Link]) -> Self {
        Self { links, may_use_reserve: true, queued: Vec::new() }
    }

    /// For pages that nothing depends on, which must not take the space of those that something does.
    pub(crate) fn without_reserve(self) -> Self {
        Self { may_use_reserve: false, ..self }
    }

    /// A page that `is_new` to the members takes both of its places now, so that changing it later needs
    /// no free space.
    pub(super) fn put(
        &mut self,
        node: Node,
        pointer: Pointer,
        page: Arc<Page>,
        is_new: bool,
    ) -> Result<(), Fault> {
        self.queued.extend(is_new.then(|| (node.offset(pointer.side() ^ 1), Arc::clone(&page))));
        self.queued.push((node.offset(pointer.side()), page));
        if self.queued.len() < PAGES_PER_REQUEST { Ok(()) } else { self.flush() }
    }

    pub(super) fn flush(&mut self) -> Result<(), Fault> {
        let mut pages = std::mem::take(&mut self.queued);
        pages.sort_by_key(|(offset, _)| *offset);
        let (pages, may_use_reserve) = (Arc::new(pages), self.may_use_reserve);
        settle_unless_full(self.links.iter().filter(|_| !pages.is_empty()).map(|link| {
            let pages = Arc::clone(&pages);
            link.write_catalog(move |backend| {
                let file = file();
                let mut runs = pages.chunk_by(|first, next| first.0 + BLOCK_BYTES as u64 == next.0);
                runs.try_for_each(|run| {
                    let parts: Vec<_> =
                        run.iter().map(|(_, page)| IoSlice::new(&page[..])).collect();
                    match may_use_reserve {
                        true => write_using_reserve(backend, &file, run[0].0, &parts),
                        false => backend.write(&file, run[0].0, &parts),
                    }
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
