//! The store as the rest of the crate sees it: its parts joined, and the order of a commit.
//!
//! A commit goes in the one safe order: data, then rows, then freeing. All other work is a part's.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::base::{Address, Segment, Span};
use super::group_commit::{Durability, GroupCommit};
use super::read::{CacheStats, Checksums, Loader, Located, ReadAhead, Reader, Suspects};
use super::repair::{self, ColumnAssignment, Outcomes, Repairer, ScrubFindings, SegmentInventory};
use super::space::{
    Accounting, Group, PendingFrees, Pin, Reservation, Reservations, SegmentIndex, Tier, Usage,
    segment_bytes,
};
use super::write::{DataTransaction, DirtyData, FlushGoal, Flusher, Writer};
use crate::catalog::{Catalog, Commit, FEW_ROW_BYTES};
use crate::pool::{Fault, MemberId, Pool};

/// More than this is not needed to keep the backends busy, and would only make a commit longer.
const MAX_DIRTY_BYTES: u64 = 128 << 20;

/// The data of a pool.
pub(crate) struct Store {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    is_closed: AtomicBool,
    /// Whether a commit has failed for lack of space, and none has succeeded since.
    is_stalled: AtomicBool,
    foreground_writes: AtomicU64,
    commits: GroupCommit,

    index: Arc<SegmentIndex>,
    pending_frees: Arc<PendingFrees>,
    reservations: Reservations,

    dirty: Arc<DirtyData>,
    writer: Arc<Writer>,
    flusher: Arc<Flusher>,

    reader: Reader,
    checksums: Arc<Checksums>,
    suspects: Arc<Suspects>,
}

impl Store {
    /// Opens the pool's catalog and data. `cache_bytes` bounds clean and dirty data together.
    pub(crate) fn open(pool: Arc<Pool>, cache_bytes: u64) -> Result<Arc<Self>, Fault> {
        let dirty_bytes = (cache_bytes / 2).min(MAX_DIRTY_BYTES);
        let table_bytes = cache_bytes / 16;
        let clean_bytes = cache_bytes - dirty_bytes - table_bytes;

        let catalog = Catalog::open(Arc::clone(&pool))?;
        let index = SegmentIndex::open(&catalog)?;
        let pending_frees = PendingFrees::new(&pool);
        let accounting = Accounting::open(&pool, &catalog, &index, &pending_frees)?;
        let reservations = Reservations::new(&pool, &catalog, &index, &pending_frees);

        let writer = Writer::open(&pool, &catalog, &index, accounting, dirty_bytes)?;
        let dirty = Arc::clone(writer.dirty());
        let flusher = Flusher::new(&**pool.host(), &writer);

        let suspects = Arc::default();
        let checksums = Checksums::new(&pool, &index, &pending_frees, &suspects, table_bytes);
        let loader = Loader::new(&pool, &checksums, &suspects);
        let reader = Reader::new(pool.host(), &dirty, &index, &pending_frees, loader, clean_bytes);

        Ok(Arc::new(Self {
            pool,
            catalog,
            is_closed: false.into(),
            is_stalled: false.into(),
            foreground_writes: 0.into(),
            commits: GroupCommit::default(),
            index,
            pending_frees,
            reservations,
            dirty,
            writer,
            flusher,
            reader,
            checksums,
            suspects,
        }))
    }

    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub(crate) fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    #[cfg(test)]
    pub(super) fn writer(&self) -> &Writer {
        &self.writer
    }

    fn check_open_for_writing(&self) -> Result<(), Fault> {
        self.catalog.check_for_panic()?;
        if self.is_closed.load(Relaxed) { Err(Fault::Closed) } else { self.pool.check_writable() }
    }
}

/// Committing.
impl Store {
    /// Makes all applied transactions durable, by the quickest way.
    pub(crate) fn sync(&self) -> Result<(), Fault> {
        self.commit_unless_overtaken(Durability::Logged, |commit| {
            if self.commits.has_last_succeeded() {
                let number = self.commits.start();
                commit.update_labels()?;
                if self.writer.stage_with_inline_write(commit, self.unwritten_limit_bytes()) {
                    return self.finish_commit(commit, number, Durability::Logged);
                }
            }
            self.run_commit(commit, FlushGoal::Sync)
        })
    }

