//! Moves dirty chunks into segments: places, opens, fills and ends each segment.
//!
//! If a column cannot be written or synced, its segment ends at the last sync. The chunks after
//! that are still in memory, and go to a new segment on the backends that remain. So a failed sync
//! is never retried, and new data keeps its full parity despite the failure.

use std::sync::Arc;

use super::dirty::DirtyData;
use super::open_segment::{OpenSegment, WriteFailure};
use crate::pool::{Fault, FreeSpace, MAX_MEMBERS, MemberId};
use crate::store::base::{Address, Segment, Span};
use crate::store::space::{Accounting, Context, usable_space};

/// How often one flush takes space from the reserve files. The last time takes all that is left.
const MOST_DRAWS: u32 = 3;
/// An open segment that is entirely dead is freed if it has at least this size.
const WORTH_FREEING_BYTES: u64 = 256 << 10;

/// How far a flush goes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FlushGoal {
    /// One batch is written, or else the partial stripe. It is synced if a sync would free much memory.
    OneBatch,
    /// All bytes below this address are durable.
    Sync(Address),
    /// All bytes below this address are durable, and no segment is open.
    End(Address),
}

pub(crate) struct SegmentWriter {
    context: Arc<Context>,
    dirty: Arc<DirtyData>,
    pub(crate) accounting: Accounting,
    open: Option<OpenSegment>,
    /// Counts segments, to rotate their columns.
    segment_count: usize,
}

impl SegmentWriter {
    pub(super) fn new(
        context: Arc<Context>,
        dirty: Arc<DirtyData>,
        accounting: Accounting,
    ) -> Self {
        Self { context, dirty, accounting, open: None, segment_count: 0 }
    }

    /// The open segment, with all that has been written to it.
    pub(crate) fn open_segment(&self) -> Option<&Segment> {
        self.open.as_ref().map(|open| &open.segment)
    }

    pub(crate) fn flush(&mut self, goal: FlushGoal) -> Result<(), Fault> {
        let (mut full, mut draws) = (Vec::new(), 0);
        // Every failure excludes a backend, so the number of failures is bounded.
        let mut attempts = (1 + MOST_DRAWS as usize) * MAX_MEMBERS;
        loop {
            let Err(failure) = self.try_flush(goal, &full) else {
                return Ok(());
            };
            let was_open = self.abandon();
            full.extend(failure.full);
            attempts -= 1;
            match failure.fault {
                _ if attempts == 0 => return Err(failure.fault),
                Fault::Io { .. } | Fault::NoSpace if was_open => self.context.pool.measure_space(),
                Fault::NoSpace if draws < MOST_DRAWS => {
                    self.draw_on_reserves(full.drain(..), draws);
                    draws += 1;
                }
                fault => return Err(fault),
            }
        }
    }

    /// Leaves the open segment as it was at its last sync, and says whether there was one.
    pub(super) fn abandon(&mut self) -> bool {
        let Some(open) = self.open.take() else {
            return false;
        };
        self.dirty.chunks().rewind();
        self.context.index.set_open(None);
        open.abandon();
        true
    }

    /// Frees the segments that have no live bytes, including the open segment if it is large
    /// enough.
    pub(super) fn free_dead_segments(&mut self) -> Result<(), Fault> {
        let counted_to = self.context.index.counted_to();
        let is_candidate = |span: Span| span.len >= WORTH_FREEING_BYTES && span.end() <= counted_to;
        if let Some(open) = self.open_segment().filter(|open| is_candidate(open.span()))
            && self.context.index.live(open)?.bytes == 0
        {
            self.abandon();
        }
        self.accounting.free_dead_segments()
    }

