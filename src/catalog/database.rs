//! The rows that checkpoints have written, in redb.
//!
//! redb refuses all work after one I/O error. So after any failure the instance is thrown away,
//! with whatever it had half written, and the next caller opens the last checkpoint afresh.

use std::ops::Bound;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};
use redb::{
    CompactionMode, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    StorageError, TableDefinition,
};

use super::changes::{ByteRange, Changes, Direction, Row, merge, next_key};
use super::mirror::{Draft, Mirror, PageWriter, Storage};
use super::weight::Weight;
use crate::pool::Fault;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const READ_ATTEMPTS: usize = 3;
/// A batch of a compaction also ends after this much of large rows.
const COPIED_BYTES: usize = 1 << 20;
/// A row can have 64 KiB, so few are read before their bytes are counted.
const SCANNED_AT_ONCE: usize = 32;
/// With no more rows to a transaction than this, the disks are so full that deletions go first.
const CRAMPED_ROWS: usize = 16;

pub(super) struct Database {
    mirror: Arc<Mirror>,
    /// Held while opening or writing.
    writer: Mutex<Option<Instance>>,
    /// `None` after a failure.
    snapshot: RwLock<Option<Arc<Snapshot>>>,
    /// That of the committed rows, if it is known.
    weight: Mutex<Option<Weight>>,
}

struct Instance {
    redb: redb::Database,
    draft: Arc<Draft>,
}

type Snapshot = ReadOnlyTable<&'static [u8], &'static [u8]>;
type Change<'a> = (&'a [u8], Option<&'a [u8]>);

impl Database {
    pub(super) fn new(mirror: Arc<Mirror>, weight: Option<Weight>) -> Self {
        Self {
            mirror,
            writer: Mutex::new(None),
            snapshot: RwLock::new(None),
            weight: weight.into(),
        }
    }

    /// The weight that the last checkpoint noted.
    pub(super) fn known_weight(&self) -> Option<Weight> {
        *self.weight.lock()
    }

    /// The weight and the number of the rows.
    pub(super) fn weigh(&self) -> Result<(Weight, u64), Fault> {
        let rows = self.read(|snapshot| snapshot.len())?;
        let guess = || Weight::guess(rows, self.mirror.root().len_bytes());
        Ok((self.known_weight().unwrap_or_else(guess), rows))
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
        self.read(|snapshot| scan(snapshot, layers, range, direction, limit))
    }

    /// Applies `changes` and makes the pages durable. The mirror moves on to them only if `confirm`
    /// then agrees. Readers may see any part of `changes` meanwhile.
    ///
    /// The mirror makes a checkpoint atomic, so redb's transactions can be small. It reuses the
    /// pages that one frees, so the file grows only by what a few batches touch.
    pub(super) fn write(
        &self,
        changes: &Changes,
        batch_rows: usize,
        pages: &mut PageWriter<'_>,
        confirm: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let (mut weight, _) = self.weigh()?;
        let mut writer = self.writer.lock();
        self.open(&mut writer)?;
        let Some(instance) = &*writer else {
            return Err(Fault::damaged("the catalog"));
        };
        let is_late = |(_, value): &Change<'_>| batch_rows <= CRAMPED_ROWS && value.is_some();
        let early = changes.iter().filter(|change| !is_late(change));
        let mut rows = early.chain(changes.iter().filter(is_late)).peekable();
        let mut write_all = || {
            while rows.peek().is_some() {
                let batch: Vec<_> = rows.by_ref().take(batch_rows).collect();
                let snapshot = instance.apply(&batch, rows.peek().is_none(), &mut weight);
                *self.snapshot.write() = Some(snapshot.map_err(unreadable)?);
                instance.draft.relieve(pages)?;
            }
            Ok(())
        };
        let written = write_all().and_then(|()| instance.draft.commit(pages, confirm));
        if written.is_ok() {
            *self.weight.lock() = Some(weight);
        } else {
            *self.snapshot.write() = None;
            instance.draft.abandon();
        }
        written
    }

