//! The lock for writing segments and changing the store's rows, and the steps of a commit that need
//! it.
//!
//! Every applied change to the live bytes is in exactly one place: with the dirty data until a
//! commit boundary, here until its bytes are in segments, and in the segments' live counts from
//! then on.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::chunk::Geometry;
use super::chunk_queue::ChunkQueue;
use super::dirty::DirtyData;
use super::inline::InlineWriteLog;
use super::segment_writer::{FlushGoal, SegmentWriter};
use crate::backend::PanicGuard;
use crate::catalog::{Catalog, Commit};
use crate::pool::{Fault, Pool};
use crate::store::base::{Address, Segment, Span};
use crate::store::space::{Accounting, LiveChanges, SegmentIndex};

/// An open segment that is entirely dead is freed if it has at least this size.
const WORTH_FREEING_BYTES: u64 = 256 << 10;
/// How often backends may join in the middle of one commit before the commit fails.
const SETTLE_ATTEMPTS: usize = 4;

pub(crate) struct Writer {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    index: Arc<SegmentIndex>,
    dirty: Arc<DirtyData>,
    /// Held while writing the open segment, and while changing any of the store's own rows.
    state: Mutex<State>,
}

struct State {
    segments: SegmentWriter,
    accounting: Accounting,
    inline_writes: InlineWriteLog,
    /// The changes up to the last commit boundary that the catalog's live counts do not include
    /// yet.
    uncounted: LiveChanges,
}

/// While this guard lives, no other thread writes a segment or changes the store's rows.
pub(crate) struct WriterGuard<'a> {
    index: &'a SegmentIndex,
    dirty: &'a DirtyData,
    _panic_guard: PanicGuard<'a>,
    state: MutexGuard<'a, State>,
}

impl Writer {
    /// Begins where the segments end. The bytes of any inline writes become dirty again.
    pub(crate) fn open(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        index: &Arc<SegmentIndex>,
        accounting: Accounting,
        dirty_limit_bytes: u64,
    ) -> Result<Arc<Self>, Fault> {
        let mut queue = ChunkQueue::new(index.totals().end, Geometry::expected_in(pool));
        let (inline_writes, uncounted) = InlineWriteLog::replay(catalog, &mut queue)?;
        let dirty =
            Arc::new(DirtyData::new(queue, uncounted.growth(), dirty_limit_bytes, *pool.limits()));
        let segments = SegmentWriter::new(pool, catalog, index, &dirty);
        Ok(Arc::new(Self {
            pool: Arc::clone(pool),
            catalog: Arc::clone(catalog),
            index: Arc::clone(index),
            dirty,
            state: Mutex::new(State { segments, accounting, inline_writes, uncounted }),
        }))
    }

    pub(crate) fn dirty(&self) -> &Arc<DirtyData> {
        &self.dirty
    }

