//! The lock for writing segments and changing the store's rows, and the steps of a commit that need
//! it.
//!
//! Every applied change to the live bytes is in exactly one place: with the dirty data until a
//! commit boundary, here until its bytes are in segments, and in the segments' live counts from
//! then on.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;

use parking_lot::{Mutex, MutexGuard};

use super::chunk::Geometry;
use super::chunk_queue::ChunkQueue;
use super::dirty::DirtyData;
use super::inline::InlineWriteLog;
use super::segment_writer::{FlushGoal, SegmentWriter};
use crate::backend::{PanicGuard, Workers};
use crate::catalog::Commit;
use crate::pool::Fault;
use crate::store::base::{Address, Span};
use crate::store::space::{Accounting, Context, LiveChanges};

/// Compressing takes most of their time, and more than this would outrun any disks.
const MOST_PARITY_THREADS: usize = 8;
/// How often backends may join in the middle of one commit before the commit fails.
const SETTLE_ATTEMPTS: usize = 4;

pub(crate) struct Writer {
    pub(super) context: Arc<Context>,
    pub(in crate::store) dirty: Arc<DirtyData>,
    /// Held while writing the open segment, and while changing any of the store's own rows.
    state: Mutex<State>,
    pub(super) parity_workers: Workers,
    pub(super) flush_worker: Workers,
    pub(super) is_flush_queued: AtomicBool,
}

struct State {
    segments: SegmentWriter,
    inline_writes: InlineWriteLog,
    /// The changes up to the last commit boundary that the catalog's live counts do not include
    /// yet.
    uncounted: LiveChanges,
}

/// While this guard lives, no other thread writes a segment or changes the store's rows.
pub(crate) struct WriterGuard<'a> {
    _panic_guard: PanicGuard<'a>,
    state: MutexGuard<'a, State>,
}

impl WriterGuard<'_> {
    pub(crate) fn segments(&mut self) -> &mut SegmentWriter {
        &mut self.state.segments
    }
}

impl Writer {
    /// Begins where the segments end. The bytes of any inline writes become dirty again.
    pub(crate) fn open(context: &Arc<Context>, dirty_limit_bytes: u64) -> Result<Arc<Self>, Fault> {
        let Context { pool, catalog, index, .. } = &**context;
        let accounting = Accounting::open(Arc::clone(context))?;
        let mut queue = ChunkQueue::new(index.totals().end, Geometry::expected_in(pool));
        let (inline_writes, uncounted) = InlineWriteLog::replay(catalog, &mut queue)?;
        let dirty =
            Arc::new(DirtyData::new(queue, uncounted.growth(), dirty_limit_bytes, *pool.limits()));
        let segments = SegmentWriter::new(Arc::clone(context), Arc::clone(&dirty), accounting);
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        Ok(Arc::new(Self {
            context: Arc::clone(context),
            dirty,
            state: Mutex::new(State { segments, inline_writes, uncounted }),
            parity_workers: Workers::new(
                &**pool.host(),
                "parity",
                cores.clamp(2, MOST_PARITY_THREADS),
            ),
            flush_worker: Workers::new(&**pool.host(), "flush", 1),
            is_flush_queued: false.into(),
        }))
    }

    pub(crate) fn lock(&self) -> WriterGuard<'_> {
        let _panic_guard = self.context.catalog.guard_against_panic();
        WriterGuard { _panic_guard, state: self.state.lock() }
    }

    /// Allocates most of the delayed writes in steps, between which other calls can run. Setting a commit
    /// boundary allocates all that are left at once.
    pub(crate) fn allocate_most_delayed(&self) {
        for _ in 0..self.dirty.steps_to_allocate() {
            let mut rows = self.context.catalog.begin();
            self.dirty.allocate_step(&mut rows);
            rows.apply();
            self.encode_ahead(1);
        }
    }

    /// Stages all transactions so far, and returns where their bytes end.
    pub(crate) fn stage_transactions(&self, commit: &mut Commit<'_>) -> Address {
        let mut rows = self.context.catalog.begin();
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
        let staged = inline_writes.stage(commit, &self.context, &self.dirty, unwritten_limit_bytes);
        staged.map(|changes| uncounted.absorb(changes)).is_some()
    }

    /// Flushes the staged bytes, which end at `end`, adds their changes to the segments' live
    /// counts, and frees the segments that are then dead.
    pub(crate) fn flush_and_count(
        &self,
        commit: &mut Commit<'_>,
        goal: fn(Address) -> FlushGoal,
        end: Address,
    ) -> Result<(), Fault> {
        let mut guard = match self.flush_when_settled(commit, goal(end)) {
            Err(Fault::NoSpace) if self.forget_dead_chunks(end) => {
                self.flush_when_settled(commit, goal(end))?
            }
            other => other?,
        };
        let State { segments, inline_writes, uncounted } = &mut *guard.state;
        let mut update = segments.accounting.count_live_bytes(uncounted)?;
        inline_writes.delete_rows(&mut update.rows);
        update.apply(|| self.dirty.mark_counted(uncounted));
        self.context.index.set_counted_to(end);
        (*uncounted, *inline_writes) = Default::default();
        segments.free_dead_segments()
    }

    /// Flushes once all backends that are present can take columns.
    fn flush_when_settled(
        &self,
        commit: &mut Commit<'_>,
        goal: FlushGoal,
    ) -> Result<WriterGuard<'_>, Fault> {
        let mut attempts = SETTLE_ATTEMPTS;
        loop {
            match commit.update_labels() {
                // Columns need only the labels, and this commit may delete what made the rows too many.
                Err(Fault::NoSpace) if self.context.pool.labels().settled().is_some() => {}
                settled => settled?,
            }
            let mut writer = self.lock();
            attempts -= 1;
            match writer.segments().flush(goal) {
                Err(Fault::TooFewBackends { .. }) if attempts > 0 => {}
                outcome => return outcome.map(|()| writer),
            }
        }
    }

    /// Drops the dead chunks below `end`, and says whether there were any. When another program has
    /// filled the disks, deleting the data that could not be written must let commits succeed
    /// again.
    fn forget_dead_chunks(&self, end: Address) -> bool {
        let state = self.state.lock();
        let is_dead = |chunk: Span| chunk.end() <= end && state.uncounted.growth_within(chunk) == 0;
        state.segments.open_segment().is_none() && self.dirty.chunks().forget(is_dead)
    }

    /// Ends the open segment. All later writes are at or above the returned address.
    pub(crate) fn end_segment(&self) -> Result<Address, Fault> {
        let end = self.dirty.chunks().close_chunk();
        if !self.context.pool.is_read_only() {
            let mut commit = self.context.catalog.start_commit();
            self.flush_when_settled(&mut commit, FlushGoal::End(end))?;
        }
        Ok(end)
    }

    /// Ends the open segment and leaves its checksums in the catalog, so that only the dirty data
    /// is appended to its files.
    pub(crate) fn end_segment_unsealed(&self) -> Result<(), Fault> {
        let end = self.dirty.chunks().close_chunk();
        let mut commit = self.context.catalog.start_commit();
        self.flush_when_settled(&mut commit, FlushGoal::Sync(end))?.segments().abandon();
        Ok(())
    }

    /// How inline writes have changed the live bytes in `span` since the last full commit.
    pub(crate) fn uncounted_changes(&self, span: Span) -> LiveChanges {
        self.state.lock().uncounted.within(span)
    }
}
