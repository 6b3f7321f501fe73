//! Giving a segment other columns while its stripes stay as they are: promotion, demotion, moving
//! a column, and rebuilding one.
//!
//! The new files are written and synced beside the old ones, and one change of the segment's row
//! switches over. So there is no moment at which it is less protected than before and after.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::address::push_joined;
use super::checksum::ZERO_BLOCK;
use super::fetch::{Condition, Fetch, Place, Urgency};
use super::graves::{self, Pin};
use super::open_segment::{create_column, sync_new_column};
use super::segment::{Column, Word};
use super::{Segment, Span, Store, sums};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::code::Shape;
use crate::pool::{Fault, Link, MemberId, Request, wait_for_all};

/// How many data blocks a job has in memory at once.
const BATCH_BLOCKS: usize = 2048;

/// The segment's data blocks, in batches of whole stripes.
pub(super) fn batches(segment: &Segment) -> impl Iterator<Item = Range<usize>> {
    let after = |batch: &Range<usize>| {
        Some(segment.whole_stripes(batch.end, BATCH_BLOCKS)).filter(|next| !next.is_empty())
    };
    std::iter::successors(after(&(0..0)), after)
}

/// What stood in the way of reading a segment.
#[derive(Default)]
struct Shortfall {
    lost: Vec<Span>,
    /// The columns whose members were away at some point.
    away: BTreeSet<usize>,
    /// Whether reads failed, which unlike a wrong checksum may pass.
    met_errors: bool,
}

impl Store {
    /// The segment as it is now, no longer growing and with its files pinned, unless it is gone.
    pub(super) fn hold_still(
        &self,
        segment: &Segment,
    ) -> Result<Option<(Arc<Segment>, Pin)>, Fault> {
        if self.progress.open_start.load(Relaxed) == segment.start.0 {
            self.end_segment()?;
        }
        let pin = self.graves.pin();
        Ok(self.segment_at(segment.start)?.map(|segment| (segment, pin)))
    }

    /// Gives a segment `shape`, which is its own, promoted or demoted, and puts its columns on
    /// `members`. Those that stay on their member are not touched. It is durable at the next commit.
    ///
    /// Returns the data that is beyond repair. If it might yet be read, say because more columns
    /// are away than parity covers, the segment is left as it is.
    pub(crate) fn recolumn(
        &self,
        segment: &Segment,
        shape: Shape,
        members: &[MemberId],
    ) -> Result<Vec<Span>, Fault> {
        self.check_open_for_writing()?;
        let Some((old, _pin)) = self.hold_still(segment)? else {
            return Ok(Vec::new());
        };
        let is_kin = [Some(old.shape()), old.shape().promoted(), old.shape().demoted()]
            .contains(&Some(shape));
        let is_distinct =
            members.iter().enumerate().all(|(at, member)| !members[..at].contains(member));
        assert!(
            is_kin && is_distinct && members.len() == shape.width(),
            "{shape} on {members:?} cannot come of {}",
            old.shape()
        );

        let column = |(index, member): (usize, &MemberId)| {
            old.record
                .columns
                .get(index)
                .copied()
                .filter(|column| column.member == *member)
                .unwrap_or_else(|| self.new_column(*member))
        };
        let mut new = Segment::clone(&old);
        (new.record.shape, new.record.columns) =
            (shape, members.iter().enumerate().map(column).collect());
        self.replace_columns(&old, &new)
    }

    pub(super) fn new_column(&self, member: MemberId) -> Column {
        Column { member, serial: Word(self.pool.host().random()) }
    }

    /// Writes the columns that `new` has and `old` has not, and switches over.
    pub(super) fn replace_columns(&self, old: &Segment, new: &Segment) -> Result<Vec<Span>, Fault> {
        let outcome = self.write_new_columns(old, new).and_then(|shortfall| {
            let is_safe = shortfall.lost.is_empty() || self.is_final(&shortfall, old, new)?;
            Ok((is_safe && self.swap_segment(old, new)?, shortfall.lost))
        });
        if !matches!(outcome, Ok((true, _))) {
            graves::discard(&self.pool, new, Some(old));
        }
        outcome.map(|(_, lost)| lost)
    }

