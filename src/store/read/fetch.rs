//! Obtains blocks of a segment, whatever state its columns are in.
//!
//! Reading, promoting, rebuilding and scrubbing all use this loop: say which blocks are wanted,
//! read the fewest blocks that yield them, verify each, and plan again without any that fail. A
//! block is returned only if it matches its checksum, whether it was read or reconstructed.

use std::ops::Range;

use super::checksums::Checksums;
use super::column_read::{BlockId, ColumnBlocks, ColumnRead, ColumnState, ReadPriority};
use super::stripe_plan::StripePlan;
use super::verified_blocks::Blocks;
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::CellSet;
use crate::pool::{Fault, Pool};
use crate::store::base::{PlacedStripe, Segment, column};

pub(crate) struct Fetch<'a> {
    pool: &'a Pool,
    segment: &'a Segment,
    priority: ReadPriority,
    stripes: Vec<PlacedStripe>,
    /// One for each of `stripes`.
    plans: Vec<StripePlan>,
    /// By column.
    states: Vec<ColumnState>,
    buffers: Vec<Buffer>,
    in_flight: Vec<ColumnRead>,
}

impl<'a> Fetch<'a> {
    /// Prepares for the stripes that hold these data blocks. Nothing is wanted yet.
    pub(crate) fn new(
        pool: &'a Pool,
        segment: &'a Segment,
        blocks: Range<usize>,
        priority: ReadPriority,
    ) -> Self {
        let stripes = segment.stripes(blocks);
        let plans = stripes.iter().map(|placed| StripePlan::new(placed.stripe)).collect();
        let state = |column| match column::link(pool, segment, column) {
            None => ColumnState::Offline,
            Some(_) if priority == ReadPriority::Background => ColumnState::Healthy,
            Some(link) if link.member().is_slow() => ColumnState::Slow,
            Some(link) if link.member().is_late() => ColumnState::Late,
            Some(_) => ColumnState::Healthy,
        };
        let states = (0..segment.shape().width()).map(state).collect();
        let (buffers, in_flight) = Default::default();
        Self { pool, segment, priority, stripes, plans, states, buffers, in_flight }
    }

    pub(crate) fn stripes(&self) -> &[PlacedStripe] {
        &self.stripes
    }

    pub(crate) fn state(&self, column: usize) -> ColumnState {
        self.states[column]
    }

    /// Sets the state of a column before anything is read.
    pub(crate) fn assume(&mut self, column: usize, state: ColumnState) {
        self.states[column] = state;
    }

    /// The ids of the segment's data `blocks`, as far as they are in the fetched stripes.
    pub(crate) fn data_block_ids(&self, blocks: Range<usize>) -> Vec<BlockId> {
        let of_stripe = |(stripe, placed): (usize, &PlacedStripe)| {
            let (geometry, own) = (placed.stripe, placed.data_blocks());
            (blocks.start.max(own.start)..blocks.end.min(own.end)).map(move |block| {
                let (cell, slice) = geometry.cell_and_slice_of(block - own.start);
                BlockId { stripe, cell, slice }
            })
        };
        self.stripes.iter().enumerate().flat_map(of_stripe).collect()
    }

    /// The ids of a column's blocks, each with its position in the file.
    pub(crate) fn column_block_ids(&self, column: usize) -> impl Iterator<Item = (usize, BlockId)> {
        self.stripes.iter().enumerate().flat_map(move |(stripe, placed)| {
            let cells = placed.stripe.column_cells_and_slices(column);
            let ids = cells.map(move |(cell, slice)| BlockId { stripe, cell, slice });
            (placed.column_starts[column]..).zip(ids)
        })
    }

    /// A verified block, if it has been obtained.
    pub(crate) fn block(&self, id: BlockId) -> Option<&[u8]> {
        let (buffer, index) = self.plans[id.stripe].slot(id)?;
        Some(self.buffers[buffer as usize].block(index as usize))
    }

    /// The blocks with these ids, if all have been obtained.
    pub(super) fn into_blocks(self, ids: &[BlockId]) -> Option<Blocks> {
        let slots = ids.iter().map(|id| self.plans[id.stripe].slot(*id));
        Some(Blocks::new(self.buffers, slots.collect::<Option<_>>()?))
    }

    /// Whether the block in the column file was read and is wrong.
    pub(crate) fn is_bad(&self, id: BlockId) -> bool {
        self.plans[id.stripe].is_bad(id)
    }

