//! The blocks that a fetch wants and has of one stripe, and the fewest reads that yield the rest.
//!
//! This does no I/O. A block counts as held only if it matches its checksum, and nothing is planned
//! for a stripe whose checksums cannot be read.

use std::sync::Arc;

use super::column_read::BlockId;
use crate::code::{CellSet, Plan, Question};
use crate::store::base::{Stripe, block_checksum};

/// The index of the fetch's buffer that holds a block, and the block's index in that buffer.
pub(super) type Slot = (u32, u32);

pub(super) struct StripePlan {
    stripe: Stripe,
    /// The checksums of the data blocks, once they have been loaded.
    checksums: Vec<u64>,
    /// The checksums cannot be read, so no block of the stripe can be trusted.
    is_unverifiable: bool,
    slices: Vec<Slice>,
    /// For each cell and slice.
    slots: Vec<Option<Slot>>,
}

#[derive(Clone, Default)]
struct Slice {
    wanted: CellSet,
    held: CellSet,
    /// Read, and found wrong.
    bad: CellSet,
    to_read: CellSet,
    recovery: Option<Arc<Plan>>,
}

impl StripePlan {
    pub(super) fn new(stripe: Stripe) -> Self {
        Self {
            stripe,
            checksums: Vec::new(),
            is_unverifiable: false,
            slices: vec![Slice::default(); stripe.slices()],
            slots: vec![None; stripe.layout.cells() * stripe.slices()],
        }
    }

    /// `None` means that the checksums cannot be read.
    pub(super) fn set_checksums(&mut self, checksums: Option<Vec<u64>>) {
        self.is_unverifiable = checksums.is_none();
        self.checksums = checksums.unwrap_or_default();
    }

    pub(super) fn is_unverifiable(&self) -> bool {
        self.is_unverifiable
    }

    pub(super) fn want(&mut self, id: BlockId) {
        self.slices[id.slice].wanted.insert(id.cell);
    }

    pub(super) fn slot(&self, id: BlockId) -> Option<Slot> {
        self.slots[self.index_of(id)]
    }

    /// Records that `block` is at `slot` if it matches its checksum, and says whether it does.
    pub(super) fn accept(&mut self, id: BlockId, block: &[u8], slot: Slot) -> bool {
        let expected = self.stripe.expected_checksum(&self.checksums, id.cell, id.slice);
        let is_right = !self.checksums.is_empty() && expected == block_checksum(block);
        if is_right {
            let index = self.index_of(id);
            self.slots[index] = Some(slot);
            self.slices[id.slice].held.insert(id.cell);
        }
        is_right
    }

    pub(super) fn mark_bad(&mut self, id: BlockId) {
        let index = self.index_of(id);
        self.slots[index] = None;
        self.slices[id.slice].held.remove(id.cell);
        self.slices[id.slice].bad.insert(id.cell);
    }

    pub(super) fn is_bad(&self, id: BlockId) -> bool {
        self.slices[id.slice].bad.contains(id.cell)
    }

    pub(super) fn has_bad_blocks(&self) -> bool {
        self.slices.iter().any(|slice| !slice.bad.is_empty())
    }

    /// Decides how each slice gets its missing blocks, and returns the cells that any slice has to
    /// read. Cells in `gone` cannot be read, and the other cells in `avoided` are read only if
    /// there is no other way.
    pub(super) fn plan(&mut self, gone: CellSet, avoided: CellSet) -> CellSet {
        let mut to_read = CellSet::default();
        if self.is_unverifiable {
            self.slices.fill(Slice::default());
            return to_read;
        }
        for (index, slice) in self.slices.iter_mut().enumerate() {
            slice.plan(self.stripe, index, gone, avoided);
            to_read |= slice.to_read;
        }
        to_read
    }

    pub(super) fn is_to_be_read(&self, id: BlockId) -> bool {
        self.slices[id.slice].to_read.contains(id.cell)
    }

    /// The XOR plans that reconstruct the blocks that were not read, each with its slice.
    pub(super) fn take_recoveries(&mut self) -> Vec<(usize, Arc<Plan>)> {
        let slices = self.slices.iter_mut().enumerate();
        slices.filter_map(|(index, slice)| Some((index, slice.recovery.take()?))).collect()
    }

    fn index_of(&self, id: BlockId) -> usize {
        id.cell * self.slices.len() + id.slice
    }
}

impl Slice {
    fn plan(&mut self, stripe: Stripe, index: usize, gone: CellSet, avoided: CellSet) {
        let (at_hand, used) = (self.held, stripe.used_cells(index));
        let (mut wanted, mut lost) = (self.wanted - at_hand, (avoided | self.bad) - at_hand);
        let mut recovery = None;
        while !(wanted & lost).is_empty() && recovery.is_none() {
            let truly_lost = (gone | self.bad) - at_hand;
            match stripe.layout.plan(&Question { wanted, lost, at_hand, used }) {
                Ok(found) => recovery = Some(found),
                Err(_) if lost != truly_lost => lost = truly_lost,
                Err(unrecoverable) => wanted -= unrecoverable.cells(),
            }
        }
        let inputs: CellSet =
            recovery.iter().flat_map(|plan| plan.inputs().iter().copied()).collect();
        (self.to_read, self.recovery) = ((inputs | (wanted - lost)) - at_hand, recovery);
    }
}
