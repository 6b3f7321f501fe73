//! Verifies every block of a segment, and repairs the bad blocks.
//!
//! A repair writes the correct bytes over bytes that are known to be wrong, so it needs no ordering
//! against other writes.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::ops::Range;

use super::batches::{Outcomes, ahead, batches, until_failure};
use super::rewrite_columns::{Switchover, Transition};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::Verdict;
use crate::pool::{Fault, Link, Request};
use crate::store::base::{Segment, Span, ZERO_BLOCK, checksum_table, column};
use crate::store::facade::Store;
use crate::store::read::{BlockId, ColumnState, Fetch, ReadPriority};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ScrubFindings {
    /// The blocks that were wrong, unreadable or missing, on backends that are present.
    pub(crate) bad_blocks: u64,
    pub(crate) repaired_blocks: u64,
    /// The data that cannot be recovered from the backends that are present.
    pub(crate) lost: Vec<Span>,
}

/// The reads of one batch.
struct BatchReads<'a> {
    fetch: Fetch<'a>,
    /// The columns that are being read.
    present: Vec<usize>,
    /// The checksum tables by column, which are read with a sealed segment's last batch.
    tables: Vec<(usize, Link, Request<Buffer>)>,
}

impl Store {
    pub(crate) fn scrub(&self, segment: &Segment, repair: bool) -> Result<ScrubFindings, Fault> {
        self.scrub_run([segment], repair)?.pop().unwrap_or_else(|| Ok(ScrubFindings::default()))
    }

    /// Verifies all columns of `run` that are on backends that are present, up to the first segment
    /// that is gone. Bad blocks are only counted unless `repair` is set.
    pub(crate) fn scrub_run<'a>(
        &self,
        run: impl IntoIterator<Item = &'a Segment>,
        repair: bool,
    ) -> Result<Outcomes<ScrubFindings>, Fault> {
        let (_pin, run) = self.pin(run)?;
        let mut reads = ahead(run.iter().flat_map(|segment| {
            batches(segment).map(move |batch| (batch.len(), start_reading(self, segment, batch)))
        }));
        Ok(until_failure(run.iter().map(|segment| {
            let (missing_files, lost_blocks, findings) = Default::default();
            let scrub =
                SegmentScrub { store: self, segment, repair, missing_files, lost_blocks, findings };
            scrub.run(reads.by_ref().take(batches(segment).count()))
        })))
    }
}

/// One pass over one segment.
struct SegmentScrub<'a> {
    store: &'a Store,
    segment: &'a Segment,
    repair: bool,
    /// The columns whose backends are present but whose files are missing.
    missing_files: BTreeSet<usize>,
    /// The data blocks that cannot be recovered.
    lost_blocks: Vec<Range<usize>>,
    findings: ScrubFindings,
}

impl<'a> SegmentScrub<'a> {
    fn run(
        mut self,
        reads: impl Iterator<Item = Result<BatchReads<'a>, Fault>>,
    ) -> Result<ScrubFindings, Fault> {
        for started in reads {
            let BatchReads { fetch, present, tables } = started?;
            self.scrub_stripes(fetch, present)?;
            for (column, link, table) in tables {
                if !self.missing_files.contains(&column)
                    && !self.scrub_table(column, &link, table)?
                {
                    self.missing_files.insert(column);
                }
            }
        }
        self.findings.lost =
            self.store.index().frames.addresses_in(self.segment, &self.lost_blocks)?;
        self.rebuild_missing_files()?;
        // Damage beyond repair must not cause the segment to be scrubbed repeatedly.
        self.store.context.suspects.remove(self.segment);
        Ok(self.findings)
    }

    fn scrub_stripes(&mut self, mut fetch: Fetch<'_>, present: Vec<usize>) -> Result<(), Fault> {
        fetch.collect();
        cross_check(&mut fetch);
        self.lost_blocks.extend(fetch.lost_blocks());
        for column in present {
            if fetch.state(column) == ColumnState::FileMissing {
                self.missing_files.insert(column);
                continue;
            }
            let bad = fetch.column_block_ids(column).filter(|(_, id)| fetch.is_bad(*id));
            let blocks = bad.map(|(position, id)| (position, fetch.block(id))).collect();
            self.rewrite_blocks(column, blocks)?;
        }
        Ok(())
    }

    /// Verifies the copy of the checksum table in `column`, and says whether the file exists.
    fn scrub_table(
        &mut self,
        column: usize,
        link: &Link,
        table: Request<Buffer>,
    ) -> Result<bool, Fault> {
        let segment = self.segment;
        let hashes = match table.wait() {
            Ok(copy) => checksum_table::page_hashes(&copy),
            Err(fault) if fault.is_not_found() => return Ok(!link.member().is_readable()),
            Err(_) if !link.member().is_readable() => return Ok(true),
            Err(_) => Vec::new(),
        };
        let expected = &segment.record.table;
        if hashes != *expected {
            let table = self.store.reader.checksums.whole_table(segment);
            let (best_hashes, first) =
                (checksum_table::page_hashes(&table), segment.column_blocks(column));
            let valid_page =
                |page| (best_hashes[page] == expected[page]).then(|| table.block(page));
            let bad =
                (0..expected.len()).filter(|page| hashes.get(*page) != Some(&expected[*page]));
            let pages: Vec<_> = bad.map(|page: usize| (first + page, valid_page(page))).collect();
            link.member().count_checksum_errors(pages.len() as u64);
            self.rewrite_blocks(column, pages)?;
        }
        Ok(true)
    }