    /// Copies the rows, with `changes` made, into a fresh database, which takes this one's place if
    /// `confirm` agrees. Its pages are full, and go to the places that this one has and does not
    /// use, so few of them need free space unless the rows have grown.
    ///
    /// Returns `false`, with nothing changed, if it gave way because `is_awaited`.
    pub(super) fn compact(
        &self,
        changes: &Changes,
        pages: &mut PageWriter<'_>,
        is_awaited: impl Fn() -> bool,
        confirm: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<bool, Fault> {
        let mut writer = self.writer.lock();
        let source = self.open(&mut writer)?;
        let mut fresh = Instance::open(Draft::from_scratch(&self.mirror)).map_err(unreadable)?;
        let filled = fresh.fill(&source, changes, pages, is_awaited).and_then(|filled| {
            filled.map(|filled| fresh.draft.commit(pages, confirm).map(|()| filled)).transpose()
        });
        let Ok(Some((snapshot, weight))) = filled else {
            fresh.draft.abandon();
            // It may be the source that has failed.
            self.snapshot.write().take_if(|_| matches!(filled, Err(Fault::Damaged { .. })));
            return filled.map(|_| false);
        };
        *self.snapshot.write() = Some(snapshot);
        *self.weight.lock() = Some(weight);
        *writer = Some(fresh);
        Ok(true)
    }

    fn snapshot(&self) -> Result<Arc<Snapshot>, Fault> {
        let known = self.snapshot.read().clone();
        known.map_or_else(|| self.open(&mut self.writer.lock()), Ok)
    }

    fn open(&self, writer: &mut MutexGuard<'_, Option<Instance>>) -> Result<Arc<Snapshot>, Fault> {
        if let Some(snapshot) = self.snapshot.read().clone() {
            return Ok(snapshot);
        }
        let draft = Draft::of_committed(&self.mirror);
        **writer = None;
        let instance = Instance::open(draft).map_err(unreadable)?;
        let snapshot = match instance.snapshot() {
            Err(redb::Error::TableDoesNotExist(_)) => {
                instance.apply(&[], false, &mut Weight::default())
            }
            other => other,
        };
        let snapshot = snapshot.map_err(unreadable)?;
        **writer = Some(instance);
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

impl Instance {
    fn open(draft: Arc<Draft>) -> Result<Self, redb::Error> {
        let storage = Storage(Arc::clone(&draft));
        let cache_bytes = draft.limits().catalog_cache_bytes as usize;
        let redb = redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(storage)?;
        Ok(Self { redb, draft })
    }

    fn snapshot(&self) -> Result<Arc<Snapshot>, redb::Error> {
        Ok(Arc::new(self.redb.begin_read()?.open_table(ROWS)?))
    }

    /// Makes one transaction of `batch`.
    fn apply(
        &self,
        batch: &[Change<'_>],
        is_last: bool,
        weight: &mut Weight,
    ) -> Result<Arc<Snapshot>, redb::Error> {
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
        self.snapshot()
    }

    /// Gives this empty database the rows of `source` with `changes` made, unless it gives way.
    fn fill(
        &mut self,
        source: &Snapshot,
        changes: &Changes,
        pages: &mut PageWriter<'_>,
        is_awaited: impl Fn() -> bool,
    ) -> Result<Option<(Arc<Snapshot>, Weight)>, Fault> {
        let (mut from, mut weight) = (Vec::new(), Weight::default());
        let limits = *self.draft.limits();
        for batches in 0.. {
            if batches >= limits.compaction_unyielding_batches && is_awaited() {
                return Ok(None);
            }
            let batch = next_batch(source, changes, &mut from, limits.compaction_batch_rows)
                .map_err(unreadable)?;
            if batch.is_empty() {
                break;
            }
            let batch: Vec<_> =
                batch.iter().map(|(key, value)| (&key[..], Some(&value[..]))).collect();
            self.apply(&batch, false, &mut weight).map_err(unreadable)?;
            self.draft.relieve(pages)?;
        }
        if self.draft.len_bytes().map_err(unreadable)? <= limits.compaction_squeezed_bytes {
            self.redb.compact(CompactionMode::Balanced).map_err(unreadable)?;
        }
        let snapshot = self.apply(&[], true, &mut weight).map_err(unreadable)?;
        Ok(Some((snapshot, weight)))
    }
}

fn scan(
    snapshot: &Snapshot,
    layers: &[&Changes],
    range: ByteRange<'_>,
    direction: Direction,
    limit: usize,
) -> Result<Vec<Row>, StorageError> {
    let mut rows = snapshot.range(range)?;
    merge(layers, range, direction, limit, || {
        let row = direction.next(&mut rows).transpose()?;
        Ok(row.map(|(key, value)| (key.value().to_vec(), move || value.value().to_vec())))
    })
}

/// About `rows` rows for a compaction to copy at once, starting at the key `from`, which it moves on.
fn next_batch(
    source: &Snapshot,
    changes: &Changes,
    from: &mut Vec<u8>,
    rows: usize,
) -> Result<Vec<Row>, StorageError> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < rows && bytes < COPIED_BYTES {
        let range = (Bound::Included(&from[..]), Bound::Unbounded);
        let rows = scan(source, &[changes], range, Direction::Ascending, SCANNED_AT_ONCE)?;
        let Some((last, _)) = rows.last() else { break };
        *from = next_key(last);
        bytes += rows.iter().map(|(_, value)| value.len()).sum::<usize>();
        batch.extend(rows);
    }
    Ok(batch)
}

fn unreadable(error: impl Into<redb::Error>) -> Fault {
    log::error!("the catalog failed: {}", error.into());
    Fault::damaged("the catalog")
}