    /// Whether data that could not be read may be given up on: only if no column that might yet
    /// give it is dropped, and none that stays was merely away.
    fn is_final(&self, shortfall: &Shortfall, old: &Segment, new: &Segment) -> Result<bool, Fault> {
        let stays = |column: &usize| new.record.columns.contains(&old.record.columns[*column]);
        let is_present = |column: &usize| self.link_to(old, *column).is_some();
        if shortfall.away.iter().any(|column| stays(column) || is_present(column)) {
            return Err(Fault::damaged("a segment with a column on a missing backend"));
        }
        let drops_a_present_column =
            (0..old.shape().width()).any(|column| !stays(&column) && is_present(&column));
        Ok(shortfall.away.len() <= old.shape().parity()
            && !(shortfall.met_errors && drops_a_present_column))
    }

    fn write_new_columns(&self, old: &Segment, new: &Segment) -> Result<Shortfall, Fault> {
        let is_new =
            |column: &usize| old.record.columns.get(*column) != Some(&new.record.columns[*column]);
        let target = |column| {
            Ok((
                column,
                self.link_to(new, column)
                    .ok_or_else(|| Fault::damaged("a backend that is to take a column"))?,
            ))
        };
        let targets = (0..new.shape().width())
            .filter(is_new)
            .map(target)
            .collect::<Result<Vec<(usize, Link)>, Fault>>()?;
        let mut shortfall = Shortfall::default();
        if targets.is_empty() {
            return Ok(shortfall);
        }
        // To the planner, promotion is rebuilding a last column that was never there.
        let mut source = old.clone();
        if new.shape().width() > old.shape().width() {
            source.record.shape = new.shape();
            source.record.columns.extend(new.record.columns.last());
        }

        let create = |(column, link): &(usize, Link)| {
            let file = new.file(*column);
            link.write_data(move |backend| create_column(backend, &file))
        };
        let mut writes: Vec<_> = targets.iter().map(create).collect();

        let places_in = |fetch: &Fetch<'_>| -> Vec<Place> {
            let columns = targets.iter().map(|(column, _)| fetch.column_places(*column));
            columns.flatten().map(|(_, place)| place).collect()
        };
        let start_reading = |batch| {
            let mut fetch = Fetch::new(self, &source, batch, Urgency::Patient);
            fetch.conditions[old.shape().width()..].fill(Condition::Away);
            fetch.begin(places_in(&fetch)).map(|()| fetch)
        };

        let mut fetches = batches(old).map(start_reading).peekable();
        while let Some(fetch) = fetches.next() {
            let mut fetch = match fetch {
                Ok(fetch) => fetch,
                Err(fault) => return wait_for_all(writes).and(Err(fault)),
            };
            // The next batch is read while this one is verified and encoded.
            fetches.peek();
            fetch.collect();
            if places_in(&fetch).into_iter().any(|place| fetch.block(place).is_none()) {
                fetch
                    .lost_data()
                    .into_iter()
                    .for_each(|span| push_joined(&mut shortfall.lost, span));
            }
            shortfall.away.extend(
                (0..old.shape().width())
                    .filter(|column| fetch.conditions[*column] == Condition::Away),
            );
            shortfall.met_errors |= fetch.met_errors();
            if fetch.met_damage() {
                self.suspect(old);
            }
            // The last batch was being written while this one was read.
            wait_for_all(writes)?;
            writes = targets
                .iter()
                .map(|(column, link)| write_part(&fetch, new, *column, link))
                .collect();
        }
        wait_for_all(writes)?;

        let table = old.is_sealed().then(|| Arc::new(self.whole_table(old)));
        if shortfall.lost.is_empty()
            && table.as_ref().is_some_and(|table| sums::page_hashes(table) != old.record.table)
        {
            return Err(Fault::damaged("a segment's checksums"));
        }
        wait_for_all(targets.iter().map(|(column, link)| {
            let table = table.clone().filter(|_| new.table_columns().contains(column));
            let (file, end) = (new.file(*column), new.column_bytes(*column));
            link.write_data(move |backend| {
                table
                    .iter()
                    .try_for_each(|table| backend.write(&file, end, &[IoSlice::new(table)]))?;
                sync_new_column(backend, &file)
            })
        }))?;
        Ok(shortfall)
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
