//! The rows that checkpoints have written, in redb.
//!
//! redb refuses all work after one I/O error. So after any failure the instance is thrown away,
//! with whatever it had half written, and the next caller opens the last checkpoint afresh.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, StorageError, TableDefinition};

use super::changes::{ByteRange, Changes, Direction, Row, merge};
use super::mirror::{Mirror, Storage};
use crate::pool::{Fault, Link};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const READ_ATTEMPTS: usize = 3;
const CACHE_BYTES: usize = 48 << 20;
/// The mirror makes a checkpoint atomic, so redb's transactions can be small. That lets it reuse
/// the pages it frees at once, rather than grow by a copy of all that a checkpoint touches.
const ROWS_PER_TRANSACTION: usize = 512;

pub(super) struct Database {
    mirror: Arc<Mirror>,
    /// Held while opening or writing.
    writer: Mutex<Option<redb::Database>>,
    /// `None` after a failure.
    snapshot: RwLock<Option<Arc<Snapshot>>>,
}

type Snapshot = ReadOnlyTable<&'static [u8], &'static [u8]>;

impl Database {
    pub(super) fn new(mirror: Arc<Mirror>) -> Self {
        Self { mirror, writer: Mutex::new(None), snapshot: RwLock::new(None) }
    }

    pub(super) fn get<V>(
        &self,
        key: &[u8],
        decode: impl Fn(&[u8]) -> V,
    ) -> Result<Option<V>, Fault> {
        self.read(|snapshot| Ok(snapshot.get(key)?.map(|value| decode(value.value()))))
    }

    /// The first `limit` rows of `range`, as seen through `layers`.
    pub(super) fn scan(
        &self,
        layers: &[&Changes],
        range: ByteRange<'_>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Fault> {
        self.read(|snapshot| {
            let mut rows = snapshot.range(range)?;
            merge(layers, range, direction, limit, || {
                let row = direction.next(&mut rows).transpose()?;
                Ok(row.map(|(key, value)| (key.value().to_vec(), value.value().to_vec())))
            })
        })
    }

    /// Applies `changes` and makes the pages durable on `links`. The mirror moves on to them only
    /// if `confirm` then agrees. Readers may see any part of `changes` meanwhile.
    pub(super) fn write(
        &self,
        changes: &Changes,
        links: &[Link],
        confirm: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut writer = self.writer.lock();
        self.open(&mut writer)?;
        let Some(database) = &*writer else {
            return Err(Fault::damaged("the catalog"));
        };
        let mut rows = changes.iter().peekable();
        let mut write_all = || {
            while rows.peek().is_some() {
                let batch: Vec<_> = rows.by_ref().take(ROWS_PER_TRANSACTION).collect();
                let snapshot =
                    write_batch(database, &batch, rows.peek().is_none()).map_err(unreadable)?;
                *self.snapshot.write() = Some(snapshot);
                self.mirror.relieve(links)?;
            }
            Ok(())
        };
        let written = write_all().and_then(|()| self.mirror.commit(links, confirm));
        if written.is_err() {
            *self.snapshot.write() = None;
        }
        written
    }

    fn snapshot(&self) -> Result<Arc<Snapshot>, Fault> {
        let known = self.snapshot.read().clone();
        known.map_or_else(|| self.open(&mut self.writer.lock()), Ok)
    }

    fn open(
        &self,
        writer: &mut MutexGuard<'_, Option<redb::Database>>,
    ) -> Result<Arc<Snapshot>, Fault> {
        if let Some(snapshot) = self.snapshot.read().clone() {
            return Ok(snapshot);
        }
        let storage = Storage::new(&self.mirror);
        **writer = None;
        let database = redb::Builder::new()
            .set_cache_size(CACHE_BYTES)
            .create_with_backend(storage)
            .map_err(unreadable)?;
        let snapshot = match take_snapshot(&database) {
            Err(redb::Error::TableDoesNotExist(_)) => write_batch(&database, &[], false),
            other => other,
        };
        let snapshot = snapshot.map_err(unreadable)?;
        **writer = Some(database);
        *self.snapshot.write() = Some(Arc::clone(&snapshot));
        Ok(snapshot)
    }

    /// One reader's error fails all who share its instance, so each tries again on a fresh one.
    fn read<V>(&self, read: impl Fn(&Snapshot) -> Result<V, StorageError>) -> Result<V, Fault> {
        let mut attempts = READ_ATTEMPTS;
        loop {
            let snapshot = self.snapshot()?;
            let error = match read(&snapshot) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            self.snapshot.write().take_if(|latest| Arc::ptr_eq(latest, &snapshot));
            attempts -= 1;
            if attempts == 0 {
                return Err(unreadable(error));
            }
        }
    }
}

fn write_batch(
    database: &redb::Database,
    batch: &[(&[u8], Option<&[u8]>)],
    is_last: bool,
) -> Result<Arc<Snapshot>, redb::Error> {
    let mut transaction = database.begin_write()?;
    // Saves redb's allocator, which opening would otherwise rebuild by reading every page.
    transaction.set_quick_repair(is_last);
    let mut table = transaction.open_table(ROWS)?;
    for (key, value) in batch {
        match value {
            Some(value) => table.insert(key, value)?,
            None => table.remove(key)?,
        };
    }
    drop(table);
    transaction.commit()?;
    take_snapshot(database)
}

fn take_snapshot(database: &redb::Database) -> Result<Arc<Snapshot>, redb::Error> {
    Ok(Arc::new(database.begin_read()?.open_table(ROWS)?))
}

fn unreadable(error: impl Into<redb::Error>) -> Fault {
    log::error!("the catalog failed: {}", error.into());
    Fault::damaged("the catalog")
}
