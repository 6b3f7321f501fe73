//! Which snapshots there are, and which of them show a row.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::ops::{Range, RangeInclusive};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::tables::{DeletedSnapshots, LastSnapshot, Rollback, ScheduleState, ScheduleStates};
use super::tables::{Schedules, SnapshotRecord, Snapshots};
use crate::catalog::{Changed, RowKey, Rows, Version};
use crate::fs::{Error, InodeId, Result};
use crate::pool::Fault;
use crate::store::Store;

/// The tree as it was at one moment. It cannot be changed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name in `.twillfs/snapshots`.
    pub name: OsString,
    /// When it was taken.
    pub created: SystemTime,
    /// Whether the [`Schedule`](super::Schedule) took it, and so may delete it.
    pub is_scheduled: bool,
    /// Its root directory. What lies below is read like any other file.
    pub root: InodeId,
}

/// The rows about snapshots, in memory.
pub(crate) struct SnapshotList {
    by_number: BTreeMap<u64, SnapshotRecord>,
    by_name: HashMap<Vec<u8>, u64>,
    /// The highest number that has been given out.
    pub last_number: u64,
    /// The deleted snapshots that may have versions left to free all have this number or a higher one.
    pub deleted_from: Option<u64>,
    /// The snapshot that the tree is being set back to.
    pub rollback: Option<u64>,
    pub rollback_awaits_space: bool,
    /// The hourly, daily, weekly and monthly counts. `None` if the pool has never had a schedule.
    pub schedule: Option<[u32; 4]>,
    pub schedule_state: ScheduleState,
    /// When a program last used each snapshot, by the wall clock and by the uptime.
    pub last_uses: Mutex<HashMap<u64, (SystemTime, Duration)>>,
    /// When one was last added or removed, or else the pool opened.
    pub changed: SystemTime,
}

impl SnapshotList {
    pub fn load(store: &Store) -> Result<Self> {
        let (rows, now) = (store.catalog(), store.pool().host().now());
        let mut list = Self {
            by_number: BTreeMap::new(),
            by_name: HashMap::new(),
            last_number: InodeId::SNAPSHOT_NUMBERS.start - 1,
            deleted_from: None,
            rollback: None,
            rollback_awaits_space: false,
            schedule: None,
            schedule_state: ScheduleState::default(),
            last_uses: Mutex::default(),
            changed: now,
        };
        for (number, record) in rows.scan::<Snapshots>(.., usize::MAX)? {
            if !InodeId::SNAPSHOT_NUMBERS.contains(&number) {
                return Err(Fault::damaged("the list of snapshots").into());
            }
            list.insert(number, record, now);
        }
        list.last_number = list.last_number.max(rows.get::<LastSnapshot>(&())?.unwrap_or(0));
        list.deleted_from = rows.scan::<DeletedSnapshots>(.., 1)?.pop().map(|(number, _)| number);
        list.rollback = rows.get::<Rollback>(&())?;
        list.schedule = rows.get::<Schedules>(&())?;
        list.schedule_state = rows.get::<ScheduleStates>(&())?.unwrap_or_default();
        Ok(list)
    }

    pub fn insert(&mut self, number: u64, record: SnapshotRecord, now: SystemTime) {
        self.by_name.insert(record.name.clone(), number);
        self.by_number.insert(number, record);
        (self.last_number, self.changed) = (self.last_number.max(number), now);
    }

    pub fn remove(&mut self, number: u64, now: SystemTime) {
        self.by_number.remove(&number).map(|record| self.by_name.remove(&record.name));
        self.last_uses.get_mut().remove(&number);
        self.deleted_from = Some(self.deleted_from.map_or(number, |from| from.min(number)));
        self.changed = now;
    }

    /// Whether the pool has ever had a snapshot or a schedule.
    pub fn has_been_used(&self) -> bool {
        self.last_number >= InodeId::SNAPSHOT_NUMBERS.start || self.schedule.is_some()
    }

    pub fn count(&self) -> usize {
        self.by_number.len()
    }

    pub fn number_of(&self, name: &OsStr) -> Result<u64> {
        self.by_name.get(name.as_bytes()).copied().ok_or(Error::NoSnapshot)
    }

    /// Those with `number` or a higher one, oldest first, each with its number.
    pub fn from(&self, number: u64) -> impl DoubleEndedIterator<Item = (u64, Snapshot)> {
        self.by_number.range(number..).map(|(&number, record)| {
            let snapshot = Snapshot {
                name: OsString::from_vec(record.name.clone()),
                created: record.created.into(),
                is_scheduled: record.is_scheduled,
                root: InodeId::ROOT.in_snapshot(number),
            };
            (number, snapshot)
        })
    }

