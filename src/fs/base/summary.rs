//! What is kept in memory about the tables, so that common operations need not look it up.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::tables::{Flags, InodeFloor, Inodes, ShareTotals};
use crate::catalog::{RowKey, Rows, Table, Versions};
use crate::fs::{InodeId, Result};

pub(crate) struct TableSummary {
    /// Above the number of every inode, present or deleted.
    next_inode: AtomicU64,
    pub flags: OptionalTable<Flags>,
    pub share_totals: OptionalTable<ShareTotals>,
}

impl TableSummary {
    pub fn load(rows: &impl Rows) -> Result<Self> {
        let floor = rows.get::<InodeFloor>(&())?.unwrap_or(InodeId::ROOT);
        let after_last = rows.last::<Inodes>(..)?.map_or(0, |(id, _)| id.0.saturating_add(1));
        let (flags, share_totals) = (OptionalTable::load(rows), OptionalTable::load(rows));
        Ok(Self { next_inode: floor.0.max(after_last).into(), flags, share_totals })
    }

    pub fn next_inode(&self) -> InodeId {
        InodeId(self.next_inode.load(Relaxed))
    }

    pub fn allocate_inode(&self) -> InodeId {
        InodeId(self.next_inode.fetch_add(1, Relaxed))
    }
}

/// A table that most pools never use. It costs no lookup until it has a row, in the live tree or in
/// a snapshot.
pub(crate) struct OptionalTable<T> {
    may_have_rows: AtomicBool,
    table: PhantomData<T>,
}

impl<T: Table> OptionalTable<T> {
    /// A table that cannot be read counts as used, so the calls that need it report the error.
    fn load(rows: &impl Rows) -> Self {
        let first_version = |tag| (RowKey::starting(tag, &()), 0);
        let versions = first_version(T::TAG)..first_version(T::TAG + 1);
        let is_empty = matches!(rows.last::<T>(..), Ok(None))
            && matches!(rows.last::<Versions>(versions), Ok(None));
        Self { may_have_rows: AtomicBool::new(!is_empty), table: PhantomData }
    }

    /// Call this within each transaction that may add a row. The catalog's lock then makes the
    /// change visible to later transactions and views.
    pub fn mark_used(&self) {
        self.may_have_rows.store(true, Relaxed);
    }

    pub fn get(&self, rows: &impl Rows, key: &T::Key) -> Result<Option<T::Value>> {
        if self.may_have_rows.load(Relaxed) { Ok(rows.get::<T>(key)?) } else { Ok(None) }
    }
}