    /// Marks a block as bad, even if it matched its checksum.
    pub(crate) fn mark_bad(&mut self, id: BlockId) {
        self.plans[id.stripe].mark_bad(id);
    }

    /// Starts the reads that the blocks with these ids need, and meanwhile loads their checksums.
    /// Call this first, and [`Self::collect`] next.
    pub(crate) fn begin(
        &mut self,
        ids: impl IntoIterator<Item = BlockId>,
        checksums: &Checksums,
    ) -> Result<(), Fault> {
        self.ask_for(ids);
        if let Some(first) =
            self.stripes.first().filter(|_| self.priority != ReadPriority::Foreground)
        {
            checksums.load_around(self.segment, first.first_block, &self.states);
        }
        for (placed, plan) in self.stripes.iter().zip(&mut self.plans) {
            plan.set_checksums(checksums.of(self.segment, placed.data_blocks())?);
        }
        // Blocks that cannot be verified must not count as errors of their backends.
        if self.plans.iter().any(StripePlan::is_unverifiable) {
            self.in_flight.clear();
            self.start_reads();
        }
        Ok(())
    }

    /// Obtains as many of the requested blocks as possible.
    pub(crate) fn collect(&mut self) {
        while !self.in_flight.is_empty() {
            self.finish_reads();
            self.start_reads();
        }
        self.reconstruct();
    }

    /// Requests further blocks, and obtains as many as possible.
    pub(crate) fn obtain(&mut self, ids: impl IntoIterator<Item = BlockId>) {
        self.ask_for(ids);
        self.collect();
    }

    /// Obtains all of the stripes' data, and returns the segment's data blocks that are beyond recovery.
    pub(crate) fn lost_blocks(&mut self) -> Vec<Range<usize>> {
        let ids = self.data_block_ids(0..usize::MAX);
        self.obtain(ids.iter().copied());
        let mut lost = Vec::<Range<usize>>::new();
        for id in ids.into_iter().filter(|id| self.block(*id).is_none()) {
            let placed = &self.stripes[id.stripe];
            let block = placed.first_block + placed.stripe.data_block(id.cell, id.slice);
            match lost.last_mut() {
                Some(last) if last.end == block => last.end += 1,
                _ => lost.push(block..block + 1),
            }
        }
        lost
    }

    /// Whether the fetch found anything that a scrub of the segment should repair.
    pub(crate) fn met_damage(&self) -> bool {
        self.states.contains(&ColumnState::Faulty)
            || self.states.contains(&ColumnState::FileMissing)
            || self.plans.iter().any(StripePlan::has_bad_blocks)
    }

    /// Whether a column or the checksums could not be read.
    pub(crate) fn met_errors(&self) -> bool {
        self.states.contains(&ColumnState::Faulty)
            || self.plans.iter().any(StripePlan::is_unverifiable)
    }

    fn ask_for(&mut self, ids: impl IntoIterator<Item = BlockId>) {
        ids.into_iter().for_each(|id| self.plans[id.stripe].want(id));
        self.start_reads();
    }

    fn cells_where(&self, is_chosen: impl Fn(ColumnState) -> bool) -> CellSet {
        let layout = self.segment.shape().layout();
        let columns = (0..layout.width()).filter(|column| is_chosen(self.states[*column]));
        columns.flat_map(|column| layout.column(column).iter().copied()).collect()
    }

    /// Plans, and starts the reads that the plans need, on all columns at once. If no read is in
    /// flight afterwards, none is needed. Each round either obtains all that was planned or finds
    /// another failure.
    fn start_reads(&mut self) {
        let layout = self.segment.shape().layout();
        while self.in_flight.is_empty()
            && let needed = self.plan()
            && !needed.is_empty()
        {
            let is_needed =
                |column: &usize| layout.column(*column).iter().any(|cell| needed.contains(*cell));
            (0..layout.width()).filter(is_needed).for_each(|column| self.start_read(column));
        }
    }

    /// Returns the cells that any stripe has to read.
    fn plan(&mut self) -> CellSet {
        let gone = self
            .cells_where(|state| matches!(state, ColumnState::FileMissing | ColumnState::Offline));
        let may_bypass = self.priority != ReadPriority::Background;
        let is_worse = |state| matches!(state, ColumnState::Late | ColumnState::Faulty);
        let has_worse = self.states.iter().copied().any(is_worse);
        let is_avoided = |state| is_worse(state) || (state == ColumnState::Slow && !has_worse);
        let avoided = self.cells_where(|state| may_bypass && is_avoided(state)) | gone;
        self.plans.iter_mut().fold(CellSet::default(), |all, plan| all | plan.plan(gone, avoided))
    }