    /// Shrinks the reserve files by about the size of the unwritten bytes, doubled for each of the
    /// earlier `draws`.
    fn draw_on_reserves(&self, members: impl Iterator<Item = MemberId>, draws: u32) {
        let Context { pool, catalog, .. } = &*self.context;
        let (unwritten, shape) = (self.dirty.backlog().unwritten, pool.settings().shape);
        let column_bytes = unwritten.len / (shape.width() - shape.parity()) as u64;
        let bytes = if draws + 1 < MOST_DRAWS { column_bytes << draws } else { u64::MAX };
        let links: Vec<_> = members.filter_map(|member| pool.member(member)?.link()).collect();
        catalog.release_reserve(&links, bytes);
        pool.measure_space();
    }

    fn try_flush(&mut self, goal: FlushGoal, full: &[MemberId]) -> Result<(), WriteFailure> {
        if self.open.as_ref().is_some_and(|open| !open.is_healthy()) {
            self.abandon();
        }
        let (FlushGoal::Sync(end) | FlushGoal::End(end)) = goal else {
            if !self.write_batch(Address(u64::MAX), full)? {
                self.write_partial_stripe()?;
            }
            return if self.dirty.is_sync_due() { self.sync(false) } else { Ok(()) };
        };
        while self.write_batch(end, full)? {}
        self.sync(matches!(goal, FlushGoal::End(_)))
    }

    /// Writes some of the chunks below `end`, and says whether there were any.
    fn write_batch(&mut self, end: Address, full: &[MemberId]) -> Result<bool, WriteFailure> {
        let chunks =
            self.dirty.chunks().next_batch(end, self.context.pool.limits().write_batch_bytes);
        let Some(first) = chunks.first() else {
            return Ok(false);
        };
        if self.open.as_ref().is_some_and(|open| !open.takes(first)) {
            self.sync(true)?;
        }
        let open = match &mut self.open {
            Some(open) => open,
            None => {
                self.segment_count += 1;
                self.open.insert(self.place_segment(first.span().start, full)?)
            }
        };
        let written_to = open.write(&chunks, &self.context.framer)?;
        let mut queue = self.dirty.chunks();
        (queue.written_to, queue.buffered_bytes) = (written_to, open.buffered_bytes());
        Ok(true)
    }

    /// Writes the compressed blocks that wait for their stripe to fill.
    fn write_partial_stripe(&mut self) -> Result<(), WriteFailure> {
        self.open.iter_mut().try_for_each(OpenSegment::write_partial_stripe)?;
        self.dirty.chunks().buffered_bytes = 0;
        Ok(())
    }

    /// Chooses backends for a new segment, leaving out those that are `full`.
    fn place_segment(&self, start: Address, full: &[MemberId]) -> Result<OpenSegment, Fault> {
        let Context { pool, index, .. } = &*self.context;
        loop {
            let (revision, wanted) = (pool.revision(), pool.settings().shape);
            let free_space =
                usable_space(pool.free_space(), pool.settings()).sparing_the_slow(wanted);
            pool.check_ready_for_columns()?;
            // These bytes have been accepted, so they may use the space reserved for the catalog.
            let place = |free_space: &FreeSpace| free_space.place(wanted, self.segment_count, full);
            let on_shared_disks = || place(&free_space.clone().ignoring_shared_disks());
            let placement = place(&free_space)
                .or_else(|| place(&free_space.clone().overdrawn()))
                .or_else(|| pool.may_share_disks().then(on_shared_disks)?)
                .ok_or(Fault::NoSpace)?;
            if let Some(open) = OpenSegment::new(pool, start, &placement, revision)
                && revision == pool.revision()
            {
                self.dirty.chunks().geometry = open.geometry.clone();
                index.set_open(Some(start));
                return Ok(open);
            }
        }
    }

    /// Makes the open segment durable, records it in the catalog, and drops its chunks.
    fn sync(&mut self, seal: bool) -> Result<(), WriteFailure> {
        self.write_partial_stripe()?;
        let Some(open) = &mut self.open else {
            return Ok(());
        };
        if seal || !open.is_recorded() {
            open.sync(seal, &mut self.accounting)?;
            let end = open.segment.span().end();
            self.dirty.chunks().forget(|chunk| chunk.end() <= end);
        }
        if seal {
            self.abandon();
        }
        Ok(())
    }
}
