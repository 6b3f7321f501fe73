//! Obtaining blocks of a segment, whatever state its columns are in.
//!
//! Reading, promoting, rebuilding and scrubbing all come down to this: say which blocks are
//! wanted, read the fewest that give them, verify each, and plan again around any that fail. A
//! block is handed out only if it matches its sum, whether it was read or reconstructed.

use std::ops::Range;
use std::sync::Arc;

use super::address::push_joined;
use super::checksum::block_sum;
use super::segment::PlacedStripe;
use super::{Segment, Span, Store};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::{CellSet, Plan, Question};
use crate::pool::{Fault, Link, Request};

/// One block of one of the fetched stripes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Place {
    pub(super) stripe: usize,
    pub(super) cell: usize,
    pub(super) slice: usize,
}

/// Whether to spend more reads in order to wait less.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    /// Go round a backend that is slow.
    Hurried,
    Patient,
}

/// What is known of a column.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Condition {
    Fine,
    /// Its member is slow, so it is read only if there is no other way.
    Slow,
    /// A read failed, so it is read a block at a time to find out which are bad.
    Faulty,
    /// Its member is there and its file is not.
    Vanished,
    /// Its member is away, or it has yet to be written.
    Away,
}

pub(super) struct Fetch<'a> {
    store: &'a Store,
    segment: &'a Segment,
    urgency: Urgency,
    pub(super) stripes: Vec<PlacedStripe>,
    pub(super) conditions: Vec<Condition>,
    work: Vec<Work>,
    buffers: Vec<Buffer>,
    under_way: Vec<Read>,
}

/// A request for blocks of one column.
struct Read {
    link: Link,
    column: usize,
    batch: Batch,
    /// The blocks in order, and how many of them the file reaches to.
    request: Request<(Buffer, usize)>,
}

/// The state of one stripe.
struct Work {
    /// Of its data blocks, once they have been read.
    sums: Vec<u64>,
    /// Its sums cannot be read, so nothing in it can be trusted.
    is_unverifiable: bool,
    slices: Vec<Slice>,
    /// For each cell and slice, the buffer and the block in it.
    held: Vec<Option<(u32, u32)>>,
}

#[derive(Clone, Default)]
struct Slice {
    wanted: CellSet,
    held: CellSet,
    /// Read, and found wrong.
    bad: CellSet,
    to_read: CellSet,
    plan: Option<Arc<Plan>>,
}

/// Blocks that are read from one column by one request, each with its position in the file.
type Batch = Vec<(usize, Place)>;

impl<'a> Fetch<'a> {
    /// Prepares for the stripes that hold these data blocks. Nothing is wanted yet.
    pub(super) fn new(
        store: &'a Store,
        segment: &'a Segment,
        blocks: Range<usize>,
        urgency: Urgency,
    ) -> Self {
        let stripes = segment.stripes(blocks);
        let prepare = |placed: &PlacedStripe| {
            let (cells, slices) = (placed.stripe.layout.cells(), placed.stripe.slices());
            Work {
                sums: Vec::new(),
                is_unverifiable: false,
                slices: vec![Slice::default(); slices],
                held: vec![None; cells * slices],
            }
        };
        let work = stripes.iter().map(prepare).collect();
        let condition = |column| match store.link_to(segment, column) {
            None => Condition::Away,
            Some(link) if urgency == Urgency::Hurried && link.member().is_slow() => Condition::Slow,
            Some(_) => Condition::Fine,
        };
        let conditions = (0..segment.shape().width()).map(condition).collect();
        let (buffers, under_way) = Default::default();
        Self { store, segment, urgency, stripes, conditions, work, buffers, under_way }
    }

