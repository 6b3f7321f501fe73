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
    /// The absent backends that the owner has given up on. Only their columns may be dropped while
    /// some of the segment's data cannot be read without them.
    pub(crate) written_off: Vec<MemberId>,
}

/// A segment as it is, and as it is to be.
pub(super) struct Transition<'a> {
    pub(super) old: &'a Segment,
    pub(super) new: Segment,
    /// As in [`Columns`].
    pub(super) written_off: &'a [MemberId],
}

pub(crate) struct ColumnRewriter<'a> {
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

impl<'a> ColumnRewriter<'a> {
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
    pub(crate) fn rewrite_columns<'s>(
        &self,
        run: impl Iterator<Item = (&'s Segment, &'s Columns)>,
    ) -> Outcomes<Vec<Span>> {
        let transition = |(old, columns): (&'s Segment, &'s Columns)| Transition {
            old,
            new: self.successor(old, columns),
            written_off: &columns.written_off,
        };
        let run: Vec<_> = run.map(transition).collect();
        let swaps = self.replace_columns(&run).into_iter();
        swaps.map(|swap| swap.map(|it| it.lost)).collect()
    }

    fn successor(&self, old: &Segment, Columns { shape, members, .. }: &Columns) -> Segment {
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
    pub(super) fn replace_columns(&self, run: &[Transition<'_>]) -> Outcomes<Swap> {
        let Self { pool, checksums, suspects, .. } = *self;
        let mut rebuilds = Vec::new();
        for Transition { old, new, .. } in run {
            match Rebuild::new(pool, checksums, suspects, old, new) {
                Ok(rebuild) => rebuilds.push(rebuild),
                Err(fault) if rebuilds.is_empty() => return vec![Err(fault)],
                // The next run begins with it.
                Err(_) => break,
            }
        }
        let shortfalls = Rebuild::run(&rebuilds);
        let swaps = until_failure(
            run.iter().zip(shortfalls).map(|(transition, it)| self.swap(it?, transition)),
        );
        for (index, Transition { old, new, .. }) in run.iter().enumerate() {
            if !matches!(swaps.get(index), Some(Ok(Swap { is_done: true, .. }))) {
                column::discard(pool, new, Some(old));
            }
        }
        swaps
    }

    fn swap(&self, shortfall: Shortfall, transition: &Transition<'_>) -> Result<Swap, Fault> {
        let Transition { old, new, .. } = transition;
        let is_safe = shortfall.lost.is_empty() || self.is_final(&shortfall, transition)?;
        let is_done = is_safe && self.writer.lock().accounting().swap_segment(old, new)?;
        Ok(Swap { is_done, lost: shortfall.lost })
    }

    /// Whether data that could not be read may be given up on: only if no column that might yet
    /// give it is dropped, and every column that was away is on a backend that has been written off.
    fn is_final(&self, shortfall: &Shortfall, transition: &Transition<'_>) -> Result<bool, Fault> {
        let Transition { old, new, written_off } = transition;
        let stays = |column: &usize| new.record.columns.contains(&old.record.columns[*column]);
        let is_present = |column: &usize| column::link(self.pool, old, *column).is_some();
        let may_return =
            |column: &usize| !written_off.contains(&old.record.columns[*column].member);
        if shortfall.away.iter().any(|it| stays(it) || is_present(it) || may_return(it)) {
            return Err(Fault::damaged("a segment with a column on a missing backend"));
        }
        let drops_a_present_column =
            (0..old.shape().width()).any(|column| !stays(&column) && is_present(&column));
        Ok(shortfall.away.len() <= old.shape().parity()
            && !(shortfall.met_errors && drops_a_present_column))
    }
}
