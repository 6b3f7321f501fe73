//! The files and directories that a defragmenting job has not finished yet.

use super::write;
use crate::catalog::{Rows, Table};
use crate::fs::InodeId;
use crate::pool::Fault;
use crate::store::Store;

/// Each inode, with the offset or the directory cookie at which to resume.
pub(crate) struct Worklist;

impl Table for Worklist {
    const TAG: u8 = 52;
    type Key = InodeId;
    type Value = u64;
}

impl Worklist {
    /// The newest inode comes first, so a directory's files are mostly done before more of it is
    /// listed. Searching from `highest` downwards first avoids stepping over the rows that have
    /// just been deleted.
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
