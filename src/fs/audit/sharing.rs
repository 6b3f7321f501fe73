//! Checks the shares against the extents that refer to them, and the versions against the
//! snapshots.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::Audit;
use crate::catalog::{AsOf, Changed, Rows, Version, Versions};
use crate::fs::data::extents::Extent;
use crate::fs::data::shares::{self, SHARES, Share};
use crate::fs::tables::is_directory;
use crate::fs::tables::{Extents, Owners, ShareTotals, Shares, Snapshots, for_each_row};
use crate::fs::{InodeId, Result};

impl Audit<'_> {
    pub(super) fn sharing(&mut self) -> Result<()> {
        let mut in_files = 0u64;
        for_each_row::<Extents>(self.catalog, .., |key, value| {
            let extent = Extent::from_row((key, value));
            if extent.is_aliased() {
                in_files = in_files.wrapping_add(range_hash(shares::alias_range(extent.span)));
            }
            Ok(())
        })?;
        if [in_files, self.versions()?] != self.shares()? {
            self.report("shared bytes miscount the extents that hold them".into());
        }
        self.snapshots()
    }

    /// Returns the [`range_hash`] of the references that the shares count, from files and from
    /// versions.
    fn shares(&mut self) -> Result<[u64; 2]> {
        let catalog = self.catalog;
        let (mut counted, mut totals, mut end) = ([0u64; 2], [0u64; 2], 0);
        for_each_row::<Shares>(catalog, .., |alias, value| {
            let share @ Share { extent, references } = Share::from_row((alias, value));
            let indexed = catalog.get::<Owners>(&(extent.span.start, SHARES, alias))?;
            if !share.is_plausible() || alias < end || indexed != Some(extent.span.len) {
                self.report(format!("the share at {alias:#x} is malformed or not indexed"));
            }
            end = extent.end();
            let (hash, counts) =
                (range_hash(extent.range()), [references.in_files, references.in_snapshots]);
            for at in 0..2 {
                counted[at] = counted[at].wrapping_add(hash.wrapping_mul(counts[at]));
                totals[at] = totals[at].saturating_add(share.totals()[at]);
            }
            Ok(())
        })?;
        if catalog.get::<ShareTotals>(&())?.unwrap_or_default() != totals {
            self.report("the totals of shared bytes are wrong".into());
        }
        Ok(counted)
    }

    /// Returns the [`range_hash`] of the aliases that the versions refer to.
    fn versions(&mut self) -> Result<u64> {
        let (catalog, snapshots) = (self.catalog, self.filesystem.snapshots.read());
        let mut kept = 0u64;
        for_each_row::<Versions>(catalog, .., |(key, number), value| {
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
                let is_valid = extent.is_aliased() && indexed == Some(span.len);
                self.expect(is_valid, id, "has a version of an extent that keeps no bytes");
                kept = kept.wrapping_add(range_hash(shares::alias_range(span)));
            }
            Ok(())
        })?;
        for_each_row::<Changed>(catalog, .., |(number, key), ()| {
            let id = key.first_part().unwrap_or(SHARES);
            let is_there = catalog.get::<Versions>(&(key, number))?.is_some();
            self.expect(is_there, id, "is indexed for a version that it lacks");
            Ok(())
        })?;
        Ok(kept)
    }

    fn snapshots(&mut self) -> Result<()> {
        let catalog = self.catalog;
        let mut first_new_inode = InodeId::ROOT;
        for_each_row::<Snapshots>(catalog, .., |number, record| {
            let has_root =
                is_directory(&AsOf { rows: catalog, number: Some(number) }, InodeId::ROOT)?;
            let is_in_order =
                std::mem::replace(&mut first_new_inode, record.first_new_inode) <= first_new_inode;
            if !has_root || !is_in_order {
                self.report(format!("snapshot {number} has no root or is out of order"));
            }
            Ok(())
        })
    }
}

/// A hash of a range, such that the hashes of its parts add up to it. Two lists of ranges thus have
/// the same sum if they cover each number equally often, and almost never otherwise.
fn range_hash(range: Range<u64>) -> u64 {
    let hash = |number: u64| XxHash3_64::oneshot(&number.to_le_bytes());
    hash(range.end).wrapping_sub(hash(range.start))
}