    /// The first inode that was made after a snapshot.
    pub fn first_later(&self, number: u64) -> Result<InodeId> {
        self.by_number.get(&number).map(|record| record.first_later).ok_or(Error::Stale)
    }

    /// The newest one's number, and the first inode that was made after it.
    pub fn newest(&self) -> Option<(u64, InodeId)> {
        self.by_number.last_key_value().map(|(number, record)| (*number, record.first_later))
    }

    /// The number and the time of the newest one that the schedule took.
    pub fn newest_scheduled(&self) -> Option<(u64, SystemTime)> {
        let newest = self.by_number.iter().rfind(|(_, record)| record.is_scheduled);
        newest.map(|(number, record)| (*number, record.created.into()))
    }

    /// The numbers that versions got from the snapshot `number` until the next that is still there.
    pub fn era_of(&self, number: u64) -> Range<u64> {
        let next = self.by_number.range(number.saturating_add(1)..).next();
        number..next.map_or(u64::MAX, |(next, _)| *next)
    }

    /// The numbers up to `last` of the snapshots that an inode is part of, newest first.
    pub fn with_inode(&self, inode: InodeId, last: u64) -> impl Iterator<Item = u64> {
        let older = self.by_number.range(..=last).rev();
        older.take_while(move |(_, it)| inode < it.first_later).map(|(number, _)| *number)
    }

    pub fn newest_with(&self, inode: InodeId, last: u64) -> Option<u64> {
        self.with_inode(inode, last).next()
    }

    /// Whether any snapshot shows the version of a row that has this number.
    pub fn shows(&self, rows: &impl Rows, key: &RowKey, version: u64) -> Result<bool> {
        // Searching backwards from the version would step over all those that have just been freed.
        let Some(newest) = self.newest_with(key.first_part().unwrap_or(InodeId(0)), version) else {
            return Ok(false);
        };
        Ok(Version::find(rows, key, newest)?.is_some_and(|shown| shown.number == version))
    }

    /// The numbers of the snapshots that show a row's version, or with none the row itself, if any
    /// does. The range may begin with snapshots that are older than the row's inode.
    pub fn showing(
        &self,
        rows: &impl Rows,
        key: &RowKey,
        version: Option<u64>,
    ) -> Result<Option<RangeInclusive<u64>>> {
        let (inode, version) =
            (key.first_part().unwrap_or(InodeId(0)), version.unwrap_or(u64::MAX));
        let Some(last) = self.newest_with(inode, version) else {
            return Ok(None);
        };
        let first = Version::before(rows, key, version)?.map_or(0, |it| self.era_of(it).end);
        Ok(Some(first..=last).filter(|numbers| !numbers.is_empty()))
    }
}

/// A walk through the versions whose numbers lie in a range, by number and then by key.
pub(crate) struct VersionWalk {
    pub next: (u64, RowKey),
    pub end_number: u64,
}

impl VersionWalk {
    pub fn during(numbers: Range<u64>) -> Self {
        Self { next: (numbers.start, RowKey::default()), end_number: numbers.end }
    }

    /// The next few, and none only at the end.
    pub fn take(&mut self, rows: &impl Rows, limit: usize) -> Result<Vec<(u64, RowKey)>> {
        let range = self.next.clone()..(self.end_number, RowKey::default());
        let found: Vec<_> =
            rows.scan::<Changed>(range, limit)?.into_iter().map(|it| it.0).collect();
        found.last().inspect(|(number, key)| self.next = (*number, key.next()));
        Ok(found)
    }

    /// Those of the next few that belong to one table, or `None` at the end. It passes over the other
    /// tables without reading them all.
    pub fn take_of(
        &mut self,
        rows: &impl Rows,
        tag: u8,
        limit: usize,
    ) -> Result<Option<Vec<(u64, RowKey)>>> {
        let mut found = self.take(rows, limit)?;
        let Some((number, last)) = found.last() else {
            return Ok(None);
        };
        if last.tag() != Some(tag) {
            let number = number + u64::from(last.tag() > Some(tag));
            self.next = (number, RowKey::starting(tag, &()));
        }
        found.retain(|(_, key)| key.tag() == Some(tag));
        Ok(Some(found))
    }
}
