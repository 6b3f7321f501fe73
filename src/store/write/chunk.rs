//! A chunk of dirty data, and the computation of its checksums and parity.
//!
//! A chunk's bytes never change. It is encoded once for each geometry that it is written under, by
//! whichever thread asks first.

use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::Shape;
use crate::pool::Pool;
use crate::store::base::{Address, Span, Stripe, block_checksum};

/// The shape and size of a full stripe.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Geometry {
    pub(super) shape: Shape,
    pub(super) stripe_blocks: usize,
}

impl Geometry {
    pub(super) fn of(shape: Shape, pool: &Pool) -> Self {
        Self { shape, stripe_blocks: pool.settings().stripe_blocks(shape) }
    }

    /// The geometry that the next segment is likely to have.
    pub(super) fn expected_in(pool: &Pool) -> Self {
        let wanted = pool.settings().shape;
        Self::of(pool.free_space().shape_for(wanted).unwrap_or(wanted), pool)
    }
}

/// Whole blocks that will not change again. A chunk is sized to be one stripe, but if a backend is
/// lost before the chunk is synced, it is encoded again for the remaining backends.
pub(crate) struct Chunk {
    span: Span,
    data: Buffer,
    parity_bytes: u64,
    /// Whether it must not share a segment with the chunks before it.
    pub(super) begins_segment: bool,
    has_been_written: AtomicBool,
    /// Guards the last encoding, and is held during encoding so that the work is not done twice.
    encoding: Mutex<Option<Arc<Encoding>>>,
}

/// A chunk's checksums and parity under one geometry.
pub(super) struct Encoding {
    geometry: Geometry,
    /// The checksums of the data blocks.
    pub(super) checksums: Vec<u64>,
    stripes: Vec<EncodedStripe>,
}

struct EncodedStripe {
    stripe: Stripe,
    /// Its bytes within the chunk.
    data: Range<usize>,
    /// A whole element for each parity cell, of which only the stored blocks are defined.
    parity: Buffer,
}

impl Encoding {
    pub(super) fn stripes(&self) -> impl Iterator<Item = Stripe> {
        self.stripes.iter().map(|encoded| encoded.stripe)
    }
}

impl Chunk {
    pub(super) fn new(
        start: Address,
        data: Buffer,
        blocks: usize,
        shape: Shape,
        begins_segment: bool,
    ) -> Self {
        let layout = shape.layout();
        let parity_bytes =
            blocks * BLOCK_BYTES * (layout.cells() - layout.data_cells()) / layout.data_cells();
        Self {
            span: Span::of_blocks(start, blocks),
            data,
            parity_bytes: parity_bytes as u64,
            begins_segment,
            has_been_written: false.into(),
            encoding: Mutex::new(None),
        }
    }

    pub(super) fn span(&self) -> Span {
        self.span
    }

    /// The memory that it takes, with its parity until it is written.
    pub(super) fn weight_bytes(&self, is_written: bool) -> u64 {
        self.data.footprint_bytes() + if is_written { 0 } else { self.parity_bytes }
    }

    /// Prepares the encoding for the first write.
    pub(super) fn encode_ahead(&self, geometry: Geometry) {
        let mut known = self.encoding.lock();
        if known.is_none() && !self.has_been_written.load(Relaxed) {
            *known = Some(Arc::new(self.encode(geometry)));
        }
    }

    /// Drops the parity, which would have to be computed again after a failed sync anyway.
    pub(super) fn note_written(&self) {
        self.has_been_written.store(true, Relaxed);
        *self.encoding.lock() = None;
    }

    pub(crate) fn bytes(&self, part: Span) -> &[u8] {
        &self.data[part.bytes_from(self.span.start)]
    }

    /// Encodes the chunk, unless that has been done.
    pub(super) fn encoding(&self, geometry: Geometry) -> Arc<Encoding> {
        let mut known = self.encoding.lock();
        let reusable = known.take().filter(|known| known.geometry == geometry);
        Arc::clone(known.insert(reusable.unwrap_or_else(|| Arc::new(self.encode(geometry)))))
    }

    fn encode(&self, geometry: Geometry) -> Encoding {
        let mut checksums = vec![0; self.span.len as usize / BLOCK_BYTES];
        let encode_stripe = |(index, checksums): (usize, &mut [u64])| {
            let stripe = Stripe::new(geometry.shape, checksums.len());
            let start = index * geometry.stripe_blocks * BLOCK_BYTES;
            let data = start..start + stripe.blocks * BLOCK_BYTES;
            let parity = checksum_and_encode(stripe, &self.data[data.clone()], checksums);
            EncodedStripe { stripe, data, parity }
        };
        let stripes =
            checksums.chunks_mut(geometry.stripe_blocks).enumerate().map(encode_stripe).collect();
        Encoding { geometry, checksums, stripes }
    }

    /// The cells of `column`, in the order they are stored.
    pub(super) fn column<'a>(
        &'a self,
        encoding: &'a Encoding,
        column: usize,
    ) -> impl Iterator<Item = IoSlice<'a>> {
        encoding.stripes.iter().flat_map(move |EncodedStripe { stripe, data, parity }| {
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
