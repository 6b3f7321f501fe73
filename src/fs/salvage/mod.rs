//! Making the tree's rows consistent again after some have been lost.
//!
//! Names and extents are each stored twice, under different keys, so most lost rows are restored
//! exactly. The rest is reported as a [`Loss`], and no damaged file is left looking intact:
//!
//! - A file that has lost bytes, or all its names, moves to a new directory `lost+found`.
//! - A file that has lost its attributes becomes private, so that nobody gains access to it.
//! - After any such loss the snapshots are deleted, since they would show the damaged files as intact.

mod contents;
mod history;
mod loss;
mod names;

pub(crate) use self::loss::Loss;
use self::loss::{LossKind, Losses};
use super::Result;
use super::tables::Snapshots;
use super::tables::{self, Entries, Flags, Inodes, Listing, Rollback, ScheduleStates, Schedules};
use crate::catalog::{Rows, Salvage};
use crate::pool::{Fault, Pool};
use crate::store::SalvagedStore;

/// Turns `rows` into those of a consistent pool, and returns what has been lost.
pub(crate) fn salvage(pool: &Pool, rows: &Salvage) -> Result<Vec<Loss>, Fault> {
    tables::drop_malformed_rows(rows)?;
    let are_snapshots_intact = history::is_intact(rows)?;
    let may_have_had_snapshots = history::may_have_been_used(rows)?;
    // During a rollback the live rows are not a valid tree, so nothing can be derived from them.
    if rows.get::<Rollback>(&())?.is_some() {
        return match rows.has_lost_rows() {
            true => Err(Fault::damaged("the catalog, in the middle of a rollback,")),
            false => Ok(Vec::new()),
        };
    }

    let (store, mut losses) = (SalvagedStore::open(pool, rows)?, Losses::default());
    let now = pool.host().now().into();
    // An extent in a snapshot is checked through its row in `Owners`, so that row is restored
    // first.
    if are_snapshots_intact {
        history::restore_indexes(rows)?;
    }
    contents::restore_row_pairs(rows)?;
    contents::drop_unstored(rows, &store, &mut losses)?;
    names::restore_row_pairs(rows)?;
    names::restore_inodes(rows, now, &mut losses)?;
    contents::reconcile_inodes(rows, &mut losses)?;
    names::reconcile_inodes(rows, now, &mut losses)?;
    if rows.may_lack::<Inodes>() && rows.may_lack::<Entries>() && rows.may_lack::<Listing>() {
        losses.note_general(LossKind::UnknownFiles);
    }
    if !are_snapshots_intact || !losses.is_empty() {
        history::delete_snapshots(rows, &mut losses)?;
    }
    let may_lack_schedule = rows.may_lack::<Schedules>() || rows.may_lack::<ScheduleStates>();
    if (rows.may_lack::<Snapshots>() || may_lack_schedule) && may_have_had_snapshots {
        losses.note_general(LossKind::UnknownSnapshots);
    }
    if rows.may_lack::<Rollback>() && may_have_had_snapshots {
        losses.note_general(LossKind::UnknownRollback);
    }
    // No other row shows whether a pool has had flags.
    if rows.may_lack::<Flags>() {
        losses.note_general(LossKind::Flags);
    }
    contents::recount_shares(rows)?;
    store.recount(|span| contents::owned_within(rows, span))?;
    losses.into_list(rows)
}
