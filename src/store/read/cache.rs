//! The cache of verified data, keyed by address.
//!
//! An entry is the result of one fetch: a few stripes for read-ahead, a block for a random read. An
//! entry starts cold, and becomes hot once more bytes have been read from it than it holds. Cold
//! entries are evicted first, so one pass over a large file does not evict what is read repeatedly.
//! An entry from read-ahead becomes cold only when it is read, or after a timeout.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::verified_blocks::Blocks;
use crate::backend::Host;
use crate::store::base::{Address, Span};

/// How long an entry from read-ahead is protected from eviction.
const READ_AHEAD_TIMEOUT: Duration = Duration::from_secs(60);

/// The field names are part of `twillfs status --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CacheStats {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) bytes: u64,
}

pub(crate) struct Cache {
    host: Arc<dyn Host>,
    limit_bytes: u64,
    /// Guards the entries and their order. It is not held while an entry is loaded.
    state: Mutex<State>,
    load_ended: Condvar,
}

struct State {
    /// No two overlap.
    entries: BTreeMap<Address, Entry>,
    cold: LruCache<Address, u64>,
    hot: LruCache<Address, u64>,
    hot_bytes: u64,
    /// The unread entries from read-ahead, each with its size and the uptime at which it becomes
    /// cold.
    ahead: LruCache<Address, (u64, Duration)>,
    ahead_bytes: u64,
    stats: CacheStats,
}

struct Entry {
    span: Span,
    /// `None` while another thread is loading it.
    data: Option<Arc<Blocks>>,
    served_bytes: u64,
}

pub(super) enum Lookup {
    /// The entry that holds the requested address.
    Hit(Span, Arc<Blocks>),
    /// The caller must load these blocks, and then call [`Cache::finish_loading`].
    Miss(Span),
}

impl Cache {
    pub(super) fn new(host: &Arc<dyn Host>, limit_bytes: u64) -> Self {
        let state = State {
            entries: BTreeMap::new(),
            cold: LruCache::unbounded(),
            hot: LruCache::unbounded(),
            hot_bytes: 0,
            ahead: LruCache::unbounded(),
            ahead_bytes: 0,
            stats: CacheStats::default(),
        };
        Self {
            host: Arc::clone(host),
            limit_bytes,
            state: Mutex::new(state),
            load_ended: Condvar::new(),
        }
    }

    /// How much of the cache unread entries from read-ahead may take.
    pub(super) fn ahead_limit_bytes(&self) -> u64 {
        self.limit_bytes / 4 * 3
    }

    pub(crate) fn stats(&self) -> CacheStats {
        self.state.lock().stats
    }

    /// Looks up the start of `wanted`, and waits if another thread is loading it. A miss claims as much
    /// of the blocks `around` it as no other entry holds.
    pub(super) fn look_up(&self, wanted: Span, around: Span) -> Lookup {
        let mut state = self.state.lock();
        loop {
            let Some(entry) = state.entry_at(wanted.start) else {
                state.stats.misses += 1;
                let before = state.entries.range(..wanted.start).next_back();
                let start = before.map_or(around.start, |(_, it)| it.span.end().max(around.start));
                return Lookup::Miss(state.claim(Span::between(start, around.end())));
            };
            let (span, Some(data)) = (entry.span, entry.data.clone()) else {
                self.load_ended.wait(&mut state);
                continue;
            };
            entry.served_bytes += span.overlap(wanted).len;
            let is_reread = entry.served_bytes > span.len;
            state.stats.hits += 1;
            state.touch(span.start, is_reread);
            return Lookup::Hit(span, data);
        }
    }

    /// The entry that holds `address`. This waits for a load in progress, and does not make the
    /// entry hot.
    pub(super) fn peek(&self, address: Address) -> Option<(Span, Arc<Blocks>)> {
        let mut state = self.state.lock();
        loop {
            let entry = state.entry_at(address)?;
            if let (span, Some(data)) = (entry.span, entry.data.clone()) {
                state.cool(span.start);
                return Some((span, data));
            }
            self.load_ended.wait(&mut state);
        }
    }

    /// Drops the entries that hold any of `span`, except those that are being loaded.
    pub(crate) fn forget(&self, span: Span) {
        let state = &mut *self.state.lock();
        let first = state.entry_at(span.start).map_or(span.start, |entry| entry.span.start);
        let loaded = state.entries.extract_if(first..span.end(), |_, entry| entry.data.is_some());
        for start in loaded.map(|(start, _)| start).collect::<Vec<_>>() {
            state.cool(start);
            let hot_bytes = state.hot.pop(&start).unwrap_or(0);
            state.hot_bytes -= hot_bytes;
            state.stats.bytes -= hot_bytes + state.cold.pop(&start).unwrap_or(0);
        }
    }

