//! Salvaging the snapshots, or deleting them where they cannot be trusted.
//!
//! A snapshot shows the live row wherever it has no version. So a snapshot that has lost a version
//! would silently show a mixture of two trees.

use super::loss::Losses;
use crate::catalog::{Changed, Rows, Salvage, Version, Versions};
use crate::fs::Result;
use crate::fs::data::extents::Extent;
use crate::fs::tables::Snapshots;
use crate::fs::tables::{DeletedSnapshots, Extents, InodeFloor, LastSnapshot, Owners, Schedules};
use crate::pool::Fault;

/// Drops the malformed versions, and returns whether all the rows that snapshots depend on are
/// intact.
pub(super) fn is_intact(rows: &Salvage) -> Result<bool, Fault> {
    rows.drop_malformed::<Versions>()?;
    let mut is_intact = !(rows.may_lack::<Snapshots>()
        || rows.may_lack::<LastSnapshot>()
        || rows.may_lack::<DeletedSnapshots>());
    rows.visit::<Changed>(.., |(number, key), ()| {
        is_intact &= rows.get::<Versions>(&(key, number))?.is_some();
        Ok(())
    })?;
    // A lost version is noticed only if its row in the index survives.
    Ok(is_intact && !(rows.may_lack::<Versions>() && rows.may_lack::<Changed>()))
}

/// False only if intact tables show that the pool has never had a snapshot or a schedule.
pub(super) fn may_have_been_used(rows: &Salvage) -> Result<bool, Fault> {
    Ok(rows.may_lack::<LastSnapshot>()
        || rows.may_lack::<Schedules>()
        || rows.get::<LastSnapshot>(&())?.is_some()
        || rows.get::<Schedules>(&())?.is_some())
}

/// Restores the rows that can be derived from the snapshots and their versions.
pub(super) fn restore_indexes(rows: &Salvage) -> Result<(), Fault> {
    rows.visit::<Versions>(.., |(key, number), value| {
        rows.put::<Changed>(&(number, key.clone()), &())?;
        let extent = Version { key, number, value }.row::<Extents>()?.map(Extent::from_row);
        extent.map_or(Ok(()), |Extent { inode, offset, span }| {
            rows.put::<Owners>(&(span.start, inode.in_snapshot(number), offset), &span.len)
        })
    })?;
    let floor = rows.last::<Snapshots>(..)?.map(|(_, newest)| newest.first_new_inode);
    floor
        .max(rows.get::<InodeFloor>(&())?)
        .map_or(Ok(()), |floor| rows.put::<InodeFloor>(&(), &floor))
}

pub(super) fn delete_snapshots(rows: &Salvage, losses: &mut Losses) -> Result<(), Fault> {
    let mut last_number = rows.get::<LastSnapshot>(&())?;
    rows.retain::<Snapshots>(.., |number, record| {
        losses.note_snapshot(&record.name);
        last_number = last_number.max(Some(number));
        Ok(false)
    })?;
    last_number.map_or(Ok(()), |number| rows.put::<LastSnapshot>(&(), &number))?;
    rows.clear::<Versions>()?;
    rows.clear::<Changed>()?;
    rows.clear::<DeletedSnapshots>()?;
    rows.retain::<Owners>(.., |(_, inode, _), _| Ok(!inode.is_in_snapshot()))
}
