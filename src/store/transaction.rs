//! Changing rows and the bytes they point to as one.

use super::address::push_joined;
use super::dirty::Turnover;
use super::{Span, Store};
use crate::catalog::{self, Rows, Source, Table};
use crate::pool::Fault;

/// Excludes all views and other transactions. If it is dropped, nothing has happened.
pub(crate) struct Transaction<'a> {
    store: &'a Store,
    rows: catalog::Transaction<'a>,
    turnover: Turnover,
}

impl Store {
    /// Begins a transaction. Call [`Store::admit`] first.
    pub(crate) fn begin(&self) -> Result<Transaction<'_>, Fault> {
        let rows = self.catalog.begin();
        self.check_open_for_writing()?;
        Ok(Transaction { store: self, rows, turnover: Turnover::default() })
    }
}

impl Transaction<'_> {
    pub(crate) fn put<T: Table>(&mut self, key: &T::Key, value: &T::Value) {
        self.rows.put::<T>(key, value);
    }

    pub(crate) fn delete<T: Table>(&mut self, key: &T::Key) {
        self.rows.delete::<T>(key);
    }

    /// Stores `bytes`, which are kept until they are released.
    pub(crate) fn append(&mut self, bytes: &[u8]) -> Span {
        let span = self.store.dirty.lock().append(bytes);
        push_joined(&mut self.turnover.born, span);
        span
    }

    /// Says that no row points to `span` any more.
    pub(crate) fn release(&mut self, span: Span) {
        push_joined(&mut self.turnover.died, span);
    }

    /// Makes the changes visible. The next commit makes them durable.
    pub(crate) fn apply(self) {
        let has_appended = !self.turnover.born.is_empty();
        let mut dirty = self.store.dirty.lock();
        dirty.uncounted_live_bytes += self.turnover.growth();
        dirty.turnover.absorb(self.turnover);
        drop(dirty);
        self.rows.apply();
        if has_appended {
            self.store.start_flushing();
        }
    }
}

impl Rows for Transaction<'_> {
    fn source(&self) -> Source<'_> {
        self.rows.source()
    }
}
