//! The dirty data: bytes that have been written and are not yet durable. Writers and readers share
//! it.
//!
//! There is one lock, and no I/O is done under it. Whoever appends bytes, allocates addresses for
//! delayed writes or sets a commit boundary also holds the catalog's gate.

use std::sync::OnceLock;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::chunk_queue::{ChunkQueue, DataSource};
use super::delayed::{DelayedWrites, FilePosition, Fragment};
use crate::backend::Limits;
use crate::catalog::Transaction;
use crate::store::base::{Address, Span, push_joined};
use crate::store::space::LiveChanges;

/// Points the extents at these file positions, which are in order, to the addresses that their
/// bytes have been given. Each span is one whole extent, so no row is added.
pub(crate) type Repoint = fn(&mut Transaction<'_>, &[(FilePosition, Span)]);

/// What has been accepted, and does not show yet on the backends or in the totals.
pub(crate) struct Backlog {
    pub(super) unwritten: Span,
    /// Where the next byte goes.
    pub(crate) end: Address,
    /// The live bytes of the whole pool, less those that the totals count.
    pub(super) uncounted_live_bytes: i64,
}

pub(crate) struct DirtyData {
    /// The memory limit for chunks and delayed writes together. Delayed writes may take half of it.
    limit_bytes: u64,
    limits: Limits,
    /// Set by the first delayed write.
    repoint: OnceLock<Repoint>,
    /// Guards the bytes, and the changes in liveness that go with them.
    state: Mutex<State>,
}

struct State {
    queue: ChunkQueue,
    delayed: DelayedWrites,
    delayed_bytes: u64,
    /// The changes of the transactions since the last commit boundary.
    changes: LiveChanges,
    /// The live bytes of the whole pool, less those that the catalog's totals count.
    uncounted_live_bytes: i64,
}

/// For transactions and readers.
impl DirtyData {
    pub(super) fn new(
        queue: ChunkQueue,
        uncounted_live_bytes: i64,
        limit_bytes: u64,
        limits: Limits,
    ) -> Self {
        let (delayed, delayed_bytes, changes) = Default::default();
        let state = State { queue, delayed, delayed_bytes, changes, uncounted_live_bytes };
        Self { limit_bytes, limits, repoint: OnceLock::new(), state: Mutex::new(state) }
    }

    /// Locks the dirty data for one operation on its chunks. Do no I/O while the guard lives.
    pub(crate) fn chunks(&self) -> MappedMutexGuard<'_, ChunkQueue> {
        MutexGuard::map(self.state.lock(), |state| &mut state.queue)
    }

    /// A provisional address for `len` bytes that follow the bytes that end at `before`. `None` if
    /// delaying them would gain nothing: they continue the last appended bytes, or begin a file
    /// while no write is delayed.
    pub(super) fn provisional_address(
        &self,
        position: FilePosition,
        before: Option<Address>,
        len: u64,
        repoint: Repoint,
    ) -> Option<Address> {
        self.repoint.get_or_init(|| repoint);
        let State { queue, delayed, .. } = &mut *self.state.lock();
        let is_in_order = before.is_some_and(|end| queue.ends_near(end))
            || (position.offset == 0 && delayed.is_empty());
        (!is_in_order).then(|| delayed.provisional_address(before, len))
    }

    /// Records the changes of a transaction that is being applied, and its delayed write.
    pub(super) fn record(&self, mut changes: LiveChanges, fragment: Option<Fragment>) {
        let state = &mut *self.state.lock();
        let delayed_before = state.delayed_bytes;
        for span in changes.released.extract_if(.., |span| span.start.is_provisional()) {
            state.delayed_bytes -= state.delayed.release(span);
        }
        if let Some(fragment) = fragment {
            state.delayed_bytes += fragment.span().len;
            state.delayed.insert(fragment);
        }
        state.uncounted_live_bytes +=
            changes.growth() + state.delayed_bytes as i64 - delayed_before as i64;
        state.changes.absorb(changes);
    }

    /// Whether delayed writes should be allocated before any more bytes are written.
    pub(crate) fn is_allocation_due(&self, unwritten_limit_bytes: u64) -> bool {
        let limit_bytes = self.delayed_limit_bytes(unwritten_limit_bytes);
        self.state.lock().delayed.is_due(limit_bytes, self.limits.delayed_runs)
    }

    /// Allocates addresses for delayed writes until no more are due. `rows` must then be applied.
    pub(crate) fn allocate_due(&self, rows: &mut Transaction<'_>, unwritten_limit_bytes: u64) {
        let step_bytes = self.delayed_limit_bytes(unwritten_limit_bytes) / 16;
        while self.is_allocation_due(unwritten_limit_bytes) {
            let fragments = self.state.lock().delayed.take_next(step_bytes);
            self.allocate(rows, fragments);
        }
    }

    /// How many calls of [`Self::allocate_step`] would leave only a step's worth of the delayed writes.
    pub(super) fn steps_to_allocate(&self) -> u64 {
        self.state.lock().delayed_bytes / self.limits.allocation_step_bytes
    }

    /// Allocates addresses for the first few delayed writes. `rows` must then be applied.
    pub(super) fn allocate_step(&self, rows: &mut Transaction<'_>) {
        let fragments = self.state.lock().delayed.take_first(self.limits.allocation_step_bytes);
        self.allocate(rows, fragments);
    }

    /// Allocates addresses for all delayed writes. `rows` must then be applied.
    pub(super) fn allocate_all(&self, rows: &mut Transaction<'_>) {
        let fragments = self.state.lock().delayed.take_all();
        self.allocate(rows, fragments);
    }

    fn allocate(&self, rows: &mut Transaction<'_>, fragments: Vec<Fragment>) {
        let (mut extents, mut fragments) = (Vec::new(), fragments.into_iter().peekable());
        while let Some(&Fragment { mut address, position, .. }) = fragments.peek() {
            // Locked for a whole run, or another thread could close the chunk and split the run
            // with padding.
            let state = &mut *self.state.lock();
            let start = state.queue.end();
            while let Some(fragment) = fragments.next_if(|fragment| fragment.address == address) {
                state.delayed_bytes -= state.queue.append(fragment.bytes()).len;
                address = fragment.span().end();
                state.delayed.discard(fragment);
            }
            let span = Span::between(start, state.queue.end());
            push_joined(&mut state.changes.added, span);
            extents.push((position, span));
        }
        self.repoint.get().inspect(|repoint| repoint(rows, &extents));
    }

    /// The leading part of `span` that has one source, and that source if the bytes are dirty.
    pub(crate) fn find(&self, span: Span) -> (Span, Option<DataSource>) {
        let State { queue, delayed, .. } = &*self.state.lock();
        match span.start.is_provisional().then(|| delayed.copy(span)).flatten() {
            Some(bytes) => {
                (Span { len: bytes.len() as u64, ..span }, Some(DataSource::Copied(bytes)))
            }
            None => queue.find(span),
        }
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let State { queue, delayed_bytes, uncounted_live_bytes, .. } = &*self.state.lock();
        let end = queue.end() + *delayed_bytes;
        let unwritten_start = Address(queue.written_to.0.saturating_sub(queue.buffered_bytes));
        let unwritten = Span::between(unwritten_start, end);
        Backlog { unwritten, end, uncounted_live_bytes: *uncounted_live_bytes }
    }

    /// The memory that whole chunks and delayed writes take.
    pub(crate) fn weight_bytes(&self) -> u64 {
        let State { queue, delayed, .. } = &*self.state.lock();
        queue.weight_bytes() + delayed.weight_bytes()
    }

    /// Whether enough spans have changed that they should be committed before any more change.
    pub(crate) fn has_too_many_changes(&self) -> bool {
        self.state.lock().changes.span_count() > self.limits.uncommitted_spans
    }

    /// Whether the chunks take too much memory, or too many of their bytes are unwritten.
    pub(super) fn is_over_limit(&self, unwritten_limit_bytes: u64) -> bool {
        let State { queue, delayed, .. } = &*self.state.lock();
        let unwritten_bytes: u64 = queue.unwritten().map(|chunk| chunk.span().len).sum();
        queue.weight_bytes() > self.chunk_limit_bytes(delayed)
            || unwritten_bytes + queue.buffered_bytes > unwritten_limit_bytes
    }

    /// Whether a sync would free most of the memory that chunks may take.
    pub(super) fn is_sync_due(&self) -> bool {
        let State { queue, delayed, .. } = &*self.state.lock();
        queue.written_weight_bytes() >= self.chunk_limit_bytes(delayed) / 8 * 5
    }

    fn delayed_limit_bytes(&self, unwritten_limit_bytes: u64) -> u64 {
        self.limit_bytes.min(unwritten_limit_bytes) / 2
    }

    fn chunk_limit_bytes(&self, delayed: &DelayedWrites) -> u64 {
        self.limit_bytes - delayed.weight_bytes().min(self.limit_bytes / 2)
    }
}