    /// The places of those of the segment's data blocks in `blocks` that the stripes hold.
    pub(super) fn data_places(&self, blocks: Range<usize>) -> Vec<Place> {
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
    pub(super) fn column_places(&self, column: usize) -> impl Iterator<Item = (usize, Place)> {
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
    pub(super) fn block(&self, place: Place) -> Option<&[u8]> {
        let (buffer, index) = self.work[place.stripe].held[self.slot(place)]?;
        Some(self.buffers[buffer as usize].block(index as usize))
    }

    /// Whether the block in the column file was read and is wrong.
    pub(super) fn is_bad(&self, place: Place) -> bool {
        self.work[place.stripe].slices[place.slice].bad.contains(place.cell)
    }

    /// Counts a block as wrong although it matched its sum.
    pub(super) fn distrust(&mut self, place: Place) {
        let slot = self.slot(place);
        let work = &mut self.work[place.stripe];
        work.held[slot] = None;
        work.slices[place.slice].held.remove(place.cell);
        work.slices[place.slice].bad.insert(place.cell);
    }

    /// Starts reading what `places` take, and meanwhile gets the sums to verify them by. This
    /// comes first, and [`Self::collect`] next.
    pub(super) fn begin(&mut self, places: impl IntoIterator<Item = Place>) -> Result<(), Fault> {
        self.ask_for(places);
        for (placed, work) in self.stripes.iter().zip(&mut self.work) {
            match self.store.sums(self.segment, placed.data_blocks())? {
                Some(sums) => work.sums = sums,
                None => work.is_unverifiable = true,
            }
        }
        // Blocks that cannot be verified must not be held against their members.
        if self.work.iter().any(|work| work.is_unverifiable) {
            self.under_way.clear();
            self.start_reads();
        }
        Ok(())
    }

    /// Obtains as much as can be of what has been asked for.
    pub(super) fn collect(&mut self) {
        while !self.under_way.is_empty() {
            self.finish_reads();
            self.start_reads();
        }
        self.reconstruct();
    }

    /// Obtains as many of some further `places` as can be.
    pub(super) fn obtain(&mut self, places: impl IntoIterator<Item = Place>) {
        self.ask_for(places);
        self.collect();
    }

    /// Obtains all of the stripes' data, and returns what is beyond recovery.
    pub(super) fn lost_data(&mut self) -> Vec<Span> {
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
    pub(super) fn met_damage(&self) -> bool {
        self.conditions
            .iter()
            .any(|condition| matches!(condition, Condition::Faulty | Condition::Vanished))
            || self.work.iter().flat_map(|work| &work.slices).any(|slice| !slice.bad.is_empty())
    }

    /// Whether a column or the checksums could not be read.
    pub(super) fn met_errors(&self) -> bool {
        self.conditions.contains(&Condition::Faulty)
            || self.work.iter().any(|work| work.is_unverifiable)
    }

    fn ask_for(&mut self, places: impl IntoIterator<Item = Place>) {
        for place in places {
            self.work[place.stripe].slices[place.slice].wanted.insert(place.cell);
        }
        self.start_reads();
    }

    fn slot(&self, place: Place) -> usize {
        place.cell * self.work[place.stripe].slices.len() + place.slice
    }

    fn cells_where(&self, is_chosen: impl Fn(Condition) -> bool) -> CellSet {
        let layout = self.segment.shape().layout();
        let columns = (0..layout.width()).filter(|column| is_chosen(self.conditions[*column]));
        columns.flat_map(|column| layout.column(column).iter().copied()).collect()
    }

    /// Decides how each slice gets what it lacks, and says whether that takes any reads.
    fn plan(&mut self) -> bool {
        let gone = self
            .cells_where(|condition| matches!(condition, Condition::Vanished | Condition::Away));
        let is_hurried = self.urgency == Urgency::Hurried;
        let shunned =
            self.cells_where(|condition| is_hurried && condition != Condition::Fine) | gone;
        let mut needs_reads = false;
        for (placed, work) in self.stripes.iter().zip(&mut self.work) {
            if work.is_unverifiable {
                work.slices.fill(Slice::default());
                continue;
            }
            for (index, slice) in work.slices.iter_mut().enumerate() {
                let (layout, used) = (placed.stripe.layout, placed.stripe.used_cells(index));
                let ask = |wanted, lost| {
                    layout.plan(&Question { wanted, lost, at_hand: slice.held, used })
                };
                let (mut wanted, mut lost) =
                    (slice.wanted - slice.held, (shunned | slice.bad) - slice.held);
                let mut plan = None;
                while !(wanted & lost).is_empty() && plan.is_none() {
                    let truly_lost = (gone | slice.bad) - slice.held;
                    match ask(wanted, lost) {
                        Ok(found) => plan = Some(found),
                        Err(_) if lost != truly_lost => lost = truly_lost,
                        Err(unrecoverable) => wanted -= unrecoverable.cells(),
                    }
                }
                let inputs: CellSet =
                    plan.iter().flat_map(|plan| plan.inputs().iter().copied()).collect();
                (slice.to_read, slice.plan) = ((inputs | (wanted - lost)) - slice.held, plan);
                needs_reads |= !slice.to_read.is_empty();
            }
        }
        needs_reads
    }

    /// Plans, and starts the reads that the plans call for. If none is under way afterwards, none
    /// is needed.
    fn start_reads(&mut self) {
        while self.under_way.is_empty() && self.plan() {
            self.start_planned_reads();
        }
    }

    /// All columns are read at once. Each round either obtains all that was planned or learns of
    /// something else that is wrong.
    fn start_planned_reads(&mut self) {
        let needed = self
            .work
            .iter()
            .flat_map(|work| &work.slices)
            .fold(CellSet::default(), |all, slice| all | slice.to_read);
        let layout = self.segment.shape().layout();
        for column in (0..layout.width())
            .filter(|column| layout.column(*column).iter().any(|cell| needed.contains(*cell)))
        {
            let is_needed = |(_, place): &(usize, Place)| {
                self.work[place.stripe].slices[place.slice].to_read.contains(place.cell)
            };
            let batch: Batch = self.column_places(column).filter(is_needed).collect();
            match self.store.link_to(self.segment, column) {
                None => self.conditions[column] = Condition::Away,
                Some(link) if self.conditions[column] == Condition::Faulty => {
                    for block in batch {
                        self.finish_read(self.start_read(link.clone(), column, vec![block]));
                    }
                }
                Some(link) => self.under_way.push(self.start_read(link, column, batch)),
            }
        }
    }

    fn finish_reads(&mut self) {
        for read in std::mem::take(&mut self.under_way) {
            if self.urgency == Urgency::Hurried
                && self.conditions[read.column] == Condition::Fine
                && !read.request.is_prompt()
            {
                self.conditions[read.column] = Condition::Slow;
            } else {
                self.finish_read(read);
            }
        }
    }

    fn start_read(&self, link: Link, column: usize, batch: Batch) -> Read {
        let file = self.segment.file(column);
        let runs: Vec<_> = batch
            .chunk_by(|first, second| first.0 + 1 == second.0)
            .map(|run| (run[0].0, run.len()))
            .collect();
        let blocks = batch.len();
        let request = link.read(move |backend| {
            let (mut buffer, mut done) = (Buffer::scratch(blocks), 0);
            for (position, len) in runs {
                let out = &mut buffer[done * BLOCK_BYTES..][..len * BLOCK_BYTES];
                let read = backend.read(&file, (position * BLOCK_BYTES) as u64, out)? / BLOCK_BYTES;
                done += read;
                if read < len {
                    break;
                }
            }
            Ok((buffer, done))
        });
        Read { link, column, batch, request }
    }

    fn finish_read(&mut self, Read { link, column, batch, request }: Read) {
        match request.wait() {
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
            Err(_) if matches!(self.conditions[column], Condition::Fine | Condition::Slow) => {
                self.conditions[column] = Condition::Faulty
            }
            Err(_) => batch.iter().for_each(|(_, place)| self.distrust(*place)),
        }
    }

    /// Takes the blocks of `buffer` as those of `places`, and returns those that fail their sums.
    fn keep(&mut self, buffer: Buffer, places: impl Iterator<Item = Place>) -> Vec<Place> {
        let mut wrong = Vec::new();
        for (index, place) in places.enumerate() {
            let (slot, stripe) = (self.slot(place), self.stripes[place.stripe].stripe);
            let work = &mut self.work[place.stripe];
            let expected = stripe.expected_sum(&work.sums, place.cell, place.slice);
            if !work.sums.is_empty() && expected == block_sum(buffer.block(index)) {
                work.held[slot] = Some((self.buffers.len() as u32, index as u32));
                work.slices[place.slice].held.insert(place.cell);
            } else {
                wrong.push(place);
            }
        }
        self.buffers.push(buffer);
        wrong
    }

    fn reconstruct(&mut self) {
        for stripe in 0..self.work.len() {
            let slices = self.work[stripe].slices.iter_mut().enumerate();
            let plans: Vec<_> =
                slices.filter_map(|(slice, state)| Some((slice, state.plan.take()?))).collect();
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

impl Store {
    pub(super) fn link_to(&self, segment: &Segment, column: usize) -> Option<Link> {
        self.pool.member(segment.record.columns[column].member)?.link()
    }
}
