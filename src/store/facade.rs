//! The store as the rest of the crate sees it: its parts joined, and the admission of changes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::base::{Address, Segment, Span};
use super::read::{CacheStats, Reader};
use super::space::{Context, Pin, SegmentIndex, Tier, segment_bytes};
use super::write::{DataTransaction, Reservation, Reservations, Usage, Writer};
use crate::catalog::{Attempt, Catalog, FEW_ROW_BYTES};
use crate::pool::{Fault, Pool};

/// More than this is not needed to keep the backends busy, and would only make a commit longer.
const MAX_DIRTY_BYTES: u64 = 128 << 20;

/// The data of a pool.
pub(crate) struct Store {
    pub(super) context: Arc<Context>,
    pub(crate) reservations: Reservations,
    pub(crate) writer: Arc<Writer>,
    pub(crate) reader: Arc<Reader>,
    pub(super) is_closed: AtomicBool,
    /// Whether a commit has failed for lack of space, and none has succeeded since.
    pub(super) is_stalled: AtomicBool,
    foreground_writes: AtomicU64,
    pub(super) commits: CommitNumbers,
}

/// Lets one commit serve all callers who were waiting when it began.
///
/// Commits are numbered from 1 as they begin. The numbers change only under the catalog's commit
/// lock, and a caller reads them before it waits for that lock.
#[derive(Default)]
pub(super) struct CommitNumbers {
    pub last_started: AtomicU64,
    /// The last that is durable, though perhaps with its bytes in inline writes.
    pub last_logged: AtomicU64,
    /// The last that is durable with its bytes in segments.
    pub last_in_segments: AtomicU64,
}

impl Store {
    /// Opens the pool's catalog and data. `cache_bytes` bounds clean and dirty data together.
    pub(crate) fn open(pool: Arc<Pool>, cache_bytes: u64) -> Result<Arc<Self>, Fault> {
        let dirty_bytes = (cache_bytes / 2).min(MAX_DIRTY_BYTES);
        let table_bytes = cache_bytes / 16;
        let clean_bytes = cache_bytes - dirty_bytes - table_bytes;

        let context = Context::open(pool)?;
        let writer = Writer::open(&context, dirty_bytes)?;
        Ok(Arc::new(Self {
            reservations: Reservations::new(Arc::clone(&context), Arc::clone(&writer.dirty)),
            reader: Reader::new(&context, &writer.dirty, clean_bytes, table_bytes),
            context,
            writer,
            is_closed: false.into(),
            is_stalled: false.into(),
            foreground_writes: 0.into(),
            commits: CommitNumbers::default(),
        }))
    }

    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.context.pool
    }

    pub(crate) fn catalog(&self) -> &Arc<Catalog> {
        &self.context.catalog
    }

    pub(crate) fn index(&self) -> &SegmentIndex {
        &self.context.index
    }

    pub(super) fn check_open_for_writing(&self) -> Result<(), Fault> {
        self.catalog().check_for_panic()?;
        if self.is_closed.load(Relaxed) { Err(Fault::Closed) } else { self.pool().check_writable() }
    }
}

/// Writing and reading.
impl Store {
    /// Waits until a transaction that adds next to nothing may begin. That is never refused for
    /// lack of space. The caller holds no view or transaction.
    pub(crate) fn admit(&self) -> Result<(), Fault> {
        match self.relieve_crowding() {
            Err(Fault::NoSpace) => Ok(()),
            other => other,
        }
    }

    /// Waits until a transaction that adds `row_bytes` to the catalog may begin, and allocates the disk
    /// space for them. The caller holds no view or transaction.
    pub(crate) fn admit_rows(&self, row_bytes: u64) -> Result<(), Fault> {
        self.admit()?;
        if self.catalog().allocate(row_bytes) {
            return Ok(());
        }
        self.pool().measure_space();
        self.commit()?;
        self.catalog().make_space(row_bytes)?;
        if self.catalog().allocate(row_bytes) { Ok(()) } else { Err(Fault::NoSpace) }
    }

