//! The rows that checkpoints have written, in redb.
//!
//! redb refuses all work after one I/O error. So after any failure the instance is thrown away,
//! with whatever it had half written, and the next caller opens the last checkpoint again.
//!
//! If redb has panicked or its pages are wrong, the database is *corrupt*, and redb does not see that
//! file again. Rows are then read by the [`verified`] reader, and the next checkpoint copies them into
//! a new database. A pool that is read-only always uses that reader, and so does every compaction,
//! which would otherwise give wrong rows new checksums.

mod instance;
mod node;
#[cfg(test)]
mod tests;
mod verified;
mod weight;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};

use self::instance::{Change, Instance, RedbError, RedbSnapshot};
pub(super) use self::verified::KeyRange;
use self::verified::{VerifyingReader, is_corruption};
pub(super) use self::weight::Weight;
use super::changes::{Changes, Direction, Row, merge, next_key};
use super::gate;
use super::mirror::{Draft, Mirror, PageWriter, TreeKind};
use crate::pool::Fault;

/// How often a read is tried if it fails by itself, and if it fails because of other threads' errors.
const READ_ATTEMPTS: (usize, usize) = (3, 100);
/// A batch of a compaction also ends after this many bytes of values.
const COPIED_BYTES: usize = 1 << 20;
/// A row can have 64 KiB, so few are read before their bytes are counted.
const SCANNED_AT_ONCE: usize = 32;
/// With no more rows to a transaction than this, the disks are so full that deletions go first.
const LOW_SPACE_ROWS: usize = 16;

/// What a database is opened for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Read,
    Write,
    /// See [`Database::skip_lost_ranges`].
    Salvage,
}

/// Lock order: `writer`, then any one of the others.
pub(super) struct Database {
    mirror: Arc<Mirror>,
    mode: Mode,
    /// Held while opening or writing.
    writer: Mutex<Option<Instance>>,
    /// `None` after a failure.
    snapshot: RwLock<Option<Arc<Snapshot>>>,
    /// The size of the committed rows, if it is known.
    weight: Mutex<Option<Weight>>,
    health: Mutex<Health>,
    /// The ranges whose rows count as deleted, until a compaction has removed them.
    skipped: Mutex<Arc<BTreeSet<KeyRange>>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Health {
    Valid,
    /// Its record of free pages may be wrong under valid checksums, so that redb would overwrite rows.
    /// redb may read it, and the first change copies the verified rows to a new database.
    Suspect,
    Corrupt,
    /// It has been corrupt since it was opened, and has been rebuilt since.
    Rebuilt,
}

enum Snapshot {
    Redb(RedbSnapshot),
    Verified(Box<VerifyingReader>),
}

/// What is wrong with a database.
pub(crate) struct Corruption {
    /// How many ranges of rows cannot be read.
    pub(crate) lost_ranges: usize,
    /// Whether redb's record of its free pages is wrong, so that writing would fail or do harm.
    pub(crate) has_corrupt_allocator: bool,
}

impl Corruption {
    pub(crate) fn describe(&self) -> Vec<String> {
        let lost =
            format!("ranges of rows that are corrupt or cannot be read: {}", self.lost_ranges);
        let allocator = "the catalog's record of its free pages is corrupt".to_owned();
        let flaws = [(self.lost_ranges > 0, lost), (self.has_corrupt_allocator, allocator)];
        flaws.into_iter().filter_map(|(is_found, flaw)| is_found.then_some(flaw)).collect()
    }
}

impl Database {
    pub(super) fn new(
        mirror: Arc<Mirror>,
        weight: Option<Weight>,
        is_trusted: bool,
        mode: Mode,
    ) -> Self {
        // Release 0.2 did its damage only when redb's cache was full.
        let has_filled_cache = mirror.root().len_bytes() > mirror.limits().catalog_cache_bytes / 2;
        let health = match mode {
            Mode::Salvage => Health::Corrupt,
            _ if has_filled_cache && !is_trusted => Health::Suspect,
            _ => Health::Valid,
        };
        let (writer, snapshot, skipped) = Default::default();
        let (weight, health) = (weight.into(), health.into());
        Self { mirror, mode, writer, snapshot, weight, health, skipped }
    }

    /// The weight that the last checkpoint noted.
    pub(super) fn known_weight(&self) -> Option<Weight> {
        *self.weight.lock()
    }

    /// The weight and the number of the rows.
    pub(super) fn weigh(&self) -> Result<(Weight, u64), Fault> {
        let rows = self.read(|snapshot| match snapshot {
            Snapshot::Redb(rows) => rows.len(),
            Snapshot::Verified(rows) => Ok(rows.len()),
        })?;
        let guess = || Weight::guess(rows, self.mirror.root().len_bytes());
        Ok((self.known_weight().unwrap_or_else(guess), rows))
    }

