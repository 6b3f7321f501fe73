//! Checks the shares against the extents that hold them, and the versions against the snapshots.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::Audit;
use crate::catalog::{AsOf, Changed, Rows, Version, Versions};
use crate::fs::base::tables::{Extents, Inodes, Owners, ShareTotals, Shares, Snapshots};
use crate::fs::base::tables::{everything, for_each_row};
use crate::fs::data::extents::Extent;
use crate::fs::data::shares;
use crate::fs::data::shares::{SHARES, Share};
use crate::fs::{InodeId, Result};

impl Audit<'_> {
    pub(super) fn sharing(&mut self) -> Result<()> {
        let mut in_files = 0u64;
        for_each_row::<Extents>(self.catalog, everything(), |key, value| {
            let aliased = Some(Extent::from_row((key, value))).filter(Extent::is_aliased);
            in_files =
                in_files.wrapping_add(aliased.map_or(0, |it| weigh(shares::numbers(it.span))));
            Ok(())
        })?;
        if [in_files, self.versions()?] != self.shares()? {
            self.report("shared bytes miscount the extents that hold them".into());
        }
        self.snapshots()
    }

    /// Returns the weight of what the shares say that files hold, and of what versions do.
    fn shares(&mut self) -> Result<[u64; 2]> {
        let catalog = self.catalog;
        let (mut counted, mut totals, mut end) = ([0u64; 2], [0u64; 2], 0);
        for_each_row::<Shares>(catalog, everything(), |alias, value| {
            let share @ Share { extent, references } = Share::from_row((alias, value));
            let indexed = catalog.get::<Owners>(&(extent.span.start, SHARES, alias))?;
            if !share.is_plausible() || alias < end || indexed != Some(extent.span.len) {
                self.report(format!("the share at {alias:#x} is malformed or not indexed"));
            }
            end = extent.end();
            for (at, count) in [references.in_files, references.kept].into_iter().enumerate() {
                counted[at] = counted[at].wrapping_add(weigh(extent.range()).wrapping_mul(count));
                totals[at] = totals[at].saturating_add(share.totals()[at]);
            }
            Ok(())
        })?;
        if catalog.get::<ShareTotals>(&())?.unwrap_or_default() != totals {
            self.report("the totals of shared bytes are wrong".into());
        }
        Ok(counted)
    }

    /// Returns the weight of the aliases that they hold.
    fn versions(&mut self) -> Result<u64> {
        let (catalog, snapshots) = (self.catalog, self.filesystem.snapshots.read());
        let mut kept = 0u64;
        for_each_row::<Versions>(catalog, everything(), |(key, number), value| {
            let id = key.first_part().unwrap_or(SHARES);
            let is_listed = catalog.get::<Changed>(&(number, key.clone()))?.is_some();
            self.expect(is_listed, id, "has a version that is not indexed");
            let is_shown = snapshots.shows(catalog, &key, number)?;
            let may_be_freed = snapshots.deleted_from.is_some();
            self.expect(is_shown || may_be_freed, id, "has a version that nothing shows");
            if let Some(row) = (Version { key, number, value }).row::<Extents>()? {
                let extent @ Extent { offset, span, .. } = Extent::from_row(row);
                let indexed =
                    catalog.get::<Owners>(&(span.start, id.in_snapshot(number), offset))?;
                let is_healthy = extent.is_aliased() && indexed == Some(span.len);
                self.expect(is_healthy, id, "has a version of an extent that keeps no bytes");
                kept = kept.wrapping_add(weigh(shares::numbers(span)));
            }
            Ok(())
        })?;
        for_each_row::<Changed>(catalog, everything(), |(number, key), ()| {
            let id = key.first_part().unwrap_or(SHARES);
            let is_there = catalog.get::<Versions>(&(key, number))?.is_some();
            self.expect(is_there, id, "is indexed for a version that it lacks");
            Ok(())
        })?;
        Ok(kept)
    }

    fn snapshots(&mut self) -> Result<()> {
        let catalog = self.catalog;
        let mut first_later = InodeId::ROOT;
        for_each_row::<Snapshots>(catalog, everything(), |number, record| {
            let root =
                AsOf { rows: catalog, number: Some(number) }.get::<Inodes>(&InodeId::ROOT)?;
            let is_in_order =
                std::mem::replace(&mut first_later, record.first_later) <= first_later;
            if !root.is_some_and(|it| it.is_directory()) || !is_in_order {
                self.report(format!("snapshot {number} has no root or is out of order"));
            }
            Ok(())
        })
    }
}

/// A number for a range, such that those of its parts add up to it. Two lists of ranges thus have
/// the same sum if each number lies in equally many of both, and otherwise all but never.
fn weigh(range: Range<u64>) -> u64 {
    let hash = |number: u64| XxHash3_64::oneshot(&number.to_le_bytes());
    hash(range.end).wrapping_sub(hash(range.start))
}
