//! Emptying a range of addresses of its live bytes.

use crate::backend::BLOCK_BYTES;
use crate::fs::data::extents;
use crate::fs::data::extents::Extent;
use crate::fs::{Filesystem, Result};
use crate::store::{Address, Span, Tier, push_joined};

impl Filesystem {
    /// Rewrites every live byte in `span`, so that the next commit can free the segments there.
    /// Returns the ranges that could not be read, which are left in place.
    pub(crate) fn evacuate(&self, span: Span) -> Result<Vec<Span>> {
        let (mut unreadable, mut rest) = (Vec::new(), span);
        while let Some((end, damaged)) = self.move_first(rest, self.batch_bytes())? {
            damaged.into_iter().try_for_each(|damaged| self.salvage(damaged, &mut unreadable))?;
            rest = Span::between(end, span.end());
        }
        Ok(unreadable)
    }

    pub(in crate::fs) fn for_each_owner(
        &self,
        mut span: Span,
        mut visit: impl FnMut(Extent),
    ) -> Result<()> {
        loop {
            let batch =
                extents::reaching_into(&self.catalog().view(), span, self.limits().batch_rows)?;
            let Some(last) = batch.last() else {
                return Ok(());
            };
            span = Span::between(last.span.end(), span.end());
            batch.into_iter().for_each(&mut visit);
        }
    }

    /// Moves the first live bytes of `span`, up to `budget_bytes` of them. Returns where those end,
    /// if there were any, and the spans among them that could not be read.
    fn move_first(&self, span: Span, budget_bytes: u64) -> Result<Option<(Address, Vec<Span>)>> {
        let view = self.catalog().view();
        let extents =
            extents::reaching_into(&view, span, self.limits().relocation_pieces)?.into_iter();
        let batch =
            self.pin(extents.filter_map(|it| it.stored_in(span)).collect(), budget_bytes)?;
        drop(view);
        let Some(end) = batch.last_piece().map(|piece| piece.span.end()) else {
            return Ok(None);
        };
        Ok(Some((end, self.relocate(batch, Tier::Move)?)))
    }

    /// Moves what can be read of a damaged span, and notes the rest. It is halved down to single
    /// blocks, so that one bad block does not have all the others moved one at a time.
    fn salvage(&self, mut span: Span, unreadable: &mut Vec<Span>) -> Result<()> {
        let block_bytes = BLOCK_BYTES as u64;
        let (first, end) = (span.start.0 / block_bytes, span.end().0.div_ceil(block_bytes));
        if end - first > 1 {
            let middle = Address(first.midpoint(end) * block_bytes);
            for half in [Span::between(span.start, middle), Span::between(middle, span.end())] {
                self.evacuate(half)?.into_iter().for_each(|lost| push_joined(unreadable, lost));
            }
            return Ok(());
        }
        while let Some((end, lost)) = self.move_first(span, span.len)? {
            lost.into_iter().for_each(|lost| push_joined(unreadable, lost));
            span = Span::between(end, span.end());
        }
        Ok(())
    }
}