    /// Waits until a transaction that appends `bytes` may begin, or says why it may not. The
    /// caller holds no view or transaction.
    pub(crate) fn reserve(&self, bytes: u64, tier: Tier) -> Result<Reservation<'_>, Fault> {
        self.relieve_crowding()?;
        // Moving data frees space, and so goes on even if the catalog has no headroom.
        if tier != Tier::Move && !self.catalog().is_allocated(FEW_ROW_BYTES) {
            self.admit_rows(FEW_ROW_BYTES)?;
        }
        self.foreground_writes.fetch_add(u64::from(tier == Tier::Write), Relaxed);
        if bytes > 0 {
            let limit_bytes = self.reservations.unwritten_limit_bytes();
            if self.writer.dirty.is_allocation_due(limit_bytes) {
                let mut rows = self.catalog().begin();
                self.writer.dirty.allocate_due(&mut rows, limit_bytes);
                rows.apply();
                self.writer.start_flushing();
            }
            while self.writer.wait_for_memory(limit_bytes).is_err() {
                // A commit can get past more obstacles, and names the one that is left.
                self.commit()?;
            }
        }
        self.reservations.reserve(bytes, tier)
    }

    fn relieve_crowding(&self) -> Result<(), Fault> {
        self.check_open_for_writing()?;
        if self.catalog().is_crowded() || self.writer.dirty.has_too_many_changes() {
            self.commit()
        } else {
            Ok(())
        }
    }

    /// Begins a transaction. Call [`Store::admit`] or [`Store::reserve`] first.
    pub(crate) fn begin(&self) -> Result<DataTransaction<'_>, Fault> {
        self.begin_attempt(Attempt::ONLY)
    }

    /// Like [`Self::begin`], for a restartable operation.
    pub(crate) fn begin_attempt(&self, attempt: Attempt) -> Result<DataTransaction<'_>, Fault> {
        let rows = self.catalog().begin_attempt(attempt);
        self.check_open_for_writing()?;
        Ok(DataTransaction::new(rows, &self.writer))
    }

    /// Keeps what is appended from now on apart from what came before, unless that is very little.
    pub(crate) fn begin_segment(&self) {
        let _no_transaction = self.catalog().begin();
        let least_bytes = self.segment_bytes() / 8;
        self.writer.dirty.chunks().begin_segment(least_bytes);
    }
}

/// Reporting.
impl Store {
    pub(crate) fn usage(&self) -> Usage {
        self.reservations.usage()
    }

    pub(crate) fn cache_stats(&self) -> CacheStats {
        let clean = self.reader.cache.stats();
        CacheStats { bytes: clean.bytes + self.writer.dirty.weight_bytes(), ..clean }
    }

    /// Rises with every read and write that is not a job's.
    pub(crate) fn foreground_ops(&self) -> u64 {
        self.reader.foreground_reads.load(Relaxed) + self.foreground_writes.load(Relaxed)
    }

    /// The segment most worth cleaning, among those that are at most `most_percent` live and whose
    /// live bytes fit in the free space.
    pub(crate) fn best_victim(
        &self,
        most_percent: u64,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<Option<Arc<Segment>>, Fault> {
        let space_bytes = self.reservations.space_bytes(Tier::Move);
        let fitting_percent = space_bytes.saturating_mul(100) / self.segment_bytes();
        self.index().best_victim(most_percent.min(fitting_percent), is_eligible)
    }

    pub(crate) fn sparsest(
        &self,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<Option<Arc<Segment>>, Fault> {
        Ok(self.index().sparsest(1..=100, is_eligible)?.map(|(segment, _)| segment))
    }

    /// About how much data a full segment holds.
    pub(crate) fn segment_bytes(&self) -> u64 {
        segment_bytes(&self.pool().free_space(), self.pool().settings())
    }

    /// The addresses that no segment has reached yet.
    pub(crate) fn unstored(&self) -> Span {
        Span::between(self.index().totals().end, self.writer.dirty.backlog().end)
    }
}

/// Repairing.
impl Store {
    pub(crate) fn take_suspects(&self) -> Vec<Arc<Segment>> {
        self.context.suspects.take(self.index())
    }

    /// The segments as they are now, no longer growing and with their files pinned, up to the first
    /// that is gone.
    pub(super) fn pin<'a>(
        &self,
        segments: impl IntoIterator<Item = &'a Segment>,
    ) -> Result<(Pin, Vec<Arc<Segment>>), Fault> {
        let segments: Vec<_> = segments.into_iter().collect();
        if segments.iter().any(|segment| self.index().is_open(segment)) {
            self.writer.end_segment()?;
        }
        let pin = self.context.pending_frees.pin();
        let present = segments.iter().map_while(|it| self.index().segment_at(it.start).transpose());
        Ok((pin, present.collect::<Result<_, _>>()?))
    }
}