    pub(crate) fn lock(&self) -> WriterGuard<'_> {
        let _panic_guard = self.catalog.guard_against_panic();
        WriterGuard {
            index: &self.index,
            dirty: &self.dirty,
            _panic_guard,
            state: self.state.lock(),
        }
    }

    /// Returns once no commit is running.
    pub(super) fn wait_for_commit(&self) {
        drop(self.catalog.start_commit());
    }

    /// Stages all transactions so far, and returns where their bytes end.
    pub(crate) fn stage_transactions(&self, commit: &mut Commit<'_>) -> Address {
        let mut rows = self.catalog.begin();
        self.dirty.allocate_all(&mut rows);
        let (end, changes) = commit.cut(rows, || self.dirty.take_changes());
        self.state.lock().uncounted.absorb(changes);
        end
    }

    /// Stages all transactions so far with the bytes that they appended, and says whether those
    /// bytes fit in an inline write. If not, a full commit has to follow. The last commit must have
    /// succeeded.
    pub(crate) fn stage_with_inline_write(
        &self,
        commit: &mut Commit<'_>,
        unwritten_limit_bytes: u64,
    ) -> bool {
        let State { inline_writes, uncounted, .. } = &mut *self.state.lock();
        let base = self.index.counted_to();
        let limits = (unwritten_limit_bytes, self.pool.limits().inline_writes);
        let staged = inline_writes.stage(commit, &self.catalog, &self.dirty, base, limits);
        staged.map(|changes| uncounted.absorb(changes)).is_some()
    }

    /// Flushes once all backends that are present can take columns.
    pub(crate) fn flush_when_settled(
        &self,
        commit: &mut Commit<'_>,
        goal: FlushGoal,
    ) -> Result<WriterGuard<'_>, Fault> {
        let mut attempts = SETTLE_ATTEMPTS;
        loop {
            match commit.update_labels() {
                // Columns need only the labels, and this commit may delete what made the rows too many.
                Err(Fault::NoSpace) if self.pool.labels().settled().is_some() => {}
                settled => settled?,
            }
            let mut writer = self.lock();
            attempts -= 1;
            match writer.flush(goal) {
                Err(Fault::TooFewBackends { .. }) if attempts > 0 => {}
                outcome => return outcome.map(|()| writer),
            }
        }
    }

    /// Drops the dead chunks below `end`, and says whether there were any. When another program has
    /// filled the disks, deleting the data that could not be written must let commits succeed
    /// again.
    pub(crate) fn forget_dead_chunks(&self, end: Address) -> bool {
        let state = self.state.lock();
        let is_dead = |chunk: Span| chunk.end() <= end && state.uncounted.growth_within(chunk) == 0;
        state.segments.open_segment().is_none() && self.dirty.chunks().forget(is_dead)
    }

    /// Ends the open segment. All later writes are at or above the returned address.
    pub(crate) fn end_segment(&self) -> Result<Address, Fault> {
        let end = self.dirty.close_chunk();
        if !self.pool.is_read_only() {
            self.flush_when_settled(&mut self.catalog.start_commit(), FlushGoal::End(end))
                .map(drop)?;
        }
        Ok(end)
    }

    /// Ends the open segment and leaves its checksums in the catalog, so that only the dirty data
    /// is appended to its files.
    pub(crate) fn end_segment_unsealed(&self) -> Result<(), Fault> {
        let end = self.dirty.close_chunk();
        let mut commit = self.catalog.start_commit();
        self.flush_when_settled(&mut commit, FlushGoal::Sync(end))?.state.segments.abandon();
        Ok(())
    }

    /// By how much inline writes have changed the live bytes in `span` since the last full commit.
    pub(crate) fn uncounted_growth(&self, span: Span) -> i64 {
        self.state.lock().uncounted.growth_within(span)
    }
}

impl WriterGuard<'_> {
    pub(crate) fn accounting(&mut self) -> &mut Accounting {
        &mut self.state.accounting
    }

    pub(crate) fn open_segment(&self) -> Option<&Segment> {
        self.state.segments.open_segment()
    }

    pub(crate) fn flush(&mut self, goal: FlushGoal) -> Result<(), Fault> {
        let State { segments, accounting, .. } = &mut *self.state;
        segments.flush(goal, accounting)
    }

    /// Adds the flushed changes up to the commit boundary `end` to the segments' live counts, and
    /// deletes the inline writes in the same transaction.
    pub(crate) fn count_live_bytes(&mut self, end: Address) -> Result<(), Fault> {
        let State { accounting, inline_writes, uncounted, .. } = &mut *self.state;
        accounting.count_live_bytes(
            uncounted,
            end,
            |rows| inline_writes.delete_rows(rows),
            || self.dirty.mark_counted(uncounted),
        )?;
        (*uncounted, *inline_writes) = Default::default();
        Ok(())
    }

    /// Frees the segments that have no live bytes, including the open segment if it is large
    /// enough.
    pub(crate) fn free_dead_segments(&mut self) -> Result<(), Fault> {
        let counted_to = self.index.counted_to();
        let is_candidate = |span: Span| span.len >= WORTH_FREEING_BYTES && span.end() <= counted_to;
        if let Some(open) = self.open_segment().filter(|open| is_candidate(open.span()))
            && self.index.live_bytes(open)? == 0
        {
            self.state.segments.abandon();
        }
        self.state.accounting.free_dead_segments()
    }
}
