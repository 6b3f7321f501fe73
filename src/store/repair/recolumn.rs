//! Giving a segment other columns while its stripes stay as they are: promotion, demotion, moving
//! a column, and rebuilding one.
//!
//! The new files are written and synced beside the old ones, and one change of the segment's row
//! switches over. So there is no moment at which it is less protected than before and after.

use super::batches::{Outcomes, until_failure};
use super::rebuild::{Rebuild, Shortfall};
use crate::code::Shape;
use crate::pool::{Fault, MemberId, Pool};
use crate::store::base::{Segment, Span, column};
use crate::store::read::{Checksums, Suspects};
use crate::store::write::Writer;

/// What a segment is to become.
pub(crate) struct Columns {
    /// Its own, promoted or demoted.
    pub(crate) shape: Shape,
    /// One for each column. Those that stay on their backend are not touched.
    pub(crate) members: Vec<MemberId>,
}

pub(crate) struct Recolumner<'a> {
    pool: &'a Pool,
    checksums: &'a Checksums,
    suspects: &'a Suspects,
    writer: &'a Writer,
}

/// What came of giving one segment new columns.
pub(super) struct Swap {
    /// Whether they have taken the place of the old.
    pub(super) is_done: bool,
    /// The data that could not be read.
    pub(super) lost: Vec<Span>,
}

impl<'a> Recolumner<'a> {
    pub(crate) fn new(
        pool: &'a Pool,
        checksums: &'a Checksums,
        suspects: &'a Suspects,
        writer: &'a Writer,
    ) -> Self {
        Self { pool, checksums, suspects, writer }
    }

    /// Gives each segment its new columns, durably at the next commit.
    ///
    /// Returns the data of each that is beyond repair. If that might yet be read, say because more
    /// columns are away than parity covers, the segment is left as it is.
    pub(crate) fn recolumn<'s>(
        &self,
        run: impl Iterator<Item = (&'s Segment, &'s Columns)>,
    ) -> Outcomes<Vec<Span>> {
        let run: Vec<_> = run.map(|(old, columns)| (old, self.successor(old, columns))).collect();
        let swaps = self.replace_columns(&run).into_iter();
        swaps.map(|swap| swap.map(|it| it.lost)).collect()
    }

    fn successor(&self, old: &Segment, Columns { shape, members }: &Columns) -> Segment {
        let shape = *shape;
        let keeps_stripes = old.shape().with_parity(shape.parity()) == Some(shape);
        let is_distinct =
            members.iter().enumerate().all(|(at, member)| !members[..at].contains(member));
        assert!(keeps_stripes, "{shape} cannot come of {}", old.shape());
        assert!(
            is_distinct && members.len() == shape.width(),
            "{shape} needs a backend of its own for each column"
        );

        let column = |(index, member): (usize, &MemberId)| {
            let kept = old.record.columns.get(index).filter(|column| column.member == *member);
            kept.copied().unwrap_or_else(|| column::allocate(self.pool, *member))
        };
        let mut new = old.clone();
        (new.record.shape, new.record.columns) =
            (shape, members.iter().enumerate().map(column).collect());
        new
    }

    /// For each old segment, writes the columns that only the new one has, and switches over.
    pub(super) fn replace_columns(&self, run: &[(&Segment, Segment)]) -> Outcomes<Swap> {
        let Self { pool, checksums, suspects, .. } = *self;
        let mut rebuilds = Vec::new();
        for (old, new) in run {
            match Rebuild::new(pool, checksums, suspects, old, new) {
                Ok(rebuild) => rebuilds.push(rebuild),
                Err(fault) if rebuilds.is_empty() => return vec![Err(fault)],
                // The next run begins with it.
                Err(_) => break,
            }
        }
        let shortfalls = Rebuild::run(&rebuilds);
        let swaps = until_failure(
            run.iter().zip(shortfalls).map(|((old, new), it)| self.swap(it?, old, new)),
        );
        for (index, (old, new)) in run.iter().enumerate() {
            if !matches!(swaps.get(index), Some(Ok(Swap { is_done: true, .. }))) {
                column::discard(pool, new, Some(old));
            }
        }
        swaps
    }

    fn swap(&self, shortfall: Shortfall, old: &Segment, new: &Segment) -> Result<Swap, Fault> {
        let is_safe = shortfall.lost.is_empty() || self.is_final(&shortfall, old, new)?;
        let is_done = is_safe && self.writer.lock().accounting().swap_segment(old, new)?;
        Ok(Swap { is_done, lost: shortfall.lost })
    }

    /// Whether data that could not be read may be given up on: only if no column that might yet
    /// give it is dropped, and none that stays was merely away.
    fn is_final(&self, shortfall: &Shortfall, old: &Segment, new: &Segment) -> Result<bool, Fault> {
        let stays = |column: &usize| new.record.columns.contains(&old.record.columns[*column]);
        let is_present = |column: &usize| column::link(self.pool, old, *column).is_some();
        if shortfall.away.iter().any(|column| stays(column) || is_present(column)) {
            return Err(Fault::damaged("a segment with a column on a missing backend"));
        }
        let drops_a_present_column =
            (0..old.shape().width()).any(|column| !stays(&column) && is_present(&column));
        Ok(shortfall.away.len() <= old.shape().parity()
            && !(shortfall.met_errors && drops_a_present_column))
    }
}