    /// Makes all applied transactions durable with their bytes in segments, admits backends that
    /// are joining, and frees dead segments. It does no I/O if there is none of that to do.
    pub(crate) fn commit(&self) -> Result<(), Fault> {
        self.commit_unless_overtaken(Durability::InSegments, |commit| {
            self.run_commit(commit, FlushGoal::Sync)
        })
    }

    /// Like [`Self::commit`], but succeeds if only a lack of space is in the way. It is for changes
    /// that may be the way out of that. They become durable with the first commit that has space.
    pub(crate) fn commit_if_space_allows(&self) -> Result<(), Fault> {
        match self.commit() {
            Err(Fault::NoSpace) => Ok(()),
            outcome => outcome,
        }
    }

    /// Whether accepted changes cannot be made durable because the backends are full.
    pub(crate) fn is_stalled(&self) -> bool {
        self.is_stalled.load(Relaxed)
    }

    /// Makes everything durable, leaves no log to replay, and releases the backends.
    pub(crate) fn close(&self) -> Result<(), Fault> {
        if self.is_closed.swap(true, SeqCst) || self.pool.is_read_only() {
            self.pool.close();
            return Ok(());
        }
        let mut commit = self.catalog.start_commit();
        let mut outcome = self.run_commit(&mut commit, FlushGoal::End);
        if outcome.is_ok() && commit.has_logged() {
            outcome = commit.checkpoint();
        }
        commit.wait_for_checkpoint();
        if let Err(fault) = outcome.clone()
            && commit.is_all_durable()
        {
            log::warn!("the final checkpoint failed, but nothing is lost: {fault}");
            outcome = Ok(());
        }
        self.reservations.reclaim();
        self.pool.close();
        outcome
    }

    fn commit_unless_overtaken(
        &self,
        durability: Durability,
        run: impl FnOnce(&mut Commit<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if self.pool.is_read_only() {
            return Ok(());
        }
        let arrival = self.commits.last_started();
        let mut commit = self.catalog.start_commit();
        if !self.commits.has_succeeded_after(arrival, durability) {
            let outcome = run(&mut commit);
            if matches!(outcome, Ok(()) | Err(Fault::NoSpace)) {
                self.is_stalled.store(outcome.is_err(), Relaxed);
            }
            outcome?;
        }
        drop(commit);
        self.reservations.reclaim();
        Ok(())
    }

    fn run_commit(
        &self,
        commit: &mut Commit<'_>,
        goal: fn(Address) -> FlushGoal,
    ) -> Result<(), Fault> {
        let number = self.commits.start();
        let end = self.writer.stage_transactions(commit);
        self.flusher.encode_ahead(2);
        let mut writer = match self.writer.flush_when_settled(commit, goal(end)) {
            Err(Fault::NoSpace) if self.writer.forget_dead_chunks(end) => {
                self.writer.flush_when_settled(commit, goal(end))?
            }
            other => other?,
        };
        writer.count_live_bytes(end)?;
        writer.free_dead_segments()?;
        drop(writer);
        self.finish_commit(commit, number, Durability::InSegments)
    }

    fn finish_commit(
        &self,
        commit: &mut Commit<'_>,
        number: u64,
        durability: Durability,
    ) -> Result<(), Fault> {
        let frees = self.pending_frees.count();
        commit.finish()?;
        self.pending_frees.mark_durable(frees);
        self.commits.succeed(number, durability);
        Ok(())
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
        if !self.catalog.allocate(row_bytes) {
            self.pool.measure_space();
            self.commit()?;
            self.catalog.make_space(row_bytes)?;
        }
        if self.catalog.allocate(row_bytes) { Ok(()) } else { Err(Fault::NoSpace) }
    }

    /// Waits until a transaction that appends `bytes` may begin, or says why it may not. The
    /// caller holds no view or transaction.
    pub(crate) fn reserve(&self, bytes: u64, tier: Tier) -> Result<Reservation<'_>, Fault> {
        self.relieve_crowding()?;
        // Moving data frees space, and so goes on even if the catalog has no headroom.
        if tier != Tier::Move {
            self.admit_rows(FEW_ROW_BYTES)?;
        }
        self.foreground_writes.fetch_add(u64::from(tier == Tier::Write), Relaxed);
        if bytes > 0 {
            let limit_bytes = self.unwritten_limit_bytes();
            if self.dirty.is_allocation_due(limit_bytes) {
                let mut rows = self.catalog.begin();
                self.dirty.allocate_due(&mut rows, limit_bytes);
                rows.apply();
                self.flusher.start();
            }
            while self.flusher.wait_for_memory(limit_bytes).is_err() {
                // A commit can get past more obstacles, and names the one that is left.
                self.commit()?;
            }
        }
        self.reservations.reserve(bytes, tier, || self.dirty.backlog())
    }

