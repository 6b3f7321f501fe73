//! Emptying a range of addresses of its live bytes, and finding whose they are.

use super::extents::{self, Extent};
use super::relocate::MOST_PIECES;
use super::shares::SHARES;
use super::tables::{BATCH_ROWS, Extents, Trims};
use super::{Filesystem, Result};
use crate::backend::BLOCK_BYTES;
use crate::catalog::{RowKey, Rows};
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

    /// The whole extents that have bytes in `span`, among them all that share any of it, also in
    /// snapshots. Those that have been cut off and only wait to be trimmed are left out.
    pub(crate) fn owners(&self, span: Span) -> Result<Vec<Extent>> {
        let mut owners = Vec::new();
        self.for_each_owner(span, |extent| owners.push(extent))?;
        let shares =
            owners.extract_if(.., |it| it.inode == SHARES).filter_map(|it| it.stored_in(span));
        let aliases = shares.map(|it| Span { start: Address(it.offset), ..it.span }).collect();
        owners.extend(extents::holding(self.catalog(), aliases)?);
        let mut kept = Vec::new();
        for extent in owners {
            let (number, own) = extent.inode.split();
            let key = RowKey::of::<Extents>(&(own, extent.offset));
            let view = self.catalog().view();
            let showing = self.snapshots.read().showing(&view, &key, number, usize::MAX)?;
            kept.extend(showing.iter().map(|it| Extent { inode: own.in_snapshot(*it), ..extent }));
            if number.is_none() && view.get::<Trims>(&own)?.is_none_or(|cut| extent.offset < cut) {
                kept.push(extent);
            }
        }
        Ok(kept)
    }

    pub(super) fn for_each_owner(
        &self,
        mut span: Span,
        mut visit: impl FnMut(Extent),
    ) -> Result<()> {
        loop {
            let batch = extents::reaching_into(&self.catalog().view(), span, BATCH_ROWS)?;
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
        let extents = extents::reaching_into(&view, span, MOST_PIECES)?.into_iter();
        let batch =
            self.pin(extents.filter_map(|it| it.stored_in(span)).collect(), budget_bytes)?;
        drop(view);
        let Some(end) = batch.last_piece().map(|piece| piece.span.end()) else {
            return Ok(None);
        };
        Ok(Some((end, self.relocate(batch, Tier::Move)?)))
    }

    /// Moves what can be read of a damaged span, a block at a time, and notes the rest.
    fn salvage(&self, mut span: Span, unreadable: &mut Vec<Span>) -> Result<()> {
        while span.len > 0 {
            let len = span.len.min(BLOCK_BYTES as u64 - span.start.0 % BLOCK_BYTES as u64);
            let moved = self.move_first(Span { len, ..span }, len)?;
            let (end, lost) = moved.unwrap_or((span.start + len, Vec::new()));
            lost.into_iter().for_each(|lost| push_joined(unreadable, lost));
            span = Span::between(end, span.end());
        }
        Ok(())
    }
}
