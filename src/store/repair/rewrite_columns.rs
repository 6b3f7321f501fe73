//! Changes a segment's columns while its stripes stay as they are: promotion, demotion, and moving
//! or rebuilding a column.
//!
//! The new files are written and synced beside the old files, and one change of the segment's row
//! switches over. So the segment is never less protected than both before and after.

use super::batches::{Outcomes, until_failure};
use super::rebuild::{ReadProblems, Rebuild};
use crate::code::Shape;
use crate::pool::{Fault, MemberId};
use crate::store::base::{Segment, Span, column};
use crate::store::facade::Store;

/// The shape and backends that a segment is to get.
pub(crate) struct ColumnAssignment {
    /// The segment's own shape, or that shape promoted or demoted.
    pub(crate) shape: Shape,
    /// One for each column. A column that stays on its backend is not touched.
    pub(crate) members: Vec<MemberId>,
    /// The missing backends that the administrator has written off. Only their columns may be
    /// dropped while some of the segment's data cannot be read without them.
    pub(crate) written_off: Vec<MemberId>,
}

/// A segment before and after a column rewrite.
pub(super) struct Transition<'a> {
    pub(super) old: &'a Segment,
    pub(super) new: Segment,
    /// As in [`ColumnAssignment`].
    pub(super) written_off: &'a [MemberId],
}

/// The result of one segment's column rewrite.
pub(super) struct Switchover {
    /// Whether the new columns have replaced the old.
    pub(super) is_done: bool,
    /// The data that could not be read.
    pub(super) lost: Vec<Span>,
}

impl Store {
    /// Gives each segment up to the first that is gone its new columns, durably at the next commit.
    ///
    /// Returns each segment's data that is beyond repair. If that data might still become readable,
    /// for example because more backends are missing than parity covers, the segment is left as it
    /// is.
    pub(crate) fn rewrite_columns(
        &self,
        run: &[(&Segment, ColumnAssignment)],
    ) -> Result<Outcomes<Vec<Span>>, Fault> {
        self.check_open_for_writing()?;
        let (_pin, present) = self.pin(run.iter().map(|(segment, _)| *segment))?;
        let transitions = present.iter().zip(run).map(|(old, (_, columns))| Transition {
            old,
            new: self.successor(old, columns),
            written_off: &columns.written_off,
        });
        let swaps = self.replace_columns(&transitions.collect::<Vec<_>>()).into_iter();
        Ok(swaps.map(|outcome| outcome.map(|swap| swap.lost)).collect())
    }

    fn successor(
        &self,
        old: &Segment,
        ColumnAssignment { shape, members, .. }: &ColumnAssignment,
    ) -> Segment {
        let shape = *shape;
        let keeps_stripes = old.shape().with_parity(shape.parity()) == Some(shape);
        let is_distinct =
            members.iter().enumerate().all(|(at, member)| !members[..at].contains(member));
        assert!(keeps_stripes, "{shape} cannot be derived from {}", old.shape());
        assert!(
            is_distinct && members.len() == shape.width(),
            "{shape} needs a backend of its own for each column"
        );

        let column = |(index, member): (usize, &MemberId)| {
            let kept = old.record.columns.get(index).filter(|column| column.member == *member);
            kept.copied().unwrap_or_else(|| column::allocate(self.pool(), *member))
        };
        let mut new = old.clone();
        (new.record.shape, new.record.columns) =
            (shape, members.iter().enumerate().map(column).collect());
        new
    }

    /// For each transition, writes the columns that only the new segment has, and switches over.
    pub(super) fn replace_columns(&self, run: &[Transition<'_>]) -> Outcomes<Switchover> {
        let mut rebuilds = Vec::new();
        for Transition { old, new, .. } in run {
            match Rebuild::new(self, old, new) {
                Ok(rebuild) => rebuilds.push(rebuild),
                Err(fault) if rebuilds.is_empty() => return vec![Err(fault)],
                // The next run begins with this segment.
                Err(_) => break,
            }
        }
        let problems = Rebuild::run(&rebuilds);
        let swaps = until_failure(
            run.iter().zip(problems).map(|(transition, problems)| self.swap(problems?, transition)),
        );
        for (index, Transition { old, new, .. }) in run.iter().enumerate() {
            if !matches!(swaps.get(index), Some(Ok(Switchover { is_done: true, .. }))) {
                column::discard(self.pool(), new, Some(old));
            }
        }
        swaps
    }

    fn swap(
        &self,
        problems: ReadProblems,
        transition: &Transition<'_>,
    ) -> Result<Switchover, Fault> {
        let Transition { old, new, .. } = transition;
        let is_safe = problems.lost.is_empty() || self.is_final(&problems, transition)?;
        let is_done = is_safe && self.writer.lock().segments().accounting.swap_segment(old, new)?;
        Ok(Switchover { is_done, lost: problems.lost })
    }

    /// Whether unreadable data may be given up: only if no column that might still supply it is
    /// dropped, and every missing column is on a backend that has been written off.
    fn is_final(
        &self,
        problems: &ReadProblems,
        transition: &Transition<'_>,
    ) -> Result<bool, Fault> {
        let Transition { old, new, written_off } = transition;
        let stays = |column: &usize| new.record.columns.contains(&old.record.columns[*column]);
        let is_present = |column: &usize| column::link(self.pool(), old, *column).is_some();
        let may_return =
            |column: &usize| !written_off.contains(&old.record.columns[*column].member);
        let may_supply = |column| stays(column) || is_present(column) || may_return(column);
        if problems.offline.iter().any(may_supply) {
            return Err(Fault::damaged("a segment with a column on a missing backend"));
        }
        let drops_a_present_column =
            (0..old.shape().width()).any(|column| !stays(&column) && is_present(&column));
        Ok(problems.offline.len() <= old.shape().parity()
            && !(problems.met_errors && drops_a_present_column))
    }
}