    fn relieve_crowding(&self) -> Result<(), Fault> {
        self.check_open_for_writing()?;
        if self.catalog.is_crowded() || self.dirty.has_too_many_changes() {
            self.commit()
        } else {
            Ok(())
        }
    }

    fn unwritten_limit_bytes(&self) -> u64 {
        self.reservations.unwritten_limit_bytes(|| self.dirty.backlog())
    }

    /// Begins a transaction. Call [`Store::admit`] or [`Store::reserve`] first.
    pub(crate) fn begin(&self) -> Result<DataTransaction<'_>, Fault> {
        let rows = self.catalog.begin();
        self.check_open_for_writing()?;
        Ok(DataTransaction::new(rows, &self.dirty, &self.flusher))
    }

    /// Keeps what is appended from now on apart from what came before, unless that is very little.
    pub(crate) fn begin_segment(&self) {
        let _no_transaction = self.catalog.begin();
        self.dirty.begin_segment(self.segment_bytes() / 8);
    }

    pub(crate) fn end_segment(&self) -> Result<Address, Fault> {
        self.writer.end_segment()
    }

    pub(crate) fn end_segment_unsealed(&self) -> Result<(), Fault> {
        self.writer.end_segment_unsealed()
    }

    pub(crate) fn read_ahead(&self) -> &Arc<ReadAhead> {
        self.reader.read_ahead()
    }

    /// Makes the next read of `span` go to the backends, if it is in segments.
    pub(crate) fn forget_cached(&self, span: Span) {
        self.reader.forget_cached(span);
    }

    /// Finds `span`. Call it within the view that gave the span, and read after leaving that.
    pub(crate) fn locate(&self, span: Span) -> Result<Located<'_>, Fault> {
        self.reader.locate(span)
    }

    /// See [`Reservations::wait_for_readers`].
    pub(crate) fn wait_for_readers(&self) -> bool {
        self.reservations.wait_for_readers()
    }
}

/// Reporting.
impl Store {
    pub(crate) fn usage(&self) -> Usage {
        self.reservations.usage(|| self.dirty.backlog())
    }

    pub(crate) fn cache_stats(&self) -> CacheStats {
        let clean = self.reader.cache_stats();
        CacheStats { bytes: clean.bytes + self.dirty.weight_bytes(), ..clean }
    }

    /// Rises with every read and write that is not a job's.
    pub(crate) fn foreground_ops(&self) -> u64 {
        self.reader.foreground_reads() + self.foreground_writes.load(Relaxed)
    }

    pub(crate) fn segments(&self, from: Address, limit: usize) -> Result<Vec<Arc<Segment>>, Fault> {
        self.index.segments(from, limit)
    }

    pub(crate) fn live_bytes(&self, segment: &Segment) -> Result<u64, Fault> {
        self.index.live_bytes(segment)
    }

