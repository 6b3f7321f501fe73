//! Obtaining blocks of a segment, whatever state its columns are in.
//!
//! Reading, promoting, rebuilding and scrubbing all come down to this: say which blocks are
//! wanted, read the fewest that give them, verify each, and plan again around any that fail. A
//! block is handed out only if it matches its sum, whether it was read or reconstructed.

use std::ops::Range;

use super::blocks::Blocks;
use super::checksums::Checksums;
use super::column_read::{Batch, ColumnRead, Place, Reply};
use super::condition::{Condition, Urgency};
use super::stripe_plan::StripePlan;
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::CellSet;
use crate::pool::{Fault, Pool};
use crate::store::base::{PlacedStripe, Segment, Span, column, push_joined};

pub(crate) struct Fetch<'a> {
    pool: &'a Pool,
    segment: &'a Segment,
    urgency: Urgency,
    stripes: Vec<PlacedStripe>,
    /// One for each of `stripes`.
    plans: Vec<StripePlan>,
    /// By column.
    conditions: Vec<Condition>,
    buffers: Vec<Buffer>,
    under_way: Vec<ColumnRead>,
}

impl<'a> Fetch<'a> {
    /// Prepares for the stripes that hold these data blocks. Nothing is wanted yet.
    pub(crate) fn new(
        pool: &'a Pool,
        segment: &'a Segment,
        blocks: Range<usize>,
        urgency: Urgency,
    ) -> Self {
        let stripes = segment.stripes(blocks);
        let plans = stripes.iter().map(|placed| StripePlan::new(placed.stripe)).collect();
        let condition = |column| match column::link(pool, segment, column) {
            None => Condition::Away,
            Some(_) if urgency == Urgency::Patient => Condition::Fine,
            Some(link) if link.member().is_slow() => Condition::Slow,
            Some(link) if link.member().is_late() => Condition::Late,
            Some(_) => Condition::Fine,
        };
        let conditions = (0..segment.shape().width()).map(condition).collect();
        let (buffers, under_way) = Default::default();
        Self { pool, segment, urgency, stripes, plans, conditions, buffers, under_way }
    }

    pub(crate) fn stripes(&self) -> &[PlacedStripe] {
        &self.stripes
    }

    pub(crate) fn condition(&self, column: usize) -> Condition {
        self.conditions[column]
    }

    /// Says what is known of a column beforehand.
    pub(crate) fn assume(&mut self, column: usize, condition: Condition) {
        self.conditions[column] = condition;
    }

    /// The places of those of the segment's data blocks in `blocks` that the stripes hold.
    pub(crate) fn data_places(&self, blocks: Range<usize>) -> Vec<Place> {
        let of_stripe = |(stripe, placed): (usize, &PlacedStripe)| {
            let (geometry, own) = (placed.stripe, placed.data_blocks());
            (blocks.start.max(own.start)..blocks.end.min(own.end)).map(move |block| {
                let (cell, slice) = geometry.place_of(block - own.start);
                Place { stripe, cell, slice }
            })
        };
        self.stripes.iter().enumerate().flat_map(of_stripe).collect()
    }

    /// The places of a column's blocks, each with its position in the file.
    pub(crate) fn column_places(&self, column: usize) -> impl Iterator<Item = (usize, Place)> {
        self.stripes.iter().enumerate().flat_map(move |(stripe, placed)| {
            let places = placed.stripe.column_places(column).map(move |(cell, slice)| Place {
                stripe,
                cell,
                slice,
            });
            (placed.column_starts[column]..).zip(places)
        })
    }

    /// A verified block, if it has been obtained.
    pub(crate) fn block(&self, place: Place) -> Option<&[u8]> {
        let (buffer, index) = self.plans[place.stripe].slot(place)?;
        Some(self.buffers[buffer as usize].block(index as usize))
    }

