//! The segment that is being written.
//!
//! Its columns only grow. After any failure it is abandoned, and the part that was synced before
//! remains a valid segment.

use std::io::IoSlice;
use std::sync::Arc;

use super::chunk::{Chunk, Geometry, StoredBlocks};
use super::stripes::{EncodedStripes, StripeBuffer};
use crate::backend::BLOCK_BYTES;
use crate::pool::{Fault, Link, MemberId, Placement, Pool, Request};
use crate::store::base::{Address, MAX_RUNS, Segment, Span, checksum_table, column};
use crate::store::frames::{Entry, FrameRow, Framer};
use crate::store::space::Accounting;

/// Why the open segment has to be abandoned.
pub(super) struct WriteFailure {
    pub(super) fault: Fault,
    /// The backends that turned out to be full.
    pub(super) full: Vec<MemberId>,
}

impl From<Fault> for WriteFailure {
    fn from(fault: Fault) -> Self {
        Self { fault, full: Vec::new() }
    }
}

pub(super) struct OpenSegment {
    pool: Arc<Pool>,
    /// The segment with all that has been written.
    pub(super) segment: Segment,
    /// The segment as the catalog has it, with all that has been synced.
    recorded: Option<Segment>,
    checksums: Vec<u64>,
    /// The rows of the frame index that the catalog does not have yet.
    unrecorded_frames: Vec<(Address, FrameRow)>,
    /// The segment has the addresses of these blocks already, but not their stripe.
    partial_stripe: StripeBuffer,
    pub(super) geometry: Geometry,
    columns: Vec<OpenColumn>,
    column_limit_bytes: u64,
    /// The pool's revision when the segment's backends were chosen.
    revision: u64,
}

struct OpenColumn {
    link: Link,
    len_bytes: u64,
    is_synced: bool,
}

/// Stripes that are written together, and the lengths of the columns before them.
struct Batch {
    offsets: Vec<u64>,
    stripes: Vec<Arc<EncodedStripes>>,
}

impl OpenSegment {
    pub(super) fn new(
        pool: &Arc<Pool>,
        start: Address,
        placement: &Placement,
        revision: u64,
    ) -> Option<Self> {
        let open = |member: &MemberId| {
            Some(OpenColumn { link: pool.member(*member)?.link()?, len_bytes: 0, is_synced: false })
        };
        let name = |member: &MemberId| column::allocate(pool, *member);
        let names = placement.members.iter().map(name).collect();
        let geometry = Geometry::of(placement.shape, pool);
        Some(Self {
            pool: Arc::clone(pool),
            columns: placement.members.iter().map(open).collect::<Option<_>>()?,
            segment: Segment::empty(start, placement.shape, names, geometry.framing),
            recorded: None,
            checksums: Vec::new(),
            unrecorded_frames: Vec::new(),
            partial_stripe: StripeBuffer::new(geometry.shape, geometry.stripe_blocks),
            geometry,
            column_limit_bytes: placement.column_bytes,
            revision,
        })
    }

    /// Whether the catalog has all that has been written.
    pub(super) fn is_recorded(&self) -> bool {
        self.recorded.as_ref() == Some(&self.segment)
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.columns.iter().all(|column| column.link.is_healthy())
    }

    /// Whether `chunk` belongs here rather than in a new segment.
    pub(super) fn takes(&self, chunk: &Chunk) -> bool {
        self.revision == self.pool.revision() && self.is_continued_by(chunk)
    }

    fn is_continued_by(&self, chunk: &Chunk) -> bool {
        chunk.span().start == self.segment.span().end() && !chunk.begins_segment && !self.is_full()
    }

    fn is_full(&self) -> bool {
        let limits = self.pool.limits();
        self.segment.record.runs.len() >= limits.segment_runs.min(MAX_RUNS)
            || self.segment.span().len >= (limits.segment_address_blocks * BLOCK_BYTES) as u64
            || self.columns.iter().any(|column| column.len_bytes >= self.column_limit_bytes)
    }

    /// The stored bytes that wait for their stripe to fill.
    pub(super) fn buffered_bytes(&self) -> u64 {
        self.partial_stripe.len_bytes() as u64
    }

    /// Writes the first of `chunks`, and as many more as belong in this segment. Returns where they
    /// end. The last of their stored blocks may be left for [`Self::write_partial_stripe`].
    pub(super) fn write(
        &mut self,
        chunks: &[Arc<Chunk>],
        framer: &Framer,
    ) -> Result<Address, WriteFailure> {
        let (mut batch, mut count) = (self.begin_batch(), 0);
        while let Some(chunk) =
            chunks.get(count).filter(|it| count == 0 || self.is_continued_by(it))
        {
            self.lay_out(chunk, framer, &mut batch);
            count += 1;
        }
        self.write_batch(batch)?;
        chunks[..count].iter().for_each(|chunk| chunk.note_written());
        Ok(self.segment.span().end())
    }

    pub(super) fn write_partial_stripe(&mut self) -> Result<(), WriteFailure> {
        let (mut batch, stripe) = (self.begin_batch(), self.partial_stripe.take());
        self.add_stripes(stripe, &mut batch);
        self.write_batch(batch)
    }

    fn begin_batch(&self) -> Batch {
        let offsets = self.columns.iter().map(|column| column.len_bytes).collect();
        Batch { offsets, stripes: Vec::new() }
    }