    /// Claims for loading all parts of `blocks` that are neither cached nor being loaded.
    pub(super) fn claim_gaps(&self, blocks: Span) -> Vec<Span> {
        let mut state = self.state.lock();
        let (mut gaps, mut next) = (Vec::new(), blocks.start);
        while next < blocks.end() {
            next = state.entry_at(next).map(|entry| entry.span.end()).unwrap_or_else(|| {
                let gap = state.claim(Span::between(next, blocks.end()));
                gaps.push(gap);
                gap.end()
            });
        }
        gaps
    }

    /// Fills a claim with `data`, or releases it. `served_bytes` of it have already been read,
    /// which is zero for read-ahead.
    pub(super) fn finish_loading(&self, claim: Span, data: Option<Arc<Blocks>>, served_bytes: u64) {
        let (now, mut state) = (self.host.uptime(), self.state.lock());
        state.entries.remove(&claim.start);
        if let Some(data) = data {
            let bytes = data.footprint_bytes();
            state.stats.bytes += bytes;
            if served_bytes == 0 {
                state.ahead.put(claim.start, (bytes, now + READ_AHEAD_TIMEOUT));
                state.ahead_bytes += bytes;
            } else {
                state.cold.put(claim.start, bytes);
            }
            let entry = Entry { span: claim, data: Some(data), served_bytes };
            state.entries.insert(claim.start, entry);
        }
        while let Some((&start, &(_, until))) = state.ahead.peek_lru()
            && (until <= now || state.ahead_bytes > self.ahead_limit_bytes())
        {
            state.cool(start);
        }
        let hot_limit_bytes = (self.limit_bytes / 8 * 7).saturating_sub(state.ahead_bytes);
        state.limit_hot(hot_limit_bytes.min(self.limit_bytes / 4 * 3));
        state.evict_down_to(self.limit_bytes);
        drop(state);
        self.load_ended.notify_all();
    }
}

impl State {
    fn entry_at(&mut self, address: Address) -> Option<&mut Entry> {
        let (_, entry) = self.entries.range_mut(..=address).next_back()?;
        entry.span.contains(address).then_some(entry)
    }

    /// Claims `blocks` as far as the next entry.
    fn claim(&mut self, blocks: Span) -> Span {
        let next = self.entries.range(blocks.start..blocks.end()).next();
        let span = Span::between(blocks.start, next.map_or(blocks.end(), |(start, _)| *start));
        self.entries.insert(span.start, Entry { span, data: None, served_bytes: 0 });
        span
    }

    /// Makes an unread entry from read-ahead cold.
    fn cool(&mut self, start: Address) {
        if let Some((bytes, _)) = self.ahead.pop(&start) {
            self.ahead_bytes -= bytes;
            self.cold.put(start, bytes);
        }
    }

    fn touch(&mut self, start: Address, is_reread: bool) {
        self.cool(start);
        self.hot.promote(&start);
        self.cold.promote(&start);
        if is_reread && let Some(bytes) = self.cold.pop(&start) {
            self.hot.put(start, bytes);
            self.hot_bytes += bytes;
        }
    }

    fn limit_hot(&mut self, hot_limit_bytes: u64) {
        while self.hot_bytes > hot_limit_bytes
            && let Some((start, bytes)) = self.hot.pop_lru()
        {
            self.hot_bytes -= bytes;
            self.cold.put(start, bytes);
        }
    }

    fn evict_down_to(&mut self, limit_bytes: u64) {
        while self.stats.bytes > limit_bytes
            && let Some((start, bytes)) = self.cold.pop_lru()
        {
            self.stats.bytes -= bytes;
            self.entries.remove(&start);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::{Buffer, LocalHost};

    /// Reads one block, and says whether it was there.
    fn read(cache: &Cache, block: u64) -> bool {
        let wanted = Span::of_blocks(Address(block * 4096), 1);
        let Lookup::Miss(claim) = cache.look_up(wanted, wanted) else {
            return true;
        };
        let blocks = Blocks::new(vec![Buffer::zeroed(1)], vec![(0, 0)]);
        cache.finish_loading(claim, Some(Arc::new(blocks)), wanted.len);
        false
    }

    #[test]
    fn a_scan_stays_in_bounds_and_leaves_hot_entries_alone() {
        let cache = Cache::new(&(Arc::new(LocalHost) as _), 1 << 20);
        assert!((0..50).all(|block| !read(&cache, block) && read(&cache, block)));
        assert!((1000..9000).all(|block| !read(&cache, block)));
        assert!(cache.stats().bytes <= 1 << 20);
        assert!((0..50).all(|block| read(&cache, block)));
    }

    #[test]
    fn what_is_forgotten_is_loaded_again_and_takes_no_space() {
        let cache = Cache::new(&(Arc::new(LocalHost) as _), 1 << 20);
        assert!(!read(&cache, 0));
        let one_bytes = cache.stats().bytes;
        assert!(!read(&cache, 1) && read(&cache, 1) && !read(&cache, 2));
        cache.forget(Span { start: Address(2 * 4096 - 1), len: 2 });
        assert_eq!(cache.stats().bytes, one_bytes);
        assert!(read(&cache, 0) && !read(&cache, 1) && !read(&cache, 2));
    }
}