    /// The blocks of `places`, if all have been obtained.
    pub(super) fn into_blocks(self, places: &[Place]) -> Option<Blocks> {
        let slots = places.iter().map(|place| self.plans[place.stripe].slot(*place));
        Some(Blocks::new(self.buffers, slots.collect::<Option<_>>()?))
    }

    /// Whether the block in the column file was read and is wrong.
    pub(crate) fn is_bad(&self, place: Place) -> bool {
        self.plans[place.stripe].is_bad(place)
    }

    /// Counts a block as wrong although it matched its sum.
    pub(crate) fn distrust(&mut self, place: Place) {
        self.plans[place.stripe].mark_bad(place);
    }

    /// Starts reading what `places` take, and meanwhile gets the sums to verify them by. This
    /// comes first, and [`Self::collect`] next.
    pub(crate) fn begin(
        &mut self,
        places: impl IntoIterator<Item = Place>,
        checksums: &Checksums,
    ) -> Result<(), Fault> {
        self.ask_for(places);
        if let Some(first) = self.stripes.first().filter(|_| self.urgency != Urgency::Hurried) {
            checksums.load_around(self.segment, first.first_block, &self.conditions);
        }
        for (placed, plan) in self.stripes.iter().zip(&mut self.plans) {
            plan.set_sums(checksums.of(self.segment, placed.data_blocks())?);
        }
        // Blocks that cannot be verified must not be held against their backends.
        if self.plans.iter().any(StripePlan::is_unverifiable) {
            self.under_way.clear();
            self.start_reads();
        }
        Ok(())
    }

    /// Obtains as much as can be of what has been asked for.
    pub(crate) fn collect(&mut self) {
        while !self.under_way.is_empty() {
            self.finish_reads();
            self.start_reads();
        }
        self.reconstruct();
    }

    /// Obtains as many of some further `places` as can be.
    pub(crate) fn obtain(&mut self, places: impl IntoIterator<Item = Place>) {
        self.ask_for(places);
        self.collect();
    }

    /// Obtains all of the stripes' data, and returns what is beyond recovery.
    pub(crate) fn lost_data(&mut self) -> Vec<Span> {
        let places = self.data_places(0..usize::MAX);
        self.obtain(places.iter().copied());
        let mut lost = Vec::new();
        for place in places.into_iter().filter(|place| self.block(*place).is_none()) {
            let placed = &self.stripes[place.stripe];
            let block = placed.first_block + placed.stripe.data_block(place.cell, place.slice);
            push_joined(&mut lost, self.segment.span_of(block..block + 1));
        }
        lost
    }

    /// Whether anything turned up that a scrub of the segment should put right.
    pub(crate) fn met_damage(&self) -> bool {
        self.conditions.iter().any(|it| matches!(it, Condition::Faulty | Condition::Vanished))
            || self.plans.iter().any(StripePlan::has_bad_blocks)
    }

    /// Whether a column or the checksums could not be read.
    pub(crate) fn met_errors(&self) -> bool {
        self.conditions.contains(&Condition::Faulty)
            || self.plans.iter().any(StripePlan::is_unverifiable)
    }

    fn ask_for(&mut self, places: impl IntoIterator<Item = Place>) {
        places.into_iter().for_each(|place| self.plans[place.stripe].want(place));
        self.start_reads();
    }

    fn cells_where(&self, is_chosen: impl Fn(Condition) -> bool) -> CellSet {
        let layout = self.segment.shape().layout();
        let columns = (0..layout.width()).filter(|column| is_chosen(self.conditions[*column]));
        columns.flat_map(|column| layout.column(column).iter().copied()).collect()
    }

