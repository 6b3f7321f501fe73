//! Salvaging the snapshots, or deleting them where they cannot be trusted.
//!
//! A snapshot shows the live row wherever it has no version. So one that has lost a version would
//! show a mixture of two trees, and nothing would tell.

use super::loss::Losses;
use crate::catalog::{Changed, Rows, Salvage, Version, Versions};
use crate::fs::Result;
use crate::fs::base::tables::{DeletedSnapshots, Extents, InodeFloor, LastSnapshot, Owners};
use crate::fs::base::tables::{Rollback, ScheduleStates, Schedules, Snapshots};
use crate::fs::data::extents::Extent;
use crate::pool::Fault;

/// Drops the malformed rows, and says whether all that snapshots depend on is there.
pub(super) fn is_whole(rows: &Salvage) -> Result<bool, Fault> {
    rows.drop_malformed::<Versions>()?;
    rows.drop_malformed::<Snapshots>()?;
    rows.drop_malformed::<LastSnapshot>()?;
    rows.drop_malformed::<DeletedSnapshots>()?;
    rows.drop_malformed::<Rollback>()?;
    rows.drop_malformed::<Schedules>()?;
    rows.drop_malformed::<ScheduleStates>()?;
    let mut is_whole = !(rows.may_lack::<Snapshots>()
        || rows.may_lack::<LastSnapshot>()
        || rows.may_lack::<DeletedSnapshots>());
    rows.visit::<Changed>(.., |(number, key), ()| {
        is_whole &= rows.get::<Versions>(&(key, number))?.is_some();
        Ok(())
    })?;
    // A version that is lost is missed only if its row in the index is left.
    Ok(is_whole && !(rows.may_lack::<Versions>() && rows.may_lack::<Changed>()))
}

/// False only if intact tables show that the pool has never had a snapshot or a schedule.
pub(super) fn may_have_been_used(rows: &Salvage) -> Result<bool, Fault> {
    Ok(rows.may_lack::<LastSnapshot>()
        || rows.may_lack::<Schedules>()
        || rows.get::<LastSnapshot>(&())?.is_some()
        || rows.get::<Schedules>(&())?.is_some())
}

/// Works out the rows that follow from the snapshots and their versions.
pub(super) fn restore_indexes(rows: &Salvage) -> Result<(), Fault> {
    rows.visit::<Versions>(.., |(key, number), value| {
        rows.put::<Changed>(&(number, key.clone()), &())?;
        let extent = Version { key, number, value }.row::<Extents>()?.map(Extent::from_row);
        extent.map_or(Ok(()), |Extent { inode, offset, span }| {
            rows.put::<Owners>(&(span.start, inode.in_snapshot(number), offset), &span.len)
        })
    })?;
    let floor = rows.last::<Snapshots>(..)?.map(|(_, newest)| newest.first_later);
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