    /// The segment most worth cleaning, among those that are at most `most_percent` live and whose
    /// live bytes fit in the free space.
    pub(crate) fn best_victim(
        &self,
        most_percent: u64,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<Option<Arc<Segment>>, Fault> {
        let space_bytes = self.reservations.space_bytes(Tier::Move, || self.dirty.backlog());
        let fitting_percent = space_bytes.saturating_mul(100) / self.segment_bytes();
        self.index.best_victim(most_percent.min(fitting_percent), is_eligible)
    }

    pub(crate) fn sparsest(
        &self,
        is_eligible: impl Fn(Address) -> bool,
    ) -> Result<Option<Arc<Segment>>, Fault> {
        Ok(self.index.sparsest(1..=100, is_eligible)?.map(|(segment, _)| segment))
    }

    /// About how much data a full segment holds.
    pub(crate) fn segment_bytes(&self) -> u64 {
        segment_bytes(&self.pool.free_space(), self.pool.settings())
    }

    pub(crate) fn groups(&self) -> Result<Vec<Group>, Fault> {
        self.index.groups()
    }

    /// The addresses that no segment has reached yet.
    pub(crate) fn unstored(&self) -> Span {
        Span::between(self.index.totals().end, self.dirty.backlog().end)
    }

    pub(crate) fn uncounted_growth(&self, span: Span) -> i64 {
        self.writer.uncounted_growth(span)
    }
}

/// Repairing.
impl Store {
    pub(crate) fn take_suspects(&self) -> Vec<Arc<Segment>> {
        self.suspects.take(&self.index)
    }

    pub(crate) fn scrub(&self, segment: &Segment, repair: bool) -> Result<ScrubFindings, Fault> {
        self.scrub_run([segment], repair)?.pop().unwrap_or_else(|| Ok(ScrubFindings::default()))
    }

    /// Scrubs segments with no pause between them, up to the first that is gone.
    pub(crate) fn scrub_run<'a>(
        &self,
        run: impl IntoIterator<Item = &'a Segment>,
        repair: bool,
    ) -> Result<Outcomes<ScrubFindings>, Fault> {
        let (_pin, run) = self.pin(run)?;
        Ok(self.repairer().scrub(&run, repair))
    }

    /// Gives segments other columns with no pause between them, up to the first that is gone.
    pub(crate) fn rewrite_columns(
        &self,
        run: &[(&Segment, ColumnAssignment)],
    ) -> Result<Outcomes<Vec<Span>>, Fault> {
        self.check_open_for_writing()?;
        let (_pin, present) = self.pin(run.iter().map(|(segment, _)| *segment))?;
        let run = present.iter().zip(run).map(|(segment, (_, columns))| (&**segment, columns));
        Ok(self.repairer().rewrite_columns(run))
    }

    pub(crate) fn seal(&self, segment: &Segment) -> Result<(), Fault> {
        let (_pin, present) = self.pin([segment])?;
        present.iter().try_for_each(|segment| self.repairer().seal(segment))
    }

    pub(crate) fn take_inventory(
        &self,
        from: Address,
        limit: usize,
    ) -> Result<Vec<SegmentInventory>, Fault> {
        let _pin = self.pending_frees.pin();
        Ok(repair::take_inventory(&self.pool, self.index.segments(from, limit)?))
    }

    pub(crate) fn sweep(&self, member: MemberId, remove: bool) -> Result<Vec<String>, Fault> {
        let Some(link) = self.pool.member(member).and_then(|member| member.link()) else {
            return Ok(Vec::new());
        };
        let leaks = repair::sweep(&link, &self.index, &self.pending_frees, &self.writer, remove)?;
        if remove && !leaks.is_empty() {
            self.commit()?;
        }
        Ok(leaks)
    }

    pub(crate) fn audit(&self) -> Result<Vec<String>, Fault> {
        let _writer = self.writer.lock();
        repair::audit(&self.pool, &self.catalog, &self.index, &self.checksums)
    }

    fn repairer(&self) -> Repairer<'_> {
        let Self { pool, checksums, suspects, writer, .. } = self;
        Repairer { pool, checksums, suspects, writer }
    }

    /// The segments as they are now, no longer growing and with their files pinned, up to the first
    /// that is gone.
    fn pin<'a>(
        &self,
        segments: impl IntoIterator<Item = &'a Segment>,
    ) -> Result<(Pin, Vec<Arc<Segment>>), Fault> {
        let segments: Vec<_> = segments.into_iter().collect();
        if segments.iter().any(|segment| self.index.is_open(segment)) {
            self.writer.end_segment()?;
        }
        let pin = self.pending_frees.pin();
        let present = segments.iter().map_while(|it| self.index.segment_at(it.start).transpose());
        Ok((pin, present.collect::<Result<_, _>>()?))
    }
}