    /// Plans, and starts the reads that the plans call for, all columns at once. If none is under
    /// way afterwards, none is needed. Each round either obtains all that was planned or learns of
    /// something else that is wrong.
    fn start_reads(&mut self) {
        let layout = self.segment.shape().layout();
        while self.under_way.is_empty()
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
        let gone = self.cells_where(|it| matches!(it, Condition::Vanished | Condition::Away));
        let is_hurried = self.urgency != Urgency::Patient;
        let is_worse = |it| matches!(it, Condition::Late | Condition::Faulty);
        let has_worse = self.conditions.iter().copied().any(is_worse);
        let is_avoided = |it| is_worse(it) || (it == Condition::Slow && !has_worse);
        let avoided = self.cells_where(|it| is_hurried && is_avoided(it)) | gone;
        self.plans.iter_mut().fold(CellSet::default(), |all, plan| all | plan.plan(gone, avoided))
    }

    fn start_read(&mut self, column: usize) {
        let is_needed =
            |(_, place): &(usize, Place)| self.plans[place.stripe].is_to_be_read(*place);
        let batch: Batch = self.column_places(column).filter(is_needed).collect();
        let (segment, urgency) = (self.segment, self.urgency);
        let start =
            |link, batch| ColumnRead::start(link, segment.file(column), column, batch, urgency);
        match column::link(self.pool, segment, column) {
            None => self.conditions[column] = Condition::Away,
            Some(link) if self.conditions[column] == Condition::Faulty => {
                for block in batch {
                    self.finish_read(start(link.clone(), vec![block]));
                }
            }
            Some(link) => self.under_way.push(start(link, batch)),
        }
    }

    fn finish_reads(&mut self) {
        for read in std::mem::take(&mut self.under_way) {
            if self.urgency != Urgency::Patient
                && self.conditions[read.column()] == Condition::Fine
                && !read.is_fast()
            {
                self.conditions[read.column()] = Condition::Late;
            } else {
                self.finish_read(read);
            }
        }
    }

    fn finish_read(&mut self, read: ColumnRead) {
        let column = read.column();
        let Reply { link, batch, blocks } = read.wait();
        match blocks {
            Ok((buffer, present)) => {
                link.member().count_read((present * BLOCK_BYTES) as u64);
                let wrong = self.keep(buffer, batch.iter().take(present).map(|(_, place)| *place));
                let cut_off = batch[present..].iter().map(|(_, place)| *place);
                let bad: Vec<_> = wrong.into_iter().chain(cut_off).collect();
                if !bad.is_empty() {
                    link.member().count_checksum_errors(bad.len() as u64);
                }
                bad.into_iter().for_each(|place| self.distrust(place));
            }
            Err(_) if !link.member().is_readable() => self.conditions[column] = Condition::Away,
            Err(fault) if fault.is_not_found() => self.conditions[column] = Condition::Vanished,
            Err(_)
                if matches!(
                    self.conditions[column],
                    Condition::Fine | Condition::Slow | Condition::Late
                ) =>
            {
                self.conditions[column] = Condition::Faulty
            }
            Err(_) => batch.iter().for_each(|(_, place)| self.distrust(*place)),
        }
    }

    /// Takes the blocks of `buffer` as those of `places`, and returns those that fail their sums.
    fn keep(&mut self, buffer: Buffer, places: impl Iterator<Item = Place>) -> Vec<Place> {
        let mut wrong = Vec::new();
        for (index, place) in places.enumerate() {
            let slot = (self.buffers.len() as u32, index as u32);
            if !self.plans[place.stripe].accept(place, buffer.block(index), slot) {
                wrong.push(place);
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
                let inputs: Vec<_> = plan
                    .inputs()
                    .iter()
                    .filter_map(|cell| self.block(Place { stripe, cell: *cell, slice: *slice }))
                    .collect();
                plan.run(
                    &inputs,
                    &mut free_blocks.by_ref().take(plan.outputs().len()).collect::<Vec<_>>(),
                );
            }
            let made = plans.iter().flat_map(|(slice, plan)| {
                plan.outputs().iter().map(|cell| Place { stripe, cell: *cell, slice: *slice })
            });
            if !self.keep(buffer, made).is_empty() {
                log::error!(
                    "blocks rebuilt from sound ones fail their sums: is the memory faulty?"
                );
            }
        }
    }
}
