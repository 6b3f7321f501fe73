//! Verifying every block of a segment, and putting right those that are wrong.
//!
//! A repair writes the bytes that were meant to be there over bytes that are known to be wrong, so
//! it needs no ordering against anything.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::ops::Range;

use super::batches::{Outcomes, ahead, batches, until_failure};
use super::rewrite_columns::{ColumnRewriter, Swap, Transition};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::Verdict;
use crate::pool::{Fault, Link, Pool, Request};
use crate::store::base::{Segment, Span, ZERO_BLOCK, checksum_table, column, push_joined};
use crate::store::read::{Checksums, Condition, Fetch, Place, Suspects, Urgency};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Findings {
    /// On backends that are present, blocks that were wrong, unreadable or not there.
    pub(crate) bad_blocks: u64,
    pub(crate) repaired_blocks: u64,
    /// The data that cannot be recovered from the backends that are present.
    pub(crate) lost: Vec<Span>,
}

/// The reads of one batch.
struct Reads<'a> {
    fetch: Fetch<'a>,
    /// The columns that are being read.
    present: Vec<usize>,
    /// With a sealed segment's last batch, the tables that follow it, by column.
    tables: Vec<(usize, Link, Request<Buffer>)>,
}

/// One pass over one segment.
pub(crate) struct Scrubber<'a> {
    pool: &'a Pool,
    checksums: &'a Checksums,
    suspects: &'a Suspects,
    segment: &'a Segment,
    /// Without it, what is wrong is only counted.
    repair: bool,
    /// The columns whose backends are there and whose files are not.
    vanished: BTreeSet<usize>,
    findings: Findings,
}

impl<'a> Scrubber<'a> {
    pub(crate) fn new(
        pool: &'a Pool,
        checksums: &'a Checksums,
        suspects: &'a Suspects,
        segment: &'a Segment,
        repair: bool,
    ) -> Self {
        let (vanished, findings) = Default::default();
        Self { pool, checksums, suspects, segment, repair, vanished, findings }
    }

    /// Reads all of each segment that is on backends that are present.
    pub(crate) fn run(run: Vec<Self>, column_rewriter: &ColumnRewriter<'_>) -> Outcomes<Findings> {
        let sources: Vec<_> = run.iter().map(|it| (it.pool, it.checksums, it.segment)).collect();
        let mut reads = ahead(sources.into_iter().flat_map(|(pool, checksums, segment)| {
            batches(segment).map(|it| (it.len(), start_reading(pool, checksums, segment, it)))
        }));
        until_failure(run.into_iter().map(|scrubber| {
            let count = batches(scrubber.segment).count();
            scrubber.scrub(reads.by_ref().take(count), column_rewriter)
        }))
    }

    fn scrub(
        mut self,
        reads: impl Iterator<Item = Result<Reads<'a>, Fault>>,
        column_rewriter: &ColumnRewriter<'_>,
    ) -> Result<Findings, Fault> {
        for started in reads {
            let Reads { fetch, present, tables } = started?;
            self.scrub_stripes(fetch, present)?;
            for (column, link, table) in tables {
                if !self.vanished.contains(&column) && !self.scrub_table(column, &link, table)? {
                    self.vanished.insert(column);
                }
            }
        }
        self.restore_vanished(column_rewriter)?;
        // Damage beyond repair must not have the segment scrubbed over and over.
        self.suspects.remove(self.segment);
        Ok(self.findings)
    }

    fn scrub_stripes(&mut self, mut fetch: Fetch<'_>, present: Vec<usize>) -> Result<(), Fault> {
        fetch.collect();
        cross_check(&mut fetch);
        fetch.lost_data().into_iter().for_each(|span| push_joined(&mut self.findings.lost, span));
        for column in present {
            if fetch.condition(column) == Condition::Vanished {
                self.vanished.insert(column);
                continue;
            }
            let bad = fetch.column_places(column).filter(|(_, place)| fetch.is_bad(*place));
            let blocks = bad.map(|(position, place)| (position, fetch.block(place))).collect();
            self.rewrite_blocks(column, blocks)?;
        }
        Ok(())
    }

