//! Reading a page together with the pages around it, on disks where the seek takes most of the time.
//!
//! The cached pages may be stale or wrong. A page is used only if it matches the pointer that the reader
//! has, and is otherwise read from the disk as usual.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use super::cipher::PageCipher;
use super::tree::{Node, Page, Pointer, RUN_PAGES, ZEROS};
use crate::backend::{BLOCK_BYTES, Backend, Buffer, Limits};
use crate::pool::{Link, Request};

const RUN_BYTES: u64 = RUN_PAGES * BLOCK_BYTES as u64;
const KEPT_RUNS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A read of one page that takes this long has had to wait for a head to move.
const SEEK: Duration = Duration::from_millis(3);

pub(super) struct ReadAhead {
    cipher: PageCipher,
    state: Mutex<State>,
}

struct State {
    /// By their offset in the file.
    runs: LruCache<u64, Buffer>,
    runs_due: usize,
}

impl ReadAhead {
    pub(super) fn new(cipher: PageCipher) -> Self {
        Self { cipher, state: Mutex::new(State { runs: LruCache::new(KEPT_RUNS), runs_due: 0 }) }
    }

    /// Notes how long the read of one page took.
    pub(super) fn note(&self, took: Duration, limits: &Limits) {
        if took >= SEEK {
            self.state.lock().runs_due = limits.catalog_read_ahead_runs;
        }
    }

    pub(super) fn find(&self, node: Node, pointer: Pointer) -> Option<Arc<Page>> {
        let (offset, runs) = (node.offset(pointer.side()), &mut self.state.lock().runs);
        let run = runs.get(&(offset - offset % RUN_BYTES))?;
        let page: &Page = run[(offset % RUN_BYTES) as usize..].first_chunk()?;
        self.cipher.accepts(node, pointer, page).then(|| Arc::new(*page))
    }

    /// Reads the run that a page lies in, if that is worth it, and returns the page.
    pub(super) fn read(
        self: &Arc<Self>,
        link: &Link,
        node: Node,
        pointer: Pointer,
    ) -> Option<Request<Vec<Option<Arc<Page>>>>> {
        let mut state = self.state.lock();
        state.runs_due = state.runs_due.checked_sub(1)?;
        drop(state);
        let (this, offset) = (Arc::clone(self), node.offset(pointer.side()));
        let read = move |backend: &dyn Backend| {
            let (file, mut run, mut page) =
                (node.kind.file(), Buffer::zeroed(RUN_PAGES as usize), ZEROS);
            match backend.read(&file, offset - offset % RUN_BYTES, &mut run) {
                Ok(_) => {
                    page.copy_from_slice(&run[(offset % RUN_BYTES) as usize..][..BLOCK_BYTES]);
                    this.state.lock().runs.put(offset - offset % RUN_BYTES, run);
                }
                // The bad sector may be a neighbour's.
                Err(_) => _ = backend.read(&file, offset, &mut page)?,
            }
            Ok(vec![this.cipher.accepts(node, pointer, &page).then(|| Arc::new(page))])
        };
        Some(link.read(read))
    }
}
