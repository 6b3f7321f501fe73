//! Making the tree's rows agree again after some have been lost.
//!
//! Names and extents are each stored twice, under different keys, so most lost rows come back
//! exactly. What does not is reported as a [`Loss`], and no file is left looking whole that is not:
//!
//! - A file that has lost bytes, or all its names, moves to a new directory `lost+found`.
//! - One that has lost its attributes becomes private, so that nobody gains access to it.
//! - After any such loss the snapshots are deleted, since they would show it as if it had always been.

mod contents;
mod history;
mod loss;
mod names;

pub(crate) use self::loss::Loss;
use self::loss::{Harm, Losses};
use super::Result;
use super::base::tables::{Entries, Extents, Flags, HardLinks, InodeFloor, Inodes, Listing};
use super::base::tables::{Orphans, Owners, Rollback, ScheduleStates, Schedules, Shares};
use super::base::tables::{Snapshots, Targets, Trims, Xattrs};
use crate::catalog::{Rows, Salvage};
use crate::pool::{Fault, Pool};
use crate::store::SalvagedStore;

/// Leaves `rows` as those of a consistent pool, and returns what that pool lacks.
pub(crate) fn salvage(pool: &Pool, rows: &Salvage) -> Result<Vec<Loss>, Fault> {
    let tables = [
        Salvage::drop_malformed::<Inodes>,
        Salvage::drop_malformed::<InodeFloor>,
        Salvage::drop_malformed::<Entries>,
        Salvage::drop_malformed::<Listing>,
        Salvage::drop_malformed::<HardLinks>,
        Salvage::drop_malformed::<Extents>,
        Salvage::drop_malformed::<Owners>,
        Salvage::drop_malformed::<Targets>,
        Salvage::drop_malformed::<Xattrs>,
        Salvage::drop_malformed::<Orphans>,
        Salvage::drop_malformed::<Trims>,
        Salvage::drop_malformed::<Flags>,
        Salvage::drop_malformed::<Shares>,
    ];
    tables.iter().try_for_each(|drop_malformed| drop_malformed(rows))?;
    let is_history_whole = history::is_whole(rows)?;
    let may_have_had_snapshots = history::may_have_been_used(rows)?;
    // Halfway through a rollback the rows make no tree, so nothing can be worked out from them.
    if rows.get::<Rollback>(&())?.is_some() {
        return match rows.has_lost_rows() {
            true => Err(Fault::damaged("the catalog, in the middle of a rollback,")),
            false => Ok(Vec::new()),
        };
    }

    let (store, mut losses) = (SalvagedStore::open(pool, rows)?, Losses::default());
    let now = pool.host().now().into();
    // An extent in a snapshot is checked through its row in `Owners`, so that has to be there first.
    if is_history_whole {
        history::restore_indexes(rows)?;
    }
    contents::restore_twins(rows)?;
    contents::drop_unstored(rows, &store, &mut losses)?;
    names::restore_twins(rows)?;
    names::restore_inodes(rows, now, &mut losses)?;
    contents::settle_inodes(rows, &mut losses)?;
    names::settle_inodes(rows, now, &mut losses)?;
    if rows.may_lack::<Inodes>() && rows.may_lack::<Entries>() && rows.may_lack::<Listing>() {
        losses.note_general(Harm::UnknownFiles);
    }
    if !is_history_whole || !losses.is_empty() {
        history::delete_snapshots(rows, &mut losses)?;
    }
    if (rows.may_lack::<Snapshots>()
        || rows.may_lack::<Schedules>()
        || rows.may_lack::<ScheduleStates>())
        && may_have_had_snapshots
    {
        losses.note_general(Harm::UnknownSnapshots);
    }
    if rows.may_lack::<Rollback>() && may_have_had_snapshots {
        losses.note_general(Harm::UnknownRollback);
    }
    if rows.may_lack::<Flags>() {
        losses.note_general(Harm::Flags);
    }
    contents::recount_shares(rows)?;
    store.recount(|span| contents::owned_within(rows, span))?;
    losses.into_list(rows)
}
