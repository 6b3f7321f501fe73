//! Tables that most pools never use, and that then cost no lookup.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::catalog::{RowKey, Rows, Table, Versions};
use crate::fs::Result;

/// Remembers whether the table `T` may have a row, in the live tree or in a snapshot.
pub(crate) struct OptionalTable<T> {
    may_have_rows: AtomicBool,
    table: PhantomData<T>,
}

impl<T: Table> OptionalTable<T> {
    /// A table that cannot be read counts as used, so the calls that need it report the error.
    pub fn load(rows: &impl Rows) -> Self {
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
