//! Reading and writing the members' copies of pages.

use std::io::IoSlice;
use std::sync::Arc;

use super::tree::{Node, Page, Pointer};
use crate::backend::{BLOCK_BYTES, FileName};
use crate::pool::{Fault, Link, Pool, Request, settle, write_using_reserve};

const PAGES_PER_REQUEST: usize = 1024;

pub(in crate::catalog) fn file() -> FileName {
    FileName::cached("catalog/pages")
}

/// Reads one member's copies. Those that do not match their pointers come back as `None`.
pub(super) fn read_from(
    link: &Link,
    wanted: Vec<(Node, Pointer)>,
) -> Request<Vec<Option<Arc<Page>>>> {
    link.read(move |backend| {
        let file = file();
        let read_one = |(node, pointer): (Node, Pointer)| {
            let mut page = [0; BLOCK_BYTES];
            let len = backend.read(&file, node.offset(pointer.side()), &mut page)?;
            Ok((len == BLOCK_BYTES && pointer.matches(&page)).then(|| Arc::new(page)))
        };
        wanted.into_iter().map(read_one).collect()
    })
}

/// Reads a page from the first member that has it right. With `repair`, those before it that
/// should have had it are given it.
///
/// [`Fault::Damaged`] means that every member answered, and none had it.
pub(super) fn read(
    pool: &Pool,
    node: Node,
    pointer: Pointer,
    repair: bool,
) -> Result<Arc<Page>, Fault> {
    let mut unasked = pool.readable().into_iter();
    let (mut slow, mut wrong) = (Vec::new(), Vec::new());
    let mut failure = Fault::damaged("a page of the catalog");
    loop {
        let (link, request) = match unasked.next() {
            Some(link) => (link.clone(), read_from(&link, vec![(node, pointer)])),
            None => slow.pop().ok_or_else(|| failure.clone())?,
        };
        if unasked.len() > 0 && !request.is_prompt() {
            slow.push((link, request));
            continue;
        }
        match request.wait().map(|mut pages| pages.pop().flatten()) {
            Ok(Some(page)) => {
                if repair && !wrong.is_empty() {
                    let mut writer = Writer::new(&wrong, 0);
                    writer.put(node, pointer, Arc::clone(&page));
                    writer.sync();
                }
                return Ok(page);
            }
            Ok(None) if link.member().is_online() => link.member().count_checksum_errors(1),
            Ok(None) => {}
            Err(fault) => failure = fault,
        }
        if link.member().is_online() {
            wrong.push(link);
        }
    }
}

/// Writes the same pages to several members. One that fails is set aside, and the rest go on.
pub(super) struct Writer<'a> {
    links: &'a [Link],
    birth: u64,
    queued: Vec<(u64, Arc<Page>)>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(links: &'a [Link], birth: u64) -> Self {
        Self { links, birth, queued: Vec::new() }
    }

    /// Writes a new version of `node` beside the committed one, and returns the pointer to it.
    pub(super) fn replace(&mut self, node: Node, committed: Pointer, page: Arc<Page>) -> Pointer {
        let pointer = committed.succeeded_by(&page, self.birth);
        if committed.is_null() {
            // Taking both places now means that changing it later needs no free space.
            self.queued.push((node.offset(committed.side()), Arc::clone(&page)));
        }
        self.put(node, pointer, page);
        pointer
    }

    pub(super) fn put(&mut self, node: Node, pointer: Pointer, page: Arc<Page>) {
        self.queued.push((node.offset(pointer.side()), page));
        if self.queued.len() >= PAGES_PER_REQUEST {
            self.flush();
        }
    }

    pub(super) fn flush(&mut self) {
        let mut pages = std::mem::take(&mut self.queued);
        pages.sort_by_key(|(offset, _)| *offset);
        let pages = Arc::new(pages);
        settle(self.links.iter().filter(|_| !pages.is_empty()).map(|link| {
            let pages = Arc::clone(&pages);
            link.write_metadata(move |backend| {
                let file = file();
                pages
                    .chunk_by(|first, second| first.0 + BLOCK_BYTES as u64 == second.0)
                    .try_for_each(|run| {
                        let parts: Vec<_> =
                            run.iter().map(|(_, page)| IoSlice::new(&page[..])).collect();
                        write_using_reserve(backend, &file, run[0].0, &parts)
                    })
            })
        }));
    }

    pub(super) fn sync(&mut self) {
        self.flush();
        settle(self.links.iter().map(|link| link.write_metadata(|backend| backend.sync(&file()))));
    }
}