    /// Checks the copy of the table that follows `column`, and says whether the file is there.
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
            let table = self.checksums.whole_table(segment);
            let (sound, first) =
                (checksum_table::page_hashes(&table), segment.column_blocks(column));
            let bad =
                (0..expected.len()).filter(|page| hashes.get(*page) != Some(&expected[*page]));
            let pages: Vec<_> = bad
                .map(|page| {
                    (first + page, (sound[page] == expected[page]).then(|| table.block(page)))
                })
                .collect();
            link.member().count_checksum_errors(pages.len() as u64);
            self.rewrite_blocks(column, pages)?;
        }
        Ok(true)
    }

    /// Counts the bad blocks of a column, given by position with their right bytes where those
    /// are known, and writes them if it is to repair.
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
            // The backend has been set aside, and the other columns still deserve their repairs.
            Err(Fault::Io { .. }) => {}
            Err(fault) => return Err(fault),
        }
        Ok(())
    }

    /// Counts the columns whose files are gone, and writes them anew if it is to repair.
    fn restore_vanished(&mut self, column_rewriter: &ColumnRewriter<'_>) -> Result<(), Fault> {
        let (segment, shape) = (self.segment, self.segment.shape());
        let (mut restored, mut blocks) = (segment.clone(), 0);
        for column in self.vanished.iter().copied() {
            let column_blocks = segment.column_blocks(column).max(1) as u64;
            self.findings.bad_blocks += column_blocks;
            if self.repair && self.link(column).as_ref().is_some_and(Link::is_healthy) {
                restored.record.columns[column] =
                    column::allocate(self.pool, segment.record.columns[column].member);
                blocks += column_blocks;
            }
        }
        // With every backend present, waiting would bring none of the lost data back.
        let is_loss_final = self.vanished.len() <= shape.parity()
            && (0..shape.width()).all(|column| self.link(column).is_some());
        if blocks > 0 && (self.findings.lost.is_empty() || is_loss_final) {
            let transition = Transition { old: segment, new: restored, written_off: &[] };
            for swap in column_rewriter.replace_columns(&[transition]) {
                let Swap { is_done, lost } = swap?;
                self.findings.repaired_blocks += if is_done { blocks } else { 0 };
                if self.findings.lost.is_empty() {
                    self.findings.lost = lost;
                }
            }
        }
        Ok(())
    }

    fn link(&self, column: usize) -> Option<Link> {
        column::link(self.pool, self.segment, column)
    }
}

/// Asks for every block of some stripes.
fn start_reading<'a>(
    pool: &'a Pool,
    checksums: &Checksums,
    segment: &'a Segment,
    blocks: Range<usize>,
) -> Result<Reads<'a>, Fault> {
    let has_tables = segment.is_sealed() && blocks.end == segment.blocks();
    let mut fetch = Fetch::new(pool, segment, blocks, Urgency::Patient);
    let is_present = |column: &usize| fetch.condition(*column) == Condition::Fine;
    let present: Vec<_> = (0..segment.shape().width()).filter(is_present).collect();
    let places = present.iter().flat_map(|column| fetch.column_places(*column));
    let places: Vec<_> = places.map(|(_, place)| place).collect();
    fetch.begin(places, checksums)?;
    let start_table = |column| {
        let link = column::link(pool, segment, column)?;
        let table = checksum_table::read_whole_in_bulk(&link, segment, column);
        Some((column, link, table))
    };
    let with_table = segment.table_columns().into_iter().filter(|_| has_tables);
    Ok(Reads { fetch, present, tables: with_table.filter_map(start_table).collect() })
}

/// Checks the parity chains themselves, in case a wrong block happens to have the right sum.
fn cross_check(fetch: &mut Fetch<'_>) {
    let mut doubted = Vec::new();
    for (stripe, placed) in fetch.stripes().iter().enumerate() {
        let layout = placed.stripe.layout;
        for slice in 0..placed.stripe.slices() {
            let stored = placed.stripe.stored_cells(slice);
            let block = |cell| {
                if stored.contains(cell) {
                    fetch.block(Place { stripe, cell, slice })
                } else {
                    Some(ZERO_BLOCK)
                }
            };
            match (0..layout.cells())
                .map(block)
                .collect::<Option<Vec<_>>>()
                .map(|cells| layout.locate(&cells))
            {
                None | Some(Verdict::Consistent) => {}
                Some(Verdict::Column(column)) => {
                    let cells =
                        layout.column(column).iter().copied().filter(|cell| stored.contains(*cell));
                    doubted.extend(cells.map(|cell| Place { stripe, cell, slice }));
                }
                Some(Verdict::Ambiguous) => {
                    log::error!("a stripe's blocks all match their sums, and yet not its parity")
                }
            }
        }
    }
    doubted.iter().for_each(|place| fetch.distrust(*place));
    fetch.obtain(doubted);
}
