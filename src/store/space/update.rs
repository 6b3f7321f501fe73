//! One change to the store's rows.
//!
//! Whatever it does to a segment, it does to the rows that follow from that too, so the summaries
//! agree with the segments in every state that can be logged.

use std::collections::BTreeMap;

use super::context::Context;
use super::pending_frees::Freed;
use super::rows::{
    BlockChecksums, ColumnBytes, Frames, GroupKey, GroupSize, Groups, Live, LiveBytes, PoolTotals,
    Segments, Sparse, Totals, sparse_key,
};
use crate::catalog::{Rows, Transaction};
use crate::pool::{Fault, MemberId};
use crate::store::base::{Address, CHECKSUMS_PER_PAGE, Fixed64, Segment};

/// If it is dropped, nothing has happened.
pub(crate) struct Update<'a> {
    context: &'a Context,
    /// Rows of other tables may change along with the store's.
    pub(crate) rows: Transaction<'a>,
    pub(super) freed: Freed,
    totals: Totals,
    used_bytes: BTreeMap<MemberId, u64>,
}

impl<'a> Update<'a> {
    pub(super) fn begin(context: &'a Context) -> Self {
        let totals = context.index.totals();
        let rows = context.catalog.begin_staged();
        Self { context, rows, freed: Freed::default(), totals, used_bytes: BTreeMap::new() }
    }

    /// Puts `new` in the place of `old`. Those that are given begin at `start`.
    pub(super) fn replace(
        &mut self,
        start: Address,
        old: Option<&Segment>,
        new: Option<&Segment>,
    ) -> Result<(), Fault> {
        let live = self.rows.get::<Live>(&start)?.unwrap_or_default();
        if let Some(old) = old {
            self.adjust_summaries(old, u64::saturating_sub)?;
            sparse_key(old, live).inspect(|key| self.rows.delete::<Sparse>(key));
            self.freed.files.extend(old.files_dropped_by(new));
            if !old.is_sealed() && new.is_none_or(Segment::is_sealed) {
                self.free_sums(old)?;
            }
            if new.is_none() {
                self.delete_frames(old)?;
            }
        }
        if let Some(new) = new {
            self.adjust_summaries(new, u64::saturating_add)?;
            sparse_key(new, live).inspect(|key| self.rows.put::<Sparse>(key, &()));
            self.rows.put::<Segments>(&start, &new.record);
            self.totals.end = self.totals.end.max(new.span().end());
        } else {
            self.rows.delete::<Segments>(&start);
            self.rows.delete::<Live>(&start);
        }
        Ok(())
    }

    pub(super) fn add_live_bytes(
        &mut self,
        segment: &Segment,
        added: LiveBytes,
        released: LiveBytes,
    ) -> Result<(), Fault> {
        let before = self.rows.get::<Live>(&segment.start)?.unwrap_or_default();
        let grown = before.combine(added, u64::saturating_add);
        let mut after = grown.combine(released, u64::saturating_sub);
        if released.bytes > grown.bytes {
            // The count is wrong, so it must never be the reason that the segment is freed.
            log::error!(
                "more bytes were released in the segment at {} than it held",
                segment.start.0
            );
            after = LiveBytes { bytes: segment.span().len, stored_bytes: segment.data_bytes() };
        }
        sparse_key(segment, before).inspect(|key| self.rows.delete::<Sparse>(key));
        sparse_key(segment, after).inspect(|key| self.rows.put::<Sparse>(key, &()));
        self.rows.put::<Live>(&segment.start, &after);
        let with_both = self.totals.live.combine(after, u64::saturating_add);
        self.totals.live = with_both.combine(before, u64::saturating_sub);
        Ok(())
    }

    /// Adds the checksums of the blocks from `first` on. `sums` are all of the segment's.
    pub(super) fn put_sums(&mut self, segment: &Segment, first: usize, sums: &[u64]) {
        for (sums, block) in
            sums[first..].chunks(CHECKSUMS_PER_PAGE).zip((first..).step_by(CHECKSUMS_PER_PAGE))
        {
            let start = segment.checksum_key(block);
            self.rows.put::<BlockChecksums>(&start, &sums.iter().copied().map(Fixed64).collect());
        }
    }

    /// Makes the update visible. A report of the free space sees it together with what `alongside` does.
    pub(crate) fn apply(mut self, alongside: impl FnOnce()) {
        let Context { pool, index, pending_frees, .. } = self.context;
        if self.totals != index.totals() {
            self.rows.put::<PoolTotals>(&(), &self.totals);
        }
        pending_frees.between_updates(|| {
            pending_frees.apply(self.rows, self.freed, pool);
            index.set_totals(self.totals);
            for (member, bytes) in self.used_bytes {
                pool.member(member).inspect(|member| member.set_used_bytes(bytes));
            }
            alongside();
        });
    }

    fn delete_frames(&mut self, segment: &Segment) -> Result<(), Fault> {
        let framed = segment.plain_span().end()..segment.span().end();
        if !framed.is_empty() {
            let rows = self.rows.scan::<Frames>(framed, usize::MAX)?;
            rows.iter().for_each(|(start, _)| self.rows.delete::<Frames>(start));
        }
        Ok(())
    }

    fn free_sums(&mut self, segment: &Segment) -> Result<(), Fault> {
        let mut sums = Vec::new();
        for (address, row) in
            self.rows.scan::<BlockChecksums>(segment.start..segment.span().end(), usize::MAX)?
        {
            self.rows.delete::<BlockChecksums>(&address);
            sums.extend(row.iter().map(|sum| sum.0));
        }
        self.freed.sums.push((segment.start, sums));
        Ok(())
    }

    /// Adds a segment to its group, its backends and the totals, or takes it away from them.
    fn adjust_summaries(
        &mut self,
        segment: &Segment,
        combine: fn(u64, u64) -> u64,
    ) -> Result<(), Fault> {
        let key = GroupKey::of(segment).encode();
        let before = self.rows.get::<Groups>(&key)?.unwrap_or_default();
        let after = GroupSize {
            segments: combine(before.segments, 1),
            data_bytes: combine(before.data_bytes, segment.data_bytes()),
        };
        match after.segments {
            0 => self.rows.delete::<Groups>(&key),
            _ => self.rows.put::<Groups>(&key, &after),
        }
        for (column, member) in segment.members().into_iter().enumerate() {
            let bytes = combine(
                self.rows.get::<ColumnBytes>(&member.0)?.unwrap_or(0),
                segment.column_bytes(column),
            );
            match bytes {
                0 => self.rows.delete::<ColumnBytes>(&member.0),
                _ => self.rows.put::<ColumnBytes>(&member.0, &bytes),
            }
            self.used_bytes.insert(member, bytes);
        }
        self.totals.cost_bytes = combine(self.totals.cost_bytes, segment.cost_bytes());
        Ok(())
    }
}
