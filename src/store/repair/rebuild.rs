//! Writing a segment's new columns from those that it has.
//!
//! It touches only files that no row names yet. Later batches are read while one is encoded and
//! written, and the columns of a run of segments are synced together.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

use super::batches::{Outcomes, ahead, batches, until_failure};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::pool::{Fault, Link, Pool, Request, wait_for_all};
use crate::store::base::{Segment, Span, ZERO_BLOCK, checksum_table, column, push_joined};
use crate::store::read::{Checksums, Condition, Fetch, Place, Suspects, Urgency};

/// What stood in the way of reading a segment.
#[derive(Default)]
pub(super) struct Shortfall {
    pub(super) lost: Vec<Span>,
    /// The columns whose backends were away at some point.
    pub(super) away: BTreeSet<usize>,
    /// Whether reads failed, which unlike a wrong checksum may pass.
    pub(super) met_errors: bool,
}

pub(super) struct Rebuild<'a> {
    pool: &'a Pool,
    checksums: &'a Checksums,
    suspects: &'a Suspects,
    old: &'a Segment,
    new: &'a Segment,
    /// To the planner, promotion is rebuilding last columns that were never there.
    source: Segment,
    /// The columns that `new` has and `old` has not.
    targets: Vec<(usize, Link)>,
}

impl<'a> Rebuild<'a> {
    pub(super) fn new(
        pool: &'a Pool,
        checksums: &'a Checksums,
        suspects: &'a Suspects,
        old: &'a Segment,
        new: &'a Segment,
    ) -> Result<Self, Fault> {
        let is_new =
            |column: &usize| old.record.columns.get(*column) != Some(&new.record.columns[*column]);
        let target = |column| Some((column, column::link(pool, new, column)?));
        let targets: Option<_> = (0..new.shape().width()).filter(is_new).map(target).collect();
        let targets =
            targets.ok_or_else(|| Fault::damaged("a backend that is to take a column"))?;
        let mut source = old.clone();
        if new.shape().width() > old.shape().width() {
            source.record.shape = new.shape();
            source.record.columns.extend(&new.record.columns[old.shape().width()..]);
        }
        Ok(Self { pool, checksums, suspects, old, new, source, targets })
    }

    /// Writes and syncs the new columns of each. No request is under way when it returns, but for
    /// reads.
    pub(super) fn run(run: &[Self]) -> Outcomes<Shortfall> {
        let mut fetches = ahead(run.iter().flat_map(|rebuild| {
            rebuild.batches().map(|batch| (batch.len(), rebuild.start_reading(batch)))
        }));
        let written = until_failure(
            run.iter().map(|it| it.write(fetches.by_ref().take(it.batches().count()))),
        );
        let whole = run.iter().zip(&written).filter(|(_, written)| written.is_ok());
        // They share directories, so one sync that fails casts doubt on the others.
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
    ) -> Result<Shortfall, Fault> {
        let shortfall = self.write_stripes(fetches)?;
        if self.old.is_sealed() && !self.targets.is_empty() {
            let table = self.checksums.whole_table(self.old);
            let is_wrong = checksum_table::page_hashes(&table) != self.old.record.table;
            if is_wrong && shortfall.lost.is_empty() {
                return Err(Fault::damaged("a segment's checksums"));
            }
            self.write_table(&Arc::new(table))?;
        }
        Ok(shortfall)
    }

    fn write_stripes<'f>(
        &self,
        fetches: impl Iterator<Item = Result<Fetch<'f>, Fault>>,
    ) -> Result<Shortfall, Fault> {
        let create = |(column, link): &(usize, Link)| {
            let file = self.new.file(*column);
            link.write_data(move |backend| column::create(backend, &file))
        };
        let mut writes: Vec<_> = self.targets.iter().map(create).collect();

        let mut shortfall = Shortfall::default();
        for fetch in fetches {
            let mut fetch = match fetch {
                Ok(fetch) => fetch,
                Err(fault) => return wait_for_all(writes).and(Err(fault)),
            };
            self.finish_reading(&mut fetch, &mut shortfall);
            // The last batch was being written while this one was read.
            wait_for_all(writes)?;
            let write =
                |(column, link): &(usize, Link)| write_part(&fetch, self.new, *column, link);
            writes = self.targets.iter().map(write).collect();
        }
        wait_for_all(writes)?;
        Ok(shortfall)
    }

    fn start_reading(&self, batch: Range<usize>) -> Result<Fetch<'_>, Fault> {
        let mut fetch = Fetch::new(self.pool, &self.source, batch, Urgency::Patient);
        for column in self.old.shape().width()..self.source.shape().width() {
            fetch.assume(column, Condition::Away);
        }
        fetch.begin(self.target_places(&fetch), self.checksums).map(|()| fetch)
    }

    fn finish_reading(&self, fetch: &mut Fetch<'_>, shortfall: &mut Shortfall) {
        fetch.collect();
        if self.target_places(fetch).into_iter().any(|place| fetch.block(place).is_none()) {
            fetch.lost_data().into_iter().for_each(|span| push_joined(&mut shortfall.lost, span));
        }
        let is_away = |column: &usize| fetch.condition(*column) == Condition::Away;
        shortfall.away.extend((0..self.old.shape().width()).filter(is_away));
        shortfall.met_errors |= fetch.met_errors();
        if fetch.met_damage() {
            self.suspects.add(self.old);
        }
    }

    fn target_places(&self, fetch: &Fetch<'_>) -> Vec<Place> {
        let places = self.targets.iter().flat_map(|(column, _)| fetch.column_places(*column));
        places.map(|(_, place)| place).collect()
    }

    /// Appends the table to the columns that hold one.
    fn write_table(&self, table: &Arc<Buffer>) -> Result<(), Fault> {
        let with_table = self.targets.iter().filter(|it| self.new.table_columns().contains(&it.0));
        wait_for_all(with_table.map(|(column, link)| {
            let (file, end) = (self.new.file(*column), self.new.column_bytes(*column));
            let table = Arc::clone(table);
            link.write_data(move |backend| backend.write(&file, end, &[IoSlice::new(&table)]))
        }))
    }

    fn start_syncs(&self) -> impl Iterator<Item = Request<()>> {
        self.targets.iter().map(|(column, link)| {
            let file = self.new.file(*column);
            link.write_data(move |backend| column::sync_new(backend, &file))
        })
    }
}

/// Writes the fetched stripes' part of a column. A block that is lost becomes zeros, which go on
/// failing its sum.
fn write_part(fetch: &Fetch<'_>, segment: &Segment, column: usize, link: &Link) -> Request<()> {
    let places: Vec<_> = fetch.column_places(column).collect();
    let mut buffer = Buffer::scratch(places.len());
    for (index, (_, place)) in places.iter().enumerate() {
        buffer.block_mut(index).copy_from_slice(fetch.block(*place).unwrap_or(ZERO_BLOCK));
    }
    link.member().count_written(buffer.len() as u64);
    let (file, offset) =
        (segment.file(column), places.first().map_or(0, |(position, _)| position * BLOCK_BYTES));
    link.write_data(move |backend| backend.write(&file, offset as u64, &[IoSlice::new(&buffer)]))
}
