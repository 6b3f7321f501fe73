//! What sharing saves, and what snapshots hold.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::time::SystemTime;

use super::version_walk::VersionWalk;
use crate::catalog::{Table, Version, View};
use crate::fs::data::extents::Extent;
use crate::fs::data::shares::{self, Share};
use crate::fs::tables::Extents;
use crate::fs::{Filesystem, Result};
use crate::store::Span;

#[derive(Clone, Copy, Default)]
pub(crate) struct Sharing {
    /// How much more the files would take if none shared bytes.
    pub saved_bytes: u64,
    /// File data that only snapshots hold.
    pub snapshot_bytes: u64,
    pub snapshots: usize,
    pub last_snapshot: Option<SystemTime>,
    /// When a scheduled snapshot first became due and could not be taken.
    pub overdue_since: Option<SystemTime>,
}

impl Filesystem {
    /// The file data that only snapshots hold.
    pub fn snapshot_bytes(&self) -> Result<u64> {
        Ok(self.sharing()?.snapshot_bytes)
    }

    /// The file data that deleting only this snapshot would free. It takes time in proportion to
    /// the extents that changed between this snapshot and the next.
    pub fn exclusive_bytes(&self, name: &OsStr) -> Result<u64> {
        let snapshot = self.snapshots.read().number_of(name)?;
        let (mut exclusive_bytes, mut next_alias) = (0, Some(0));
        // A share that several versions refer to is freed only if all of them are exclusive to this
        // snapshot. If there are too many such shares to count in memory, each pass counts a range
        // of their aliases.
        while let Some(first_alias) = next_alias.take() {
            let mut uncounted = BTreeMap::<u64, (u64, u64)>::new();
            self.for_each_exclusive_share(snapshot, |Share { extent, references }| {
                let is_in_range = extent.offset >= first_alias
                    && next_alias.is_none_or(|next| extent.offset < next);
                if references.in_snapshots == 1 && first_alias == 0 {
                    exclusive_bytes += extent.span.len;
                } else if references.in_snapshots > 1 && is_in_range {
                    let (references_left, _) = uncounted
                        .entry(extent.offset)
                        .or_insert((references.in_snapshots, extent.span.len));
                    *references_left = references_left.saturating_sub(1);
                    if uncounted.len() > self.limits().search_items {
                        next_alias = uncounted.pop_last().map(|(alias, _)| alias);
                    }
                }
            })?;
            let freed = uncounted.into_values().filter(|(left, _)| *left == 0);
            exclusive_bytes += freed.map(|(_, len)| len).sum::<u64>();
        }
        Ok(exclusive_bytes)
    }

    /// Visits the shares that no live file refers to, once for each of their versions that only
    /// `snapshot` shows.
    fn for_each_exclusive_share(&self, snapshot: u64, mut visit: impl FnMut(Share)) -> Result<()> {
        let mut walk = VersionWalk::during(self.snapshots.read().version_numbers_of(snapshot));
        while let Some((held, rest)) = self
            .catalog()
            .with_view(|view| self.next_exclusive_aliases(view, snapshot, walk.clone()))?
        {
            walk = rest;
            for mut aliases in held.into_iter().map(shares::alias_range) {
                while !aliases.is_empty() {
                    let limit = self.limits().batch_rows;
                    let batch = self
                        .catalog()
                        .with_view(|view| shares::find(&view, aliases.clone(), limit))?;
                    aliases.start = batch.last().map_or(aliases.end, |last| last.extent.end());
                    let is_only_in_snapshots = |share: &Share| share.references.in_files == 0;
                    batch.into_iter().filter(is_only_in_snapshots).for_each(&mut visit);
                }
            }
        }
        Ok(())
    }

    /// The aliases of the versions in the walk's next batch that only `snapshot` shows, and the rest
    /// of the walk. `None` at the end.
    fn next_exclusive_aliases(
        &self,
        view: View,
        snapshot: u64,
        mut walk: VersionWalk,
    ) -> Result<Option<(Vec<Span>, VersionWalk)>> {
        let snapshots = self.snapshots.read();
        let step_versions = self.limits().freeing_step_versions;
        let Some(batch) = walk.take_of(&view, Extents::TAG, step_versions)? else {
            return Ok(None);
        };
        let mut held = Vec::new();
        for (number, key) in batch {
            let row = Version::find(&view, &key, number)?.map(|version| version.row::<Extents>());
            let Some(extent) = row.transpose()?.flatten().map(Extent::from_row) else { continue };
            let Some(numbers) = snapshots.showing(&view, &key, Some(number))? else { continue };
            let showing = snapshots.with_inode(extent.inode, number);
            if showing.take_while(|number| numbers.contains(number)).eq([snapshot]) {
                held.push(extent.span);
            }
        }
        Ok(Some((held, walk)))
    }

    pub(crate) fn sharing(&self) -> Result<Sharing> {
        let [saved_bytes, snapshot_bytes] =
            self.summary.share_totals.get(self.catalog(), &())?.unwrap_or_default();
        let snapshots = self.snapshots.read();
        let last_snapshot = snapshots.from(0).next_back().map(|(_, newest)| newest.created);
        let overdue_since = snapshots.schedule_state.overdue_since.map(Into::into);
        let snapshots = snapshots.count();
        Ok(Sharing { saved_bytes, snapshot_bytes, snapshots, last_snapshot, overdue_since })
    }
}
