//! Writing the same pages to several members.

use std::io::IoSlice;
use std::sync::Arc;

use super::tree::{Node, Page, Pointer, TreeKind};
use crate::backend::BLOCK_BYTES;
use crate::pool::{Fault, Link, settle_unless_full, write_using_reserve};

const PAGES_PER_REQUEST: usize = 1024;

/// What pages may do about a lack of space.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// Nothing depends on them, so they leave the reserve files alone.
    Optional,
    Required,
    /// They have not fitted otherwise, so they allocate no space for their next version.
    LastResort,
}

/// A member that fails is taken offline, and the others go on. A member that is full even after drawing
/// on its reserve file fails the call.
pub(crate) struct PageWriter<'a> {
    links: &'a [Link],
    urgency: Urgency,
    /// The tree that the pages are of, once there has been one. A writer serves only one tree.
    kind: Option<TreeKind>,
    queued: Vec<(u64, Arc<Page>)>,
}

impl<'a> PageWriter<'a> {
    pub(crate) fn new(links: &'a [Link]) -> Self {
        Self::with_urgency(links, Urgency::Required)
    }

    pub(crate) fn with_urgency(links: &'a [Link], urgency: Urgency) -> Self {
        Self { links, urgency, kind: None, queued: Vec::new() }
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
        self.kind = Some(node.kind);
        let takes_both = is_new && self.urgency != Urgency::LastResort;
        self.queued
            .extend(takes_both.then(|| (node.offset(pointer.side() ^ 1), Arc::clone(&page))));
        self.queued.push((node.offset(pointer.side()), page));
        if self.queued.len() < PAGES_PER_REQUEST { Ok(()) } else { self.flush() }
    }

    pub(super) fn flush(&mut self) -> Result<(), Fault> {
        let Some(kind) = self.kind else { return Ok(()) };
        let mut pages = std::mem::take(&mut self.queued);
        pages.sort_by_key(|(offset, _)| *offset);
        let (pages, may_use_reserve) = (Arc::new(pages), self.urgency != Urgency::Optional);
        settle_unless_full(self.links.iter().filter(|_| !pages.is_empty()).map(|link| {
            let pages = Arc::clone(&pages);
            link.write_catalog(move |backend| {
                let file = kind.file();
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
        let Some(kind) = self.kind else { return Ok(()) };
        let sync = |link: &Link| link.sync_catalog_pages(kind.file());
        settle_unless_full(self.links.iter().map(sync))
    }
}