    fn start_read(&mut self, column: usize) {
        let is_needed = |(_, id): &(usize, BlockId)| self.plans[id.stripe].is_to_be_read(*id);
        let batch: ColumnBlocks = self.column_block_ids(column).filter(is_needed).collect();
        let (segment, priority) = (self.segment, self.priority);
        let start =
            |link, batch| ColumnRead::start(link, segment.file(column), column, batch, priority);
        match column::link(self.pool, segment, column) {
            None => self.states[column] = ColumnState::Offline,
            Some(link) if self.states[column] == ColumnState::Faulty => {
                for block in batch {
                    self.finish_read(start(link.clone(), vec![block]));
                }
            }
            Some(link) => self.in_flight.push(start(link, batch)),
        }
    }

    fn finish_reads(&mut self) {
        for read in std::mem::take(&mut self.in_flight) {
            let state = &mut self.states[read.column];
            if self.priority != ReadPriority::Background
                && *state == ColumnState::Healthy
                && !read.request.is_fast()
            {
                *state = ColumnState::Late;
            } else {
                self.finish_read(read);
            }
        }
    }

    fn finish_read(&mut self, ColumnRead { link, column, batch, request }: ColumnRead) {
        let has_failed_before = !matches!(
            self.states[column],
            ColumnState::Healthy | ColumnState::Slow | ColumnState::Late
        );
        match request.wait() {
            Ok((buffer, present)) => {
                link.member().count_read((present * BLOCK_BYTES) as u64);
                let wrong = self.keep(buffer, batch.iter().take(present).map(|(_, id)| *id));
                let cut_off = batch[present..].iter().map(|(_, id)| *id);
                let bad: Vec<_> = wrong.into_iter().chain(cut_off).collect();
                if !bad.is_empty() {
                    link.member().count_checksum_errors(bad.len() as u64);
                }
                bad.into_iter().for_each(|id| self.mark_bad(id));
            }
            Err(_) if !link.member().is_readable() => self.states[column] = ColumnState::Offline,
            Err(fault) if fault.is_not_found() => self.states[column] = ColumnState::FileMissing,
            Err(_) if !has_failed_before => self.states[column] = ColumnState::Faulty,
            Err(_) => batch.iter().for_each(|(_, id)| self.mark_bad(*id)),
        }
    }

    /// Keeps the blocks of `buffer` under these ids, and returns the ids of those that fail their
    /// checksums.
    fn keep(&mut self, buffer: Buffer, ids: impl Iterator<Item = BlockId>) -> Vec<BlockId> {
        let mut wrong = Vec::new();
        for (index, id) in ids.enumerate() {
            let slot = (self.buffers.len() as u32, index as u32);
            if !self.plans[id.stripe].accept(id, buffer.block(index), slot) {
                wrong.push(id);
            }
        }
        self.buffers.push(buffer);
        wrong
    }

    fn reconstruct(&mut self) {
        for stripe in 0..self.plans.len() {
            let plans = self.plans[stripe].take_recoveries();
            if plans.is_empty() {
                continue;
            }
            let mut buffer =
                Buffer::scratch(plans.iter().map(|(_, plan)| plan.outputs().len()).sum());
            let mut free_blocks = buffer.chunks_exact_mut(BLOCK_BYTES);
            for (slice, plan) in &plans {
                let input =
                    |cell: &usize| self.block(BlockId { stripe, cell: *cell, slice: *slice });
                let inputs: Vec<_> = plan.inputs().iter().filter_map(input).collect();
                let mut outputs: Vec<_> = free_blocks.by_ref().take(plan.outputs().len()).collect();
                plan.run(&inputs, &mut outputs);
            }
            let made = plans.iter().flat_map(|(slice, plan)| {
                plan.outputs().iter().map(|cell| BlockId { stripe, cell: *cell, slice: *slice })
            });
            if !self.keep(buffer, made).is_empty() {
                log::error!(
                    "blocks rebuilt from valid blocks fail their checksums: is the memory faulty?"
                );
            }
        }
    }
}
