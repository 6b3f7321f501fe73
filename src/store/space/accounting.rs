//! Recording that segments have grown, changed or emptied.
//!
//! There is one [`Accounting`] and the writer keeps it, so the store's rows change only under the
//! writer's lock. Each change is staged at once, and durable with the next commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::context::Context;
use super::live_changes::LiveChanges;
use super::rows::{ColumnBytes, Frames, LiveBytes, Sparse};
use super::update::Update;
use crate::backend::FileName;
use crate::catalog::{MAX_COUNT, Rows};
use crate::pool::{Fault, MAX_MEMBERS, MemberId};
use crate::store::base::{Address, Segment};
use crate::store::frames::FrameRow;

const FREED_PER_SCAN: usize = 256;

/// How the live bytes of one segment have changed.
struct Growth {
    segment: Arc<Segment>,
    added: LiveBytes,
    released: LiveBytes,
}

pub(crate) struct Accounting {
    context: Arc<Context>,
}

impl Accounting {
    /// Also tells each member how many bytes of columns it has, for placement.
    pub(crate) fn open(context: Arc<Context>) -> Result<Self, Fault> {
        let held: BTreeMap<_, _> =
            context.catalog.scan::<ColumnBytes>(.., 4 * MAX_MEMBERS)?.into_iter().collect();
        if held.values().any(|bytes| *bytes > MAX_COUNT) {
            return Err(Fault::damaged("the sizes of the backends"));
        }
        for member in context.pool.members() {
            member.set_used_bytes(held.get(&member.id().0).copied().unwrap_or(0));
        }
        Ok(Self { context })
    }

    /// Records that the open segment has been synced further. `sums` are all of its checksums, and
    /// `frames` are its new rows of the frame index.
    pub(crate) fn record_growth(
        &mut self,
        before: Option<&Segment>,
        now: &Segment,
        sums: &[u64],
        frames: &[(Address, FrameRow)],
    ) -> Result<(), Fault> {
        let mut update = Update::begin(&self.context);
        update.replace(now.start, before, Some(now))?;
        frames.iter().for_each(|(start, row)| update.rows.put::<Frames>(start, row));
        if !now.is_sealed() {
            update.put_sums(now, before.map_or(0, Segment::blocks), sums);
        }
        update.apply(|| ());
        Ok(())
    }

    /// Puts `new` in the place of `old`, unless that has been changed or freed meanwhile.
    pub(crate) fn swap_segment(&mut self, old: &Segment, new: &Segment) -> Result<bool, Fault> {
        if self.context.index.segment_at(old.start)?.as_deref() != Some(old) {
            return Ok(false);
        }
        let mut update = Update::begin(&self.context);
        update.replace(old.start, Some(old), Some(new))?;
        update.apply(|| ());
        Ok(true)
    }

    /// The update that adds `changes` to the live counts. All of their bytes must be in segments, or
    /// have been released without ever being written.
    pub(crate) fn count_live_bytes(&mut self, changes: &LiveChanges) -> Result<Update<'_>, Fault> {
        let growth = self.growth_by_segment(changes)?;
        let mut update = Update::begin(&self.context);
        for growth in growth.iter().filter(|growth| growth.added != growth.released) {
            update.add_live_bytes(&growth.segment, growth.added, growth.released)?;
        }
        Ok(update)
    }

    pub(crate) fn free_dead_segments(&mut self) -> Result<(), Fault> {
        let Context { catalog, index, .. } = &*self.context;
        let mut from = Address(0);
        loop {
            let dead = catalog.scan::<Sparse>((0, from)..(1, Address(0)), FREED_PER_SCAN)?;
            let Some(((_, last), ())) = dead.last() else {
                return Ok(());
            };
            from = *last + 1;
            let mut update = Update::begin(&self.context);
            for ((_, start), ()) in dead {
                if let Some(segment) = index.counted_segment_at(start)? {
                    update.replace(segment.start, Some(&segment), None)?;
                }
            }
            update.apply(|| ());
        }
    }

    /// Schedules a file that no segment names for removal after the next commit.
    pub(crate) fn free_file(&mut self, member: MemberId, file: FileName) {
        let mut update = Update::begin(&self.context);
        update.freed.files.push((member, file, 0));
        update.apply(|| ());
    }

    fn growth_by_segment(&self, changes: &LiveChanges) -> Result<Vec<Growth>, Fault> {
        let added = changes.added.iter().map(|span| (*span, true));
        let mut spans: Vec<_> =
            added.chain(changes.released.iter().map(|span| (*span, false))).collect();
        spans.sort();
        let mut growth = BTreeMap::new();
        for (span, is_added) in spans {
            let mut next = span.start;
            while next < span.end()
                && let Some(segment) = self.segment_at_or_after(next, &growth)?
            {
                next = segment.span().end();
                let part = segment.span().overlap(span);
                let stored_bytes = self.context.index.frames.stored_bytes(&segment, [part])?;
                let bytes = LiveBytes { bytes: part.len, stored_bytes };
                let (added, released) = Default::default();
                let entry =
                    growth.entry(segment.start).or_insert(Growth { segment, added, released });
                let sum = if is_added { &mut entry.added } else { &mut entry.released };
                *sum = sum.combine(bytes, u64::saturating_add);
            }
        }
        Ok(growth.into_values().collect())
    }

    /// Looks among the `known` segments before it asks the catalog.
    fn segment_at_or_after(
        &self,
        address: Address,
        known: &BTreeMap<Address, Growth>,
    ) -> Result<Option<Arc<Segment>>, Fault> {
        if let Some((_, Growth { segment, .. })) = known.range(..=address).next_back()
            && segment.span().contains(address)
        {
            return Ok(Some(Arc::clone(segment)));
        }
        match self.context.index.segment_at(address)? {
            None => Ok(self.context.index.segments(address, 1)?.pop()),
            found => Ok(found),
        }
    }
}