    /// Encodes `chunk`, and adds its addresses, its frames and its stripes to the segment.
    fn lay_out(&mut self, chunk: &Chunk, framer: &Framer, batch: &mut Batch) {
        let encoding = chunk.encoding(&self.geometry, framer);
        if !encoding.is_plain || self.segment.record.framed.is_some() {
            self.index_frames(chunk.span(), &encoding.entries);
        }
        let stripes = match &encoding.blocks {
            StoredBlocks::Loose(blocks) => self.partial_stripe.push(blocks),
            StoredBlocks::Striped(own) => {
                self.partial_stripe.take().into_iter().chain([Arc::clone(own)]).collect()
            }
        };
        self.add_stripes(stripes, batch);
    }

    fn index_frames(&mut self, span: Span, entries: &[Entry]) {
        let first_block = self.segment.blocks() + self.partial_stripe.len_bytes() / BLOCK_BYTES;
        self.segment.push_framed(span.len as usize / BLOCK_BYTES);
        match self.unrecorded_frames.last_mut() {
            Some((_, row)) if row.entries.len() < self.pool.limits().frame_row_entries => {
                row.entries.extend(entries);
            }
            _ => {
                let row = FrameRow { first_block: first_block as u32, entries: entries.to_vec() };
                self.unrecorded_frames.push((span.start, row));
            }
        }
    }

    fn add_stripes(
        &mut self,
        added: impl IntoIterator<Item = Arc<EncodedStripes>>,
        batch: &mut Batch,
    ) {
        for encoded in added {
            self.checksums.extend(&encoded.checksums);
            for stripe in encoded.stripes() {
                self.segment.push_stripe(stripe.blocks);
                for (index, column) in self.columns.iter_mut().enumerate() {
                    column.len_bytes += (stripe.column_blocks(index) * BLOCK_BYTES) as u64;
                }
            }
            batch.stripes.push(encoded);
        }
    }

    fn write_batch(&mut self, Batch { offsets, stripes }: Batch) -> Result<(), WriteFailure> {
        if stripes.is_empty() {
            return Ok(());
        }
        let (is_new, batch) = (offsets.iter().all(|offset| *offset == 0), Arc::new(stripes));
        let mut requests = Vec::new();
        for (index, (column, offset)) in self.columns.iter_mut().zip(offsets).enumerate() {
            if column.len_bytes == offset && !is_new {
                continue;
            }
            column.is_synced = false;
            column.link.member().count_written(column.len_bytes - offset);
            let (file, batch) = (self.segment.file(index), Arc::clone(&batch));
            let request = column.link.write_data(move |backend| {
                if is_new {
                    column::create(backend, &file)?;
                }
                let cells = batch.iter().flat_map(|stripes| stripes.column(index));
                backend.write(&file, offset, &cells.collect::<Vec<_>>())
            });
            requests.push((index, request));
        }
        self.wait(requests)
    }

    /// Makes all that was written durable, and then records it in the catalog. With `seal`, the
    /// checksum table is written too, and nothing may follow. No partial stripe may be waiting.
    pub(super) fn sync(
        &mut self,
        seal: bool,
        accounting: &mut Accounting,
    ) -> Result<(), WriteFailure> {
        let table = seal.then(|| Arc::new(checksum_table::encode(&self.checksums)));
        let (is_new, table_columns) = (self.recorded.is_none(), self.segment.table_columns());
        let mut requests = Vec::new();
        for (index, column) in self.columns.iter_mut().enumerate() {
            let table = table.clone().filter(|_| table_columns.contains(&index));
            if std::mem::replace(&mut column.is_synced, true) && table.is_none() {
                continue;
            }
            let (file, end) = (self.segment.file(index), column.len_bytes);
            let request = column.link.write_data(move |backend| {
                if let Some(table) = table {
                    backend.write(&file, end, &[IoSlice::new(&table)])?;
                }
                if is_new { column::sync_new(backend, &file) } else { backend.sync(&file) }
            });
            requests.push((index, request));
        }
        self.wait(requests)?;
        self.segment.record.table =
            table.map(|table| checksum_table::page_hashes(&table)).unwrap_or_default();
        let frames = std::mem::take(&mut self.unrecorded_frames);
        accounting.record_growth(
            self.recorded.as_ref(),
            &self.segment,
            &self.checksums,
            &frames,
        )?;
        self.recorded = Some(self.segment.clone());
        Ok(())
    }

    /// Leaves the segment as it was at its last sync. If there was none, its files are removed.
    pub(super) fn abandon(self) {
        if self.recorded.is_none() {
            column::discard(&self.pool, &self.segment, None);
        }
    }

    fn wait(&self, requests: Vec<(usize, Request<()>)>) -> Result<(), WriteFailure> {
        let (mut last_fault, mut full) = (None, Vec::new());
        let (columns, requests): (Vec<_>, Vec<_>) = requests.into_iter().unzip();
        for (column, result) in columns.into_iter().zip(self.pool.wait_comparing_latency(requests))
        {
            let Err(fault) = result else { continue };
            if matches!(fault, Fault::NoSpace) {
                full.push(self.segment.record.columns[column].member);
            }
            last_fault = Some(fault);
        }
        last_fault.map_or(Ok(()), |fault| Err(WriteFailure { fault, full }))
    }
}
