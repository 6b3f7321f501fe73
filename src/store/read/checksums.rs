//! Looks up the checksums of data blocks.
//!
//! Until a segment is sealed, its checksums are rows in the catalog. From then on they are a table
//! at the end of some of its columns, and the catalog holds only a hash of each page. Only pages
//! that match their hashes are cached.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Condvar, Mutex};

use super::column_read::ColumnState;
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::pool::Fault;
use crate::store::base::{Address, CHECKSUMS_PER_PAGE, Segment, checksum_table, column};
use crate::store::space::Context;

const LEAST_CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// How many pages a sequential reader gets in one read. Each separate read would cost two seeks.
const PAGES_AT_ONCE: usize = 64;

type Page = Arc<[u64]>;

pub(crate) struct Checksums {
    context: Arc<Context>,
    /// Guards the cached pages of tables, by their segment's start and their number. It is not held
    /// while a page is read.
    pages: Mutex<LruCache<(Address, usize), Page>>,
    /// Guards the groups of pages that are being read, each by its first page.
    loading: Mutex<HashSet<(Address, usize)>>,
    load_ended: Condvar,
}

impl Checksums {
    pub(super) fn new(context: Arc<Context>, cache_bytes: u64) -> Self {
        let capacity = LEAST_CACHED_PAGES.saturating_add(cache_bytes as usize / BLOCK_BYTES);
        let pages = Mutex::new(LruCache::sparse(capacity));
        Self { context, pages, loading: Mutex::default(), load_ended: Condvar::new() }
    }

    /// The checksums of these data blocks, or `None` if no copy of them can be read.
    pub(crate) fn of(
        &self,
        segment: &Segment,
        blocks: Range<usize>,
    ) -> Result<Option<Vec<u64>>, Fault> {
        if !segment.is_sealed() {
            let Context { index, pending_frees, .. } = &*self.context;
            let just_freed =
                || Some(pending_frees.sums_of(segment.start)?.get(blocks.clone())?.to_vec());
            return Ok(index.sums(segment, blocks.clone())?.or_else(just_freed));
        }
        let mut checksums = Vec::with_capacity(blocks.len());
        for number in blocks.start / CHECKSUMS_PER_PAGE..blocks.end.div_ceil(CHECKSUMS_PER_PAGE) {
            let Some(page) = self.page(segment, number) else {
                return Ok(None);
            };
            let first = number * CHECKSUMS_PER_PAGE;
            checksums.extend(
                &page[blocks.start.saturating_sub(first)
                    ..CHECKSUMS_PER_PAGE.min(blocks.end - first)],
            );
        }
        Ok(Some(checksums))
    }

    /// Caches the checksums of many blocks around `block` with one read. [`Self::of`] retries any
    /// page that this fails to get.
    pub(super) fn load_around(&self, segment: &Segment, block: usize, states: &[ColumnState]) {
        let is_cached = || self.pages.lock().contains(&(segment.start, block / CHECKSUMS_PER_PAGE));
        if !segment.is_sealed() || is_cached() {
            return;
        }
        let count = PAGES_AT_ONCE.min(self.pages.lock().cap().get() / 4);
        let group = (segment.start, block / CHECKSUMS_PER_PAGE / count * count);
        let mut loading = self.loading.lock();
        if !loading.insert(group) {
            return self.load_ended.wait_while(&mut loading, |loading| loading.contains(&group));
        }
        drop(loading);
        self.load_pages(segment, group.1..segment.table_pages().min(group.1 + count), states);
        self.loading.lock().remove(&group);
        self.load_ended.notify_all();
    }

    /// Reads from the last healthy column with a table, since in most codes that column holds no
    /// data for the reader.
    fn load_pages(
        &self,
        segment: &Segment,
        numbers: Range<usize>,
        states: &[ColumnState],
    ) -> Option<()> {
        let is_healthy = |column: &usize| states[*column] == ColumnState::Healthy;
        let column = segment.table_columns().into_iter().rfind(is_healthy)?;
        let link = column::link(&self.context.pool, segment, column)?;
        let request = link.read(checksum_table::read(segment, column, numbers.clone()));
        let pages = request.is_fast().then(|| request.wait().ok())??;
        let hashes = checksum_table::page_hashes(&pages);
        for ((number, page), hash) in numbers.zip(pages.chunks(BLOCK_BYTES)).zip(hashes) {
            if hash == segment.record.table[number] {
                self.remember(segment, number, page);
            }
        }
        Some(())
    }

    /// A sealed segment's whole table. A page with no valid copy is zeros, which fail its hash.
    pub(crate) fn whole_table(&self, segment: &Segment) -> Buffer {
        let page =
            |number| self.page(segment, number).unwrap_or_else(|| [0; CHECKSUMS_PER_PAGE].into());
        let checksums: Vec<_> =
            (0..segment.table_pages()).flat_map(|number| page(number).to_vec()).collect();
        checksum_table::encode(&checksums)
    }

    fn page(&self, segment: &Segment, number: usize) -> Option<Page> {
        if let Some(page) = self.pages.lock().get(&(segment.start, number)) {
            return Some(Arc::clone(page));
        }
        Some(self.remember(segment, number, &self.read_page(segment, number)?))
    }

    fn remember(&self, segment: &Segment, number: usize, bytes: &[u8]) -> Page {
        let page: Page =
            bytes.as_chunks().0.iter().map(|checksum| u64::from_le_bytes(*checksum)).collect();
        self.pages.lock().put((segment.start, number), Arc::clone(&page));
        page
    }

    /// Tries one copy after another, and waits for slow backends last.
    fn read_page(&self, segment: &Segment, number: usize) -> Option<Buffer> {
        let copy = |column| Some((column, column::link(&self.context.pool, segment, column)?));
        let mut copies: Vec<_> = segment.table_columns().into_iter().filter_map(copy).collect();
        copies.sort_by_cached_key(|(_, link)| link.member().is_late());
        let (mut slow, mut unasked) = (Vec::new(), copies.iter());
        loop {
            let (link, request) = match unasked.next() {
                Some((column, link)) => {
                    (link, link.read(checksum_table::read(segment, *column, number..number + 1)))
                }
                None => slow.pop()?,
            };
            if unasked.len() > 0 && !request.is_fast() {
                slow.push((link, request));
                continue;
            }
            match request.wait() {
                Ok(page)
                    if checksum_table::page_hashes(&page)[0] == segment.record.table[number] =>
                {
                    return Some(page);
                }
                Ok(_) => link.member().count_checksum_errors(1),
                Err(_) if !link.member().is_readable() => continue,
                Err(_) => {}
            }
            self.context.suspects.add(segment);
        }
    }
}
