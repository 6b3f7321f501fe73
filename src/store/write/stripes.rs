//! Blocks that are about to be stored, with their checksums and parity.

use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::Shape;
use crate::store::base::{Stripe, block_checksum};

/// Consecutive stripes, of which only the last may be partial.
pub(super) struct EncodedStripes {
    data: Arc<Buffer>,
    /// The checksums of the data blocks.
    pub(super) checksums: Vec<u64>,
    stripes: Vec<EncodedStripe>,
}

struct EncodedStripe {
    stripe: Stripe,
    /// Its bytes within the data.
    data: Range<usize>,
    /// A whole element for each parity cell, of which only the stored blocks are defined.
    parity: Buffer,
}

impl EncodedStripes {
    /// Encodes the first `blocks` of `data`.
    pub(super) fn new(
        data: Arc<Buffer>,
        blocks: usize,
        shape: Shape,
        stripe_blocks: usize,
    ) -> Self {
        let mut checksums = vec![0; blocks];
        let encode_stripe = |(index, checksums): (usize, &mut [u64])| {
            let stripe = Stripe::new(shape, checksums.len());
            let start = index * stripe_blocks * BLOCK_BYTES;
            let range = start..start + stripe.blocks * BLOCK_BYTES;
            let parity = checksum_and_encode(stripe, &data[range.clone()], checksums);
            EncodedStripe { stripe, data: range, parity }
        };
        let stripes = checksums.chunks_mut(stripe_blocks).enumerate().map(encode_stripe).collect();
        Self { data, checksums, stripes }
    }

    pub(super) fn stripes(&self) -> impl Iterator<Item = Stripe> {
        self.stripes.iter().map(|encoded| encoded.stripe)
    }

    /// The cells of `column`, in the order they are stored.
    pub(super) fn column(&self, column: usize) -> impl Iterator<Item = IoSlice<'_>> {
        self.stripes.iter().flat_map(move |EncodedStripe { stripe, data, parity }| {
            let cells = stripe.layout.column(column).iter().copied();
            let stored = cells.filter(|cell| stripe.cell_blocks(*cell) > 0);
            stored.map(move |cell| {
                let (elements, index) = match cell.checked_sub(stripe.layout.data_cells()) {
                    None => (&self.data[data.clone()], cell),
                    Some(index) => (&parity[..], index),
                };
                let element = &elements[index * stripe.slices() * BLOCK_BYTES..];
                IoSlice::new(&element[..stripe.cell_blocks(cell) * BLOCK_BYTES])
            })
        })
    }
}

/// Gathers blocks into full stripes. A compressed chunk has any size, and as a stripe of its own it would
/// waste parity and make the disks' requests small.
pub(super) struct StripeBuffer {
    shape: Shape,
    stripe_blocks: usize,
    /// The stripe that is being filled, and how many of its bytes are.
    filling: Option<(Buffer, usize)>,
}

impl StripeBuffer {
    pub(super) fn new(shape: Shape, stripe_blocks: usize) -> Self {
        Self { shape, stripe_blocks, filling: None }
    }

    pub(super) fn len_bytes(&self) -> usize {
        self.filling.as_ref().map_or(0, |(_, used)| *used)
    }

    /// Appends whole blocks, and returns the stripes that they have filled.
    pub(super) fn push(&mut self, mut blocks: &[u8]) -> Vec<Arc<EncodedStripes>> {
        let mut full = Vec::new();
        while !blocks.is_empty() {
            let (buffer, used) =
                self.filling.get_or_insert_with(|| (Buffer::scratch(self.stripe_blocks), 0));
            let (now, later) = blocks.split_at(blocks.len().min(buffer.len() - *used));
            buffer[*used..][..now.len()].copy_from_slice(now);
            (*used, blocks) = (*used + now.len(), later);
            if *used == buffer.len() {
                full.extend(self.take());
            }
        }
        full
    }

    /// Ends the stripe that is being filled, if there is one.
    pub(super) fn take(&mut self) -> Option<Arc<EncodedStripes>> {
        let (buffer, used) = self.filling.take()?;
        let blocks = used / BLOCK_BYTES;
        Some(Arc::new(EncodedStripes::new(buffer.into(), blocks, self.shape, self.stripe_blocks)))
    }
}

/// Works a slice at a time, so that each block is still in the processor's cache when it is needed
/// the second time.
fn checksum_and_encode(stripe: Stripe, data: &[u8], checksums: &mut [u64]) -> Buffer {
    let (layout, slices) = (stripe.layout, stripe.slices());
    let mut parity = Buffer::scratch((layout.cells() - layout.data_cells()) * slices);
    let block = |index: usize| &data[index * BLOCK_BYTES..][..BLOCK_BYTES];
    for slice in 0..slices {
        let used = stripe.used_cells(slice);
        for index in (0..used).map(|cell| stripe.data_block(cell, slice)) {
            checksums[index] = block_checksum(block(index));
        }
        let plan = layout.encoding(used);
        let inputs: Vec<_> =
            plan.inputs().iter().map(|cell| block(stripe.data_block(*cell, slice))).collect();
        let elements = parity.chunks_exact_mut(slices * BLOCK_BYTES).zip(layout.data_cells()..);
        let touched = elements.filter(|(_, cell)| plan.outputs().binary_search(cell).is_ok());
        let mut outputs: Vec<_> = touched
            .map(|(element, _)| &mut element[slice * BLOCK_BYTES..][..BLOCK_BYTES])
            .collect();
        // The parity of a small stripe is freshly zeroed, and so already in the processor's cache.
        match slices {
            1 => plan.run(&inputs, &mut outputs),
            _ => plan.run_streaming(&inputs, &mut outputs),
        }
    }
    parity
}