    pub(super) fn get<V>(
        &self,
        key: &[u8],
        decode: impl Fn(&[u8]) -> V,
    ) -> Result<Option<V>, Fault> {
        self.read(|snapshot| match snapshot {
            Snapshot::Redb(rows) => rows.get(key, &decode),
            Snapshot::Verified(rows) => Ok(rows.get(key, &decode)?),
        })
    }

    /// The first `limit` rows of `range`.
    pub(super) fn scan(
        &self,
        range: &Range<Vec<u8>>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Fault> {
        self.read(|snapshot| match snapshot {
            Snapshot::Redb(rows) => rows.scan(range, direction, limit),
            Snapshot::Verified(rows) => Ok(scan_verified(rows, range, direction, limit)?),
        })
    }

    /// Whether the next [`Self::write`] has to copy all rows, even if none has changed.
    pub(super) fn is_corrupt(&self) -> bool {
        *self.health.lock() == Health::Corrupt
    }

    #[cfg(test)]
    pub(super) fn has_been_corrupt(&self) -> bool {
        matches!(*self.health.lock(), Health::Corrupt | Health::Rebuilt)
    }

    /// Whether redb may write to it.
    pub(super) fn is_trusted(&self) -> bool {
        matches!(*self.health.lock(), Health::Valid | Health::Rebuilt)
    }

    /// Reads all rows. Those that cannot be read now count as deleted from here on, and are returned.
    /// A page that is lost later fails its reader, so that no loss goes unreported.
    pub(super) fn skip_lost_ranges(&self) -> Result<Arc<BTreeSet<KeyRange>>, Fault> {
        let _no_checkpoint = self.writer.lock();
        let rows = VerifyingReader::open(Draft::beside(&self.mirror), Arc::default())?;
        let lost = Arc::new(rows.lost_ranges()?);
        *self.skipped.lock() = Arc::clone(&lost);
        *self.snapshot.write() = None;
        Ok(lost)
    }

    /// Reads the whole database, and changes nothing.
    pub(super) fn find_corruption(&self) -> Result<Corruption, Fault> {
        let _no_checkpoint = self.writer.lock();
        let rows = VerifyingReader::open(Draft::beside(&self.mirror), Arc::default())?;
        let lost_ranges = rows.lost_ranges()?.len();
        let ask_redb = || match Instance::open(Draft::beside(&self.mirror))
            .and_then(|mut instance| instance.has_valid_allocator())
        {
            Err(RedbError::Corrupt) => Ok(false),
            answer => answer.map_err(Fault::from),
        };
        let is_valid = self.has_valid_system_tables(&rows)? && (lost_ranges > 0 || ask_redb()?);
        Ok(Corruption { lost_ranges, has_corrupt_allocator: !is_valid })
    }

    /// Applies `changes` and makes the pages durable. The mirror moves on to them only if `confirm`
    /// then agrees. Readers may see any part of `changes` meanwhile.
    pub(super) fn write(
        &self,
        changes: &Changes,
        batch_rows: usize,
        pages: &mut PageWriter<'_>,
        mut confirm: impl FnMut() -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let (weight, _) = self.weigh()?;
        let mut writer = self.writer.lock();
        // A reader's error fails the instance that it shares. So the second attempt makes readers wait.
        for admits_readers in [true, false] {
            self.open(&mut writer)?;
            let Some(instance) = writer.as_ref().filter(|_| self.is_trusted()) else { break };
            let (mut weight, mut last) = (weight, None);
            self.snapshot.write().take_if(|_| !admits_readers);
            let applied = apply_in_batches(instance, changes, batch_rows, &mut weight, |rows| {
                last = Some(Arc::new(Snapshot::Redb(rows)));
                if admits_readers {
                    self.snapshot.write().clone_from(&last);
                }
                instance.draft.spill_dirty_pages(pages)
            });
            // A reader may have found corruption that the changes did not touch.
            let confirm =
                || if self.is_corrupt() { Err(RedbError::Corrupt) } else { Ok(confirm()?) };
            let Err(failure) = applied.and_then(|()| instance.draft.commit(pages, confirm)) else {
                *self.weight.lock() = Some(weight);
                self.snapshot.write().get_or_insert_with(|| last.expect("there was a batch"));
                return Ok(());
            };
            *self.snapshot.write() = None;
            *writer = None;
            match failure {
                RedbError::Corrupt => self.note_corruption(),
                RedbError::Disabled if admits_readers => {}
                failure => return Err(failure.into()),
            }
        }
        drop(writer);
        match self.compact(changes, self.mirror.root().kind(), pages, || false, confirm) {
            Err(fault) if self.is_permanent(&fault) => Err(Fault::CorruptCatalog),
            outcome => outcome.map(drop),
        }
    }

    /// Copies the rows, with `changes` made, into a fresh database, which takes this one's place if
    /// `confirm` agrees. Its pages are full, and go to the places that this one has and does not
    /// use, so few of them need free space unless the rows have grown, or go to another `kind` of tree.
    ///
    /// Returns `false`, with nothing changed, if `should_yield` stopped it.
    pub(super) fn compact(
        &self,
        changes: &Changes,
        kind: TreeKind,
        pages: &mut PageWriter<'_>,
        should_yield: impl Fn() -> bool,
        confirm: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<bool, Fault> {
        let mut writer = self.writer.lock();
        self.open(&mut writer)?;
        let source = self.verified(Draft::beside(&self.mirror))?;
        let mut fresh = Instance::open(Draft::from_scratch(&self.mirror, kind))?;
        let Some((rows, weight)) = fill(&mut fresh, &source, changes, pages, should_yield)? else {
            return Ok(false);
        };
        fresh.draft.commit(pages, confirm)?;
        *self.snapshot.write() = Some(Arc::new(Snapshot::Redb(rows)));
        *self.weight.lock() = Some(weight);
        *writer = Some(fresh);
        *self.skipped.lock() = Arc::default();
        let mut health = self.health.lock();
        match *health {
            Health::Corrupt => {
                log::warn!("the catalog has been rebuilt from its rows");
                *health = Health::Rebuilt;
            }
            Health::Suspect => *health = Health::Valid,
            Health::Valid | Health::Rebuilt => {}
        }
        Ok(true)
    }

    fn verified(&self, draft: Arc<Draft>) -> Result<VerifyingReader, Fault> {
        let skipped = Arc::clone(&self.skipped.lock());
        VerifyingReader::open(draft, skipped)
    }

    fn has_valid_system_tables(&self, rows: &VerifyingReader) -> Result<bool, Fault> {
        match rows.verify_system_tables() {
            Err(fault) if self.is_permanent(&fault) => Ok(false),
            verified => verified.map(|()| true),
        }
    }

    /// Whether a read has failed in a way that no backend's return would change.
    fn is_permanent(&self, fault: &Fault) -> bool {
        is_corruption(fault)
            || (matches!(fault, Fault::Damaged { .. }) && self.mirror.pool.has_all_replicas())
    }

    fn note_corruption(&self) {
        if std::mem::replace(&mut *self.health.lock(), Health::Corrupt) != Health::Corrupt {
            log::error!(
                "the catalog is corrupt, and the next checkpoint will rebuild it from its rows"
            );
        }
    }

    fn snapshot(&self) -> Result<Arc<Snapshot>, Fault> {
        let known = self.snapshot.read().clone();
        known.map_or_else(|| self.open(&mut self.writer.lock()), Ok)
    }

    fn open(&self, writer: &mut MutexGuard<'_, Option<Instance>>) -> Result<Arc<Snapshot>, Fault> {
        if let Some(snapshot) = self.snapshot.read().clone() {
            return Ok(snapshot);
        }
        **writer = None;
        let verified = self.verified(Draft::of_committed(&self.mirror))?;
        let mut snapshot = None;
        if self.mode != Mode::Read && !self.is_corrupt() {
            match self.open_redb(&verified) {
                Ok((instance, rows)) => {
                    (**writer, snapshot) = (Some(instance), Some(Snapshot::Redb(rows)))
                }
                Err(RedbError::Corrupt) => self.note_corruption(),
                Err(failure) => return Err(failure.into()),
            }
        }
        let snapshot = Arc::new(snapshot.unwrap_or_else(|| Snapshot::Verified(verified.into())));
        *self.snapshot.write() = Some(Arc::clone(&snapshot));
        Ok(snapshot)
    }

    fn open_redb(&self, verified: &VerifyingReader) -> Result<(Instance, RedbSnapshot), RedbError> {
        if !self.has_valid_system_tables(verified)? {
            return Err(RedbError::Corrupt);
        }
        let instance = Instance::open(Draft::beside(&self.mirror))?;
        instance.rows().map(|rows| (instance, rows))
    }

    fn read<V>(&self, read: impl Fn(&Snapshot) -> Result<V, RedbError>) -> Result<V, Fault> {
        gate::resume(self.read_with_retries(read))
    }

    /// One reader's error fails all readers that share its instance, so each tries again on a new one.
    fn read_with_retries<V>(
        &self,
        read: impl Fn(&Snapshot) -> Result<V, RedbError>,
    ) -> Result<V, Fault> {
        let mut attempts = READ_ATTEMPTS;
        loop {
            let snapshot = self.snapshot()?;
            let failure = match read(&snapshot) {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            let left = match (&failure, &*snapshot) {
                (RedbError::Disabled | RedbError::Fault(Fault::Closed), _) => &mut attempts.1,
                (_, Snapshot::Verified(_)) => return Err(failure.into()),
                (RedbError::Corrupt, _) => {
                    self.note_corruption();
                    &mut attempts.1
                }
                (RedbError::Fault(_), _) => &mut attempts.0,
            };
            self.snapshot.write().take_if(|latest| Arc::ptr_eq(latest, &snapshot));
            *left -= 1;
            if *left == 0 {
                return Err(failure.into());
            }
        }
    }
}

/// The mirror makes a checkpoint atomic, so redb's transactions can be small. It reuses the pages that
/// one frees, so the file grows only by what a few batches touch.
fn apply_in_batches(
    instance: &Instance,
    changes: &Changes,
    batch_rows: usize,
    weight: &mut Weight,
    mut after_batch: impl FnMut(RedbSnapshot) -> Result<(), Fault>,
) -> Result<(), RedbError> {
    let is_late = |(_, value): &Change<'_>| batch_rows <= LOW_SPACE_ROWS && value.is_some();
    let early = changes.iter().filter(|change| !is_late(change));
    let mut rows = early.chain(changes.iter().filter(is_late)).peekable();
    loop {
        let batch: Vec<_> = rows.by_ref().take(batch_rows).collect();
        let is_last = rows.peek().is_none();
        after_batch(instance.apply(&batch, is_last, weight)?)?;
        if is_last {
            return Ok(());
        }
    }
}

/// Gives an empty database the rows of `source` with `changes` made, unless `should_yield` stops it.
fn fill(
    fresh: &mut Instance,
    source: &VerifyingReader,
    changes: &Changes,
    pages: &mut PageWriter<'_>,
    should_yield: impl Fn() -> bool,
) -> Result<Option<(RedbSnapshot, Weight)>, Fault> {
    let (limits, mut weight) = (*fresh.draft.limits(), Weight::default());
    // No table has the highest tag.
    let mut rest = Vec::new()..vec![u8::MAX];
    for batches in 0.. {
        if batches >= limits.compaction_unyielding_batches && should_yield() {
            return Ok(None);
        }
        let batch = take_batch(source, changes, &mut rest, limits.compaction_batch_rows)?;
        if batch.is_empty() {
            break;
        }
        let batch: Vec<_> = batch.iter().map(|(key, value)| (&key[..], Some(&value[..]))).collect();
        fresh.apply(&batch, false, &mut weight)?;
        fresh.draft.spill_dirty_pages(pages)?;
    }
    if fresh.draft.len_bytes()? <= limits.compaction_squeezed_bytes {
        fresh.shrink_file()?;
    }
    Ok(Some((fresh.apply(&[], true, &mut weight)?, weight)))
}

/// Takes about `count` rows off the start of `rest`.
fn take_batch(
    source: &VerifyingReader,
    changes: &Changes,
    rest: &mut Range<Vec<u8>>,
    count: usize,
) -> Result<Vec<Row>, Fault> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while !rest.is_empty() && batch.len() < count && bytes < COPIED_BYTES {
        let stored = scan_verified(source, rest, Direction::Ascending, SCANNED_AT_ONCE)?;
        let last_key = stored.get(SCANNED_AT_ONCE - 1).map(|(key, _)| &key[..]);
        let covered = Direction::Ascending.split_off(&mut rest.clone(), last_key);
        let rows: Vec<_> = merge([changes], &covered, Direction::Ascending, stored)
            .take(SCANNED_AT_ONCE)
            .collect();
        rest.start = rows.get(SCANNED_AT_ONCE - 1).map_or(covered.end, |(key, _)| next_key(key));
        bytes += rows.iter().map(|(_, value)| value.len()).sum::<usize>();
        batch.extend(rows);
    }
    Ok(batch)
}

fn scan_verified(
    rows: &VerifyingReader,
    range: &Range<Vec<u8>>,
    direction: Direction,
    limit: usize,
) -> Result<Vec<Row>, Fault> {
    let mut next = rows.scan(range, direction);
    std::iter::from_fn(|| next().transpose()).take(limit).collect()
}