/// For commits.
impl DirtyData {
    /// Sets a commit boundary: closes the chunk, and takes the changes since the last boundary.
    pub(super) fn take_changes(&self) -> (Address, LiveChanges) {
        let mut state = self.state.lock();
        (state.queue.close_chunk(), std::mem::take(&mut state.changes))
    }

    /// Sets a commit boundary without closing the chunk: takes the changes since the last boundary,
    /// and a copy of the bytes from `start` on. This happens only if the chunk holds all bytes from
    /// `base` on, and `is_small` accepts their end and the changes.
    pub(super) fn take_changes_within_chunk(
        &self,
        base: Address,
        start: Address,
        is_small: impl FnOnce(Address, &LiveChanges) -> bool,
    ) -> Option<(Vec<u8>, LiveChanges)> {
        let State { queue, changes, .. } = &mut *self.state.lock();
        queue.filling_bytes(Span::between(base, queue.end()))?;
        let bytes = queue.filling_bytes(Span::between(start, queue.end()))?;
        is_small(queue.end(), changes).then(|| (bytes.to_vec(), std::mem::take(changes)))
    }

    /// Notes that the catalog's totals now include `changes`.
    pub(super) fn mark_counted(&self, changes: &LiveChanges) {
        let growth = changes.growth();
        self.state.lock().uncounted_live_bytes -= growth;
    }
}
