//! One instance of redb, on one draft of the mirror.
//!
//! Every call into redb goes through [`call`], which turns a panic into a failure. After any failure
//! the instance is unusable.

use std::ops::Range;
use std::sync::Arc;

use redb::{
    CompactionMode, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition,
};

use super::verified::TABLE_NAME;
use super::weight::Weight;
use crate::backend::{Contained, contain_panic};
use crate::catalog::changes::{Direction, Row};
use crate::catalog::mirror::{Draft, Storage};
use crate::pool::Fault;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new(TABLE_NAME);

/// A key with its new value, or with none if the row is deleted.
pub(super) type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// Why an instance could not do what was asked.
pub(super) enum RedbError {
    /// redb has found its own pages to be wrong, or has panicked.
    Corrupt,
    /// Another thread's error has put the instance out of service.
    Disabled,
    Fault(Fault),
}

pub(super) struct Instance {
    redb: Contained<redb::Database>,
    pub draft: Arc<Draft>,
}

/// The rows as one transaction left them.
pub(super) struct RedbSnapshot(Contained<ReadOnlyTable<&'static [u8], &'static [u8]>>);

impl Instance {
    pub(super) fn open(draft: Arc<Draft>) -> Result<Self, RedbError> {
        let cache_bytes = draft.limits().catalog_cache_bytes as usize;
        let storage = Storage(Arc::clone(&draft));
        let redb = call(|| {
            Ok(redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(storage)?)
        })?;
        Ok(Self { redb: redb.into(), draft })
    }

    /// The current rows. It creates their table if the database is new.
    pub(super) fn rows(&self) -> Result<RedbSnapshot, RedbError> {
        let table = call(|| match self.redb.begin_read()?.open_table(ROWS) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(Some(RedbSnapshot(table?.into()))),
        })?;
        table.map_or_else(|| self.apply(&[], false, &mut Weight::default()), Ok)
    }

    /// Applies `batch` in one transaction. `is_last` must be set for the last one before the draft is committed.
    pub(super) fn apply(
        &self,
        batch: &[Change<'_>],
        is_last: bool,
        weight: &mut Weight,
    ) -> Result<RedbSnapshot, RedbError> {
        call(|| {
            let mut transaction = self.redb.begin_write()?;
            // Saves redb's allocator, which opening would otherwise rebuild by reading every page.
            transaction.set_quick_repair(is_last);
            let mut table = transaction.open_table(ROWS)?;
            for (key, value) in batch {
                let old = match value {
                    Some(value) => table.insert(key, value)?,
                    None => table.remove(key)?,
                };
                weight.replace(key, old.map(|old| old.value().len()), value.map(<[u8]>::len));
            }
            drop(table);
            transaction.commit()?;
            Ok(RedbSnapshot(self.redb.begin_read()?.open_table(ROWS)?.into()))
        })
    }

    /// Moves the pages to the start of the file, and cuts off the rest.
    pub(super) fn shrink_file(&mut self) -> Result<(), RedbError> {
        call(|| Ok(self.redb.compact(CompactionMode::Balanced).map(drop)?))
    }

    /// Whether the pages that redb counts as free are exactly those that no tree uses.
    pub(super) fn has_valid_allocator(&mut self) -> Result<bool, RedbError> {
        call(|| Ok(self.redb.check_integrity()?))
    }
}

impl Drop for Instance {
    /// redb would commit once more as it is dropped, to a draft that nobody keeps.
    fn drop(&mut self) {
        self.draft.abandon();
    }
}

impl RedbSnapshot {
    pub(super) fn len(&self) -> Result<u64, RedbError> {
        call(|| Ok(self.0.len()?))
    }

    pub(super) fn get<V>(
        &self,
        key: &[u8],
        decode: impl Fn(&[u8]) -> V,
    ) -> Result<Option<V>, RedbError> {
        call(|| Ok(self.0.get(key)?.map(|value| decode(value.value()))))
    }

    /// The first `limit` rows of `range`.
    pub(super) fn scan(
        &self,
        range: &Range<Vec<u8>>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, RedbError> {
        let rows: Vec<Row> = call(|| {
            let mut rows = self.0.range(&range.start[..]..&range.end[..])?;
            let rows = std::iter::from_fn(|| direction.next(&mut rows)).take(limit);
            rows.map(|row| Ok(row.map(|(key, value)| (key.value().into(), value.value().into()))?))
                .collect()
        })?;
        let is_in_range = rows.iter().all(|(key, _)| range.contains(key));
        if is_in_range { Ok(rows) } else { Err(RedbError::Corrupt) }
    }
}

impl From<Fault> for RedbError {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<RedbError> for Fault {
    fn from(failure: RedbError) -> Self {
        match failure {
            RedbError::Fault(fault) => fault,
            RedbError::Corrupt | RedbError::Disabled => Self::damaged("the catalog"),
        }
    }
}

fn call<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, RedbError> {
    contain_panic(work).ok_or(RedbError::Corrupt)?.map_err(|error| match error {
        redb::Error::PreviousIo | redb::Error::DatabaseClosed => RedbError::Disabled,
        redb::Error::Io(cause) if cause.get_ref().is_some_and(|inner| inner.is::<Fault>()) => {
            if matches!(cause.get_ref().and_then(|inner| inner.downcast_ref()), Some(Fault::Closed))
            {
                return RedbError::Disabled;
            }
            log::error!("the catalog failed: {cause}");
            Fault::damaged("the catalog").into()
        }
        error => {
            log::error!("the catalog failed: {error}");
            RedbError::Corrupt
        }
    })
}
