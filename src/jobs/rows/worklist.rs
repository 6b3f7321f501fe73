//! The files and directories that a defragmenting job has yet to go through.

use crate::catalog::{Rows, Table};
use crate::fs::InodeId;
use crate::pool::Fault;
use crate::store::Store;

use super::write::write;

/// Each inode, with the offset or the cookie at which to go on.
pub(crate) struct Worklist;

impl Table for Worklist {
    const TAG: u8 = 52;
    type Key = InodeId;
    type Value = u64;
}

impl Worklist {
    /// The newest inode comes first, so a directory's files mostly go before more of it is listed.
    /// Looking from `highest` down first saves stepping over the rows that have just been deleted.
    pub fn next(store: &Store, highest: InodeId) -> Result<Option<(InodeId, u64)>, Fault> {
        match store.catalog().last::<Self>(..=highest)? {
            None => store.catalog().last::<Self>(..),
            found => Ok(found),
        }
    }

    pub fn clear(store: &Store) -> Result<(), Fault> {
        let (mut from, batch_rows) = (InodeId(0), store.pool().limits().batch_rows);
        while let rows @ [.., (last, _)] = &store.catalog().scan::<Self>(from.., batch_rows)?[..] {
            from = *last;
            write(store, |txn| rows.iter().for_each(|(id, _)| txn.delete::<Self>(id)))?;
        }
        Ok(())
    }
}
