//! Changes rows and the bytes that they point to atomically.
//!
//! Appended bytes become live only when their transaction is applied, and a commit includes that
//! together with the rows or not at all.

use std::sync::Arc;

use super::delayed::{FilePosition, Fragment};
use super::dirty::Repoint;
use super::writer::Writer;
use crate::catalog::{self, Rows, Source, Table};
use crate::store::base::{Address, Span, push_joined};
use crate::store::space::LiveChanges;

/// Excludes all views and other transactions. Dropping it discards its changes.
pub(crate) struct DataTransaction<'a> {
    rows: catalog::Transaction<'a>,
    changes: LiveChanges,
    delayed: Option<Fragment>,
    has_allocated: bool,
    writer: &'a Arc<Writer>,
}

impl<'a> DataTransaction<'a> {
    pub(in crate::store) fn new(rows: catalog::Transaction<'a>, writer: &'a Arc<Writer>) -> Self {
        let (changes, delayed, has_allocated) = Default::default();
        Self { rows, changes, delayed, has_allocated, writer }
    }

    pub(crate) fn rows(&mut self) -> &mut catalog::Transaction<'a> {
        &mut self.rows
    }

    pub(crate) fn put<T: Table>(&mut self, key: &T::Key, value: &T::Value) {
        self.rows.put::<T>(key, value);
    }

    pub(crate) fn delete<T: Table>(&mut self, key: &T::Key) {
        self.rows.delete::<T>(key);
    }

    /// Stores `bytes`, which are kept until they are released.
    pub(crate) fn append(&mut self, bytes: &[u8]) -> Span {
        self.keep_gate();
        let span = self.writer.dirty.chunks().append(bytes);
        push_joined(&mut self.changes.added, span);
        span
    }

    /// Like [`Self::append`], for the one write of this transaction, but may delay the write. Its
    /// bytes then have a provisional address until they are passed to `repoint`. The preceding
    /// bytes of the file end at `before`, and the caller must extend their extent if the result is
    /// contiguous with it.
    pub(crate) fn write(
        &mut self,
        position: FilePosition,
        before: Option<Address>,
        bytes: &[u8],
        repoint: Repoint,
    ) -> Span {
        match self.writer.dirty.provisional_address(position, before, bytes.len() as u64, repoint) {
            Some(address) => self.delayed.insert(Fragment::new(address, position, bytes)).span(),
            None => self.append(bytes),
        }
    }

    /// Gives all delayed writes their final addresses. That takes effect even if the transaction is
    /// dropped, so it must come before any change.
    pub(crate) fn allocate_delayed(&mut self) {
        self.keep_gate();
        self.writer.dirty.allocate_all(&mut self.rows);
        self.rows.apply_so_far();
        self.has_allocated = true;
    }

    /// Says that no row points to `span` any more.
    pub(crate) fn release(&mut self, span: Span) {
        push_joined(&mut self.changes.released, span);
    }

    /// Makes the changes visible. The next commit makes them durable.
    pub(crate) fn apply(mut self) {
        self.keep_gate();
        let has_appended = self.has_allocated || !self.changes.added.is_empty();
        self.writer.dirty.record(self.changes, self.delayed);
        self.rows.apply();
        if has_appended {
            self.writer.start_flushing();
        }
    }

    /// A restart could not undo a change to the dirty data.
    fn keep_gate(&mut self) {
        self.rows.keep_gate().expect("a transaction ends at its first failed read");
    }
}

impl Rows for DataTransaction<'_> {
    fn source(&self) -> Source<'_> {
        self.rows.source()
    }
}
