//! Bytes that have been written and are not yet durable, as writers and readers share them.
//!
//! There is one lock, and no I/O is done under it. Whoever adds or lays down bytes, or cuts, holds
//! the catalog's gate.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::chunk::{Chunk, Geometry};
use super::chunk_queue::{ChunkQueue, Location};
use super::delayed::{DelayedWrites, Piece, Position};
use crate::backend::Limits;
use crate::catalog::Transaction;
use crate::store::base::{Address, Span, push_joined};
use crate::store::space::{Backlog, LiveChanges};

/// Points the extents at these positions, which are in order, to where their bytes now are. Each
/// is one whole extent, so it adds no row.
pub(crate) type Repoint = fn(&mut Transaction<'_>, &[(Position, Span)]);

pub(crate) struct DirtyData {
    /// For the chunks and the held bytes together. Those may take half of it.
    limit_bytes: u64,
    limits: Limits,
    /// Given with the first bytes that are held.
    repoint: OnceLock<Repoint>,
    /// Guards the bytes, and what has become live or dead along with them.
    state: Mutex<State>,
}

struct State {
    queue: ChunkQueue,
    held: DelayedWrites,
    held_bytes: u64,
    /// From transactions since the last cut.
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
        let (held, held_bytes, changes) = Default::default();
        let state = State { queue, held, held_bytes, changes, uncounted_live_bytes };
        Self { limit_bytes, limits, repoint: OnceLock::new(), state: Mutex::new(state) }
    }

    pub(super) fn append(&self, bytes: &[u8]) -> Span {
        self.state.lock().queue.append(bytes)
    }

    /// A provisional address for `len` bytes that follow those which end at `before`. `None` if
    /// they are as well off at the end of the queue: they go on with its last, or begin a file while
    /// nothing else waits.
    pub(super) fn allot(
        &self,
        position: Position,
        before: Option<Address>,
        len: u64,
        repoint: Repoint,
    ) -> Option<Address> {
        self.repoint.get_or_init(|| repoint);
        let State { queue, held, .. } = &mut *self.state.lock();
        let is_in_order = before.is_some_and(|end| queue.ends_near(end))
            || (position.offset == 0 && held.is_empty());
        (!is_in_order).then(|| held.allot(before, len))
    }

    /// Takes on the changes of a transaction that is being applied, and the bytes that it holds.
    pub(super) fn record(&self, mut changes: LiveChanges, piece: Option<Piece>) {
        let state = &mut *self.state.lock();
        let held_before = state.held_bytes;
        for span in changes.released.extract_if(.., |span| span.start.is_provisional()) {
            state.held_bytes -= state.held.release(span);
        }
        if let Some(piece) = piece {
            state.held_bytes += piece.span().len;
            state.held.insert(piece);
        }
        state.uncounted_live_bytes +=
            changes.growth() + state.held_bytes as i64 - held_before as i64;
        state.changes.absorb(changes);
    }

    /// Whether held bytes should be laid down before any more are written.
    pub(crate) fn is_allocation_due(&self, unwritten_limit_bytes: u64) -> bool {
        self.state
            .lock()
            .held
            .is_due(self.delayed_limit_bytes(unwritten_limit_bytes), self.limits.delayed_runs)
    }

    /// Lays down enough of the held bytes that no more are due. `rows` must then be applied.
    pub(crate) fn relieve(&self, rows: &mut Transaction<'_>, unwritten_limit_bytes: u64) {
        let step_bytes = self.delayed_limit_bytes(unwritten_limit_bytes) / 16;
        while self.is_allocation_due(unwritten_limit_bytes) {
            let pieces = self.state.lock().held.take_next(step_bytes);
            self.allocate(rows, pieces);
        }
    }

    /// Lays them all down. `rows` must then be applied.
    pub(super) fn allocate_all(&self, rows: &mut Transaction<'_>) {
        let pieces = self.state.lock().held.take_all();
        self.allocate(rows, pieces);
    }

    fn allocate(&self, rows: &mut Transaction<'_>, pieces: Vec<Piece>) {
        let (mut extents, mut pieces) = (Vec::new(), pieces.into_iter().peekable());
        while let Some(&Piece { mut address, position, .. }) = pieces.peek() {
            // Held for a whole run, which the padding of a chunk that is closed would split.
            let state = &mut *self.state.lock();
            let start = state.queue.end();
            while let Some(piece) = pieces.next_if(|piece| piece.address == address) {
                state.held_bytes -= state.queue.append(piece.bytes()).len;
                address = piece.span().end();
                state.held.discard(piece);
            }
            let span = Span::between(start, state.queue.end());
            push_joined(&mut state.changes.added, span);
            extents.push((position, span));
        }
        self.repoint.get().inspect(|repoint| repoint(rows, &extents));
    }

    /// Has what is appended from now on go to a new segment, unless that would end one with less
    /// than `least_bytes`.
    pub(crate) fn begin_segment(&self, least_bytes: u64) {
        self.state.lock().queue.begin_segment(least_bytes);
    }

    /// Finds the start of `span`, and as much more of it as is in the same place.
    pub(crate) fn find(&self, span: Span) -> Location {
        let State { queue, held, .. } = &*self.state.lock();
        match span.start.is_provisional() {
            true => held.copy(span).map_or(Location::Stored(span), Location::Copied),
            false => queue.find(span),
        }
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let State { queue, held_bytes, uncounted_live_bytes, .. } = &*self.state.lock();
        Backlog {
            written_to: queue.written_to(),
            end: queue.end() + *held_bytes,
            uncounted_live_bytes: *uncounted_live_bytes,
        }
    }

    /// The memory that whole chunks and held bytes take.
    pub(crate) fn weight_bytes(&self) -> u64 {
        let State { queue, held, .. } = &*self.state.lock();
        queue.weight_bytes() + held.weight_bytes()
    }

    /// Whether so many spans have changed that they should be committed before any more do.
    pub(crate) fn is_crowded(&self) -> bool {
        self.state.lock().changes.span_count() > self.limits.uncommitted_spans
    }

    /// Whether the chunks take too much memory, or too many of their bytes are unwritten.
    pub(super) fn is_over_limit(&self, unwritten_limit_bytes: u64) -> bool {
        let State { queue, held, .. } = &*self.state.lock();
        let unwritten_bytes: u64 = queue.unwritten().map(|chunk| chunk.span().len).sum();
        queue.weight_bytes() > self.chunk_limit_bytes(held)
            || unwritten_bytes > unwritten_limit_bytes
    }

    fn delayed_limit_bytes(&self, unwritten_limit_bytes: u64) -> u64 {
        self.limit_bytes.min(unwritten_limit_bytes) / 2
    }

    fn chunk_limit_bytes(&self, held: &DelayedWrites) -> u64 {
        self.limit_bytes - held.weight_bytes().min(self.limit_bytes / 2)
    }
}

