//! Writes a segment's new columns from its existing columns.
//!
//! Only files that no row refers to yet are written. Later batches are read while one is encoded
//! and written, and the columns of a run of segments are synced together.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

use super::batches::{Outcomes, ahead, batches, until_failure};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::pool::{Fault, Link, Request, wait_for_all};
use crate::store::base::{Segment, Span, ZERO_BLOCK, checksum_table, column};
use crate::store::facade::Store;
use crate::store::read::{BlockId, ColumnState, Fetch, ReadPriority};

/// The problems that occurred while a segment was read.
#[derive(Default)]
pub(super) struct ReadProblems {
    pub(super) lost: Vec<Span>,
    /// The columns whose backends were missing at some point.
    pub(super) offline: BTreeSet<usize>,
    /// Whether reads failed. Unlike a checksum error, an I/O error may be transient.
    pub(super) met_errors: bool,
}

pub(super) struct Rebuild<'a> {
    store: &'a Store,
    old: &'a Segment,
    new: &'a Segment,
    /// The old segment with any added columns. To the planner, a promotion rebuilds last columns
    /// that are missing.
    source: Segment,
    /// The columns that are in `new` but not in `old`.
    targets: Vec<(usize, Link)>,
}

impl<'a> Rebuild<'a> {
    pub(super) fn new(store: &'a Store, old: &'a Segment, new: &'a Segment) -> Result<Self, Fault> {
        let is_new =
            |column: &usize| old.record.columns.get(*column) != Some(&new.record.columns[*column]);
        let target = |column| Some((column, column::link(store.pool(), new, column)?));
        let targets: Option<_> = (0..new.shape().width()).filter(is_new).map(target).collect();
        let targets =
            targets.ok_or_else(|| Fault::damaged("a backend that is to take a column"))?;
        let mut source = old.clone();
        if new.shape().width() > old.shape().width() {
            source.record.shape = new.shape();
            source.record.columns.extend(&new.record.columns[old.shape().width()..]);
        }
        Ok(Self { store, old, new, source, targets })
    }

    /// Writes and syncs the new columns of each segment. Only reads may still be in flight when
    /// this returns.
    pub(super) fn run(run: &[Self]) -> Outcomes<ReadProblems> {
        let mut fetches = ahead(run.iter().flat_map(|rebuild| {
            rebuild.batches().map(|batch| (batch.len(), rebuild.start_reading(batch)))
        }));
        let write =
            |rebuild: &Self| rebuild.write(fetches.by_ref().take(rebuild.batches().count()));
        let written = until_failure(run.iter().map(write));
        let whole = run.iter().zip(&written).filter(|(_, written)| written.is_ok());
        // The files share directories, so one failed sync makes the others unreliable too.
        match wait_for_all(whole.flat_map(|(rebuild, _)| rebuild.start_syncs())) {
            Ok(()) => written,
            Err(fault) => vec![Err(fault)],
        }
    }

    fn batches(&self) -> impl Iterator<Item = Range<usize>> {
        batches(self.old).take_while(|_| !self.targets.is_empty())
    }

    fn write<'f>(
        &self,
        fetches: impl Iterator<Item = Result<Fetch<'f>, Fault>>,
    ) -> Result<ReadProblems, Fault> {
        let create = |(column, link): &(usize, Link)| {
            let file = self.new.file(*column);
            link.write_data(move |backend| column::create(backend, &file))
        };
        let mut writes: Vec<_> = self.targets.iter().map(create).collect();

        let (mut problems, mut lost_blocks) = (ReadProblems::default(), Vec::new());
        for fetch in fetches {
            let mut fetch = match fetch {
                Ok(fetch) => fetch,
                Err(fault) => return wait_for_all(writes).and(Err(fault)),
            };
            lost_blocks.extend(self.finish_reading(&mut fetch, &mut problems));
            // The previous batch was being written while this one was read.
            wait_for_all(writes)?;
            let write =
                |(column, link): &(usize, Link)| write_part(&fetch, self.new, *column, link);
            writes = self.targets.iter().map(write).collect();
        }
        wait_for_all(writes)?;
        problems.lost = self.store.index().frames.addresses_in(self.old, &lost_blocks)?;
        if self.old.is_sealed() && !self.targets.is_empty() {
            let table = Arc::new(self.store.reader.checksums.whole_table(self.old));
            let is_wrong = checksum_table::page_hashes(&table) != self.old.record.table;
            if is_wrong && problems.lost.is_empty() {
                return Err(Fault::damaged("a segment's checksums"));
            }
            let table_columns = self.new.table_columns();
            let with_table =
                self.targets.iter().filter(|(column, _)| table_columns.contains(column));
            wait_for_all(with_table.map(|(column, link)| {
                column::write_table(link, self.new, *column, &table, false)
            }))?;
        }
        Ok(problems)
    }

    fn start_reading(&self, batch: Range<usize>) -> Result<Fetch<'_>, Fault> {
        let mut fetch =
            Fetch::new(self.store.pool(), &self.source, batch, ReadPriority::Background);
        for column in self.old.shape().width()..self.source.shape().width() {
            fetch.assume(column, ColumnState::Offline);
        }
        fetch.begin(self.target_block_ids(&fetch), &self.store.reader.checksums).map(|()| fetch)
    }

    /// Returns the data blocks that are beyond recovery.
    fn finish_reading(
        &self,
        fetch: &mut Fetch<'_>,
        problems: &mut ReadProblems,
    ) -> Vec<Range<usize>> {
        fetch.collect();
        let is_complete =
            self.target_block_ids(fetch).into_iter().all(|id| fetch.block(id).is_some());
        let lost_blocks = if is_complete { Vec::new() } else { fetch.lost_blocks() };
        let is_offline = |column: &usize| fetch.state(*column) == ColumnState::Offline;
        problems.offline.extend((0..self.old.shape().width()).filter(is_offline));
        problems.met_errors |= fetch.met_errors();
        if fetch.met_damage() {
            self.store.context.suspects.add(self.old);
        }
        lost_blocks
    }

    fn target_block_ids(&self, fetch: &Fetch<'_>) -> Vec<BlockId> {
        let ids = self.targets.iter().flat_map(|(column, _)| fetch.column_block_ids(*column));
        ids.map(|(_, id)| id).collect()
    }

    fn start_syncs(&self) -> impl Iterator<Item = Request<()>> {
        self.targets.iter().map(|(column, link)| {
            let file = self.new.file(*column);
            link.write_data(move |backend| column::sync_new(backend, &file))
        })
    }
}

/// Writes the fetched stripes' part of a column. A lost block is written as zeros, which still fail
/// its checksum.
fn write_part(fetch: &Fetch<'_>, segment: &Segment, column: usize, link: &Link) -> Request<()> {
    let ids: Vec<_> = fetch.column_block_ids(column).collect();
    let mut buffer = Buffer::scratch(ids.len());
    for (index, (_, id)) in ids.iter().enumerate() {
        buffer.block_mut(index).copy_from_slice(fetch.block(*id).unwrap_or(ZERO_BLOCK));
    }
    link.member().count_written(buffer.len() as u64);
    let (file, offset) =
        (segment.file(column), ids.first().map_or(0, |(position, _)| position * BLOCK_BYTES));
    link.write_data(move |backend| backend.write(&file, offset as u64, &[IoSlice::new(&buffer)]))
}