    /// Counts the `bad` blocks of a column, and rewrites them when repairing. Each has its
    /// position, and its correct bytes if those are known.
    fn rewrite_blocks(
        &mut self,
        column: usize,
        bad: Vec<(usize, Option<&[u8]>)>,
    ) -> Result<(), Fault> {
        self.findings.bad_blocks += bad.len() as u64;
        let Some(link) = self.link(column).filter(|link| self.repair && link.is_healthy()) else {
            return Ok(());
        };
        let known: Vec<_> =
            bad.into_iter().filter_map(|(position, bytes)| Some((position, bytes?))).collect();
        if known.is_empty() {
            return Ok(());
        }
        let join = |run: &[(usize, &[u8])]| {
            let bytes: Vec<_> = run.iter().map(|(_, bytes)| *bytes).collect();
            ((run[0].0 * BLOCK_BYTES) as u64, Buffer::padded(&bytes.concat()))
        };
        let runs: Vec<_> =
            known.chunk_by(|first, second| first.0 + 1 == second.0).map(join).collect();
        let file = self.segment.file(column);
        let written = link.write_data(move |backend| {
            runs.iter().try_for_each(|(offset, bytes)| {
                backend.write(&file, *offset, &[IoSlice::new(bytes)])
            })?;
            backend.sync(&file)
        });
        match written.wait() {
            Ok(()) => {
                link.member().count_written((known.len() * BLOCK_BYTES) as u64);
                self.findings.repaired_blocks += known.len() as u64;
            }
            // The backend has been taken offline, and the other columns still need their repairs.
            Err(Fault::Io { .. }) => {}
            Err(fault) => return Err(fault),
        }
        Ok(())
    }

    /// Counts the columns whose files are missing, and rebuilds them when repairing.
    fn rebuild_missing_files(&mut self) -> Result<(), Fault> {
        let (segment, shape) = (self.segment, self.segment.shape());
        let (mut restored, mut blocks) = (segment.clone(), 0);
        for column in self.missing_files.iter().copied() {
            let column_blocks = segment.column_blocks(column).max(1) as u64;
            self.findings.bad_blocks += column_blocks;
            if self.repair && self.link(column).as_ref().is_some_and(Link::is_healthy) {
                restored.record.columns[column] =
                    column::allocate(self.store.pool(), segment.record.columns[column].member);
                blocks += column_blocks;
            }
        }
        // With every backend present, waiting would not recover any of the lost data.
        let is_loss_final = self.missing_files.len() <= shape.parity()
            && (0..shape.width()).all(|column| self.link(column).is_some());
        if blocks > 0 && (self.findings.lost.is_empty() || is_loss_final) {
            let transition = Transition { old: segment, new: restored, written_off: &[] };
            for swap in self.store.replace_columns(&[transition]) {
                let Switchover { is_done, lost } = swap?;
                self.findings.repaired_blocks += if is_done { blocks } else { 0 };
                if self.findings.lost.is_empty() {
                    self.findings.lost = lost;
                }
            }
        }
        Ok(())
    }

    fn link(&self, column: usize) -> Option<Link> {
        column::link(self.store.pool(), self.segment, column)
    }
}

/// Starts reading every block of the stripes that hold `blocks`.
fn start_reading<'a>(
    store: &'a Store,
    segment: &'a Segment,
    blocks: Range<usize>,
) -> Result<BatchReads<'a>, Fault> {
    let has_tables = segment.is_sealed() && blocks.end == segment.blocks();
    let mut fetch = Fetch::new(store.pool(), segment, blocks, ReadPriority::Background);
    let is_present = |column: &usize| fetch.state(*column) == ColumnState::Healthy;
    let present: Vec<_> = (0..segment.shape().width()).filter(is_present).collect();
    let ids = present.iter().flat_map(|column| fetch.column_block_ids(*column));
    let ids: Vec<_> = ids.map(|(_, id)| id).collect();
    fetch.begin(ids, &store.reader.checksums)?;
    let start_table = |column| {
        let link = column::link(store.pool(), segment, column)?;
        let table =
            link.read_in_bulk(checksum_table::read(segment, column, 0..segment.table_pages()));
        Some((column, link, table))
    };
    let with_table = segment.table_columns().into_iter().filter(|_| has_tables);
    Ok(BatchReads { fetch, present, tables: with_table.filter_map(start_table).collect() })
}

/// Checks the parity chains themselves, in case a wrong block happens to have the right checksum.
fn cross_check(fetch: &mut Fetch<'_>) {
    let mut suspect = Vec::new();
    for (stripe, placed) in fetch.stripes().iter().enumerate() {
        let layout = placed.stripe.layout;
        for slice in 0..placed.stripe.slices() {
            let stored = placed.stripe.stored_cells(slice);
            let block = |cell| match stored.contains(cell) {
                true => fetch.block(BlockId { stripe, cell, slice }),
                false => Some(ZERO_BLOCK),
            };
            let cells: Option<Vec<_>> = (0..layout.cells()).map(block).collect();
            match cells.map(|cells| layout.locate(&cells)) {
                None | Some(Verdict::Consistent) => {}
                Some(Verdict::Column(column)) => {
                    let cells =
                        layout.column(column).iter().copied().filter(|cell| stored.contains(*cell));
                    suspect.extend(cells.map(|cell| BlockId { stripe, cell, slice }));
                }
                Some(Verdict::Ambiguous) => {
                    log::error!("a stripe's blocks match their checksums, but not its parity")
                }
            }
        }
    }
    suspect.iter().for_each(|id| fetch.mark_bad(*id));
    fetch.obtain(suspect);
}