/// For commits.
impl DirtyData {
    /// Ends the chunk that is being filled at the next block boundary, and returns that.
    pub(crate) fn close_chunk(&self) -> Address {
        self.state.lock().queue.close_chunk()
    }

    /// Closes the chunk, and takes the changes since the last cut.
    pub(super) fn cut(&self) -> (Address, LiveChanges) {
        let mut state = self.state.lock();
        (state.queue.close_chunk(), std::mem::take(&mut state.changes))
    }

    /// Takes the changes since the last cut and a copy of the bytes from `start` on, and lets the
    /// chunk go on filling. It does so only if that chunk holds all from `base` on, and `is_small`
    /// accepts the end of the bytes and the changes.
    pub(super) fn cut_within_chunk(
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

/// For flushing.
impl DirtyData {
    /// The chunks that have been closed since the last call, and the geometry to encode them for.
    pub(super) fn announce(&self) -> (Vec<Arc<Chunk>>, Geometry) {
        let queue = &mut self.state.lock().queue;
        (queue.announce(), queue.geometry())
    }

    pub(super) fn set_geometry(&self, geometry: Geometry) {
        self.state.lock().queue.set_geometry(geometry);
    }

    pub(super) fn has_unwritten(&self) -> bool {
        self.state.lock().queue.unwritten().next().is_some()
    }

    /// The unwritten chunks that start below `end`, and within `batch_bytes` of the first.
    pub(super) fn next_batch(&self, end: Address, batch_bytes: u64) -> Vec<Arc<Chunk>> {
        let queue = &self.state.lock().queue;
        let first = queue.unwritten().next();
        let end = first.map_or(end, |first| end.min(first.span().start + batch_bytes));
        queue.unwritten().take_while(|chunk| chunk.span().start < end).cloned().collect()
    }

    pub(super) fn set_written_to(&self, address: Address) {
        self.state.lock().queue.set_written_to(address);
    }

    /// Whether a sync would free most of the memory that chunks may take.
    pub(super) fn is_sync_due(&self) -> bool {
        let State { queue, held, .. } = &*self.state.lock();
        queue.written_weight_bytes() >= self.chunk_limit_bytes(held) / 8 * 5
    }

    /// Counts every chunk as unwritten again.
    pub(super) fn rewind(&self) {
        self.state.lock().queue.rewind();
    }

    /// Lets go of the chunks that `is_done` picks, and says whether there were any.
    pub(super) fn forget(&self, is_done: impl Fn(Span) -> bool) -> bool {
        self.state.lock().queue.forget(is_done)
    }
}
