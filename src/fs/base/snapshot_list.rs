//! Which snapshots there are, and which of them show a row.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::ops::{Range, RangeInclusive};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::tables::{DeletedSnapshots, LastSnapshot, Rollback, ScheduleState, ScheduleStates};
use super::tables::{Schedules, SnapshotRecord, Snapshots};
use crate::backend::{Host, Limits};
use crate::catalog::{RowKey, Rows, Version};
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
    /// Whether the [`Schedule`](crate::fs::Schedule) took it, and so may delete it.
    pub is_scheduled: bool,
    /// Its root directory. The files below it are read like any others.
    pub root: InodeId,
}

/// The rows about snapshots, in memory.
pub(crate) struct SnapshotList {
    by_number: BTreeMap<u64, SnapshotRecord>,
    by_name: HashMap<Vec<u8>, u64>,
    /// The highest number that a snapshot has had.
    pub last_number: u64,
    /// No deleted snapshot with a lower number has versions left to free. `None` if none has.
    pub deleted_from: Option<u64>,
    /// The target of an unfinished rollback.
    pub rollback: Option<u64>,
    pub rollback_awaits_space: bool,
    /// The hourly, daily, weekly and monthly counts. `None` if the pool has never had a schedule.
    pub schedule: Option<[u32; 4]>,
    pub schedule_state: ScheduleState,
    /// When a program last used each snapshot, by the wall clock and by the uptime.
    last_uses: Mutex<HashMap<u64, (SystemTime, Duration)>>,
    /// When a snapshot was last added or removed, or else when the pool was opened.
    pub changed: SystemTime,
}

impl SnapshotList {
    pub fn load(store: &Store) -> Result<Self> {
        let (rows, now) = (store.catalog(), store.pool().host().now());
        let last_number = rows.get::<LastSnapshot>(&())?.unwrap_or(0);
        let mut list = Self {
            by_number: BTreeMap::new(),
            by_name: HashMap::new(),
            last_number: last_number.max(InodeId::SNAPSHOT_NUMBERS.start - 1),
            deleted_from: rows.scan::<DeletedSnapshots>(.., 1)?.pop().map(|(number, _)| number),
            rollback: rows.get::<Rollback>(&())?,
            rollback_awaits_space: false,
            schedule: rows.get::<Schedules>(&())?,
            schedule_state: rows.get::<ScheduleStates>(&())?.unwrap_or_default(),
            last_uses: Mutex::default(),
            changed: now,
        };
        for (number, record) in rows.scan::<Snapshots>(.., usize::MAX)? {
            if !InodeId::SNAPSHOT_NUMBERS.contains(&number) {
                return Err(Fault::damaged("the list of snapshots").into());
            }
            list.insert(number, record, now);
        }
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

    /// The snapshot as of which an inode's rows are read, if any, and the inode's number in them.
    pub fn locate(&self, id: InodeId) -> Result<(Option<u64>, InodeId)> {
        if id.is_control_directory() {
            return Err(Error::IsDirectory);
        }
        let (number, live_id) = id.split();
        match number.or(self.rollback) {
            Some(number) if live_id >= self.first_new_inode(number)? => Err(Error::Stale),
            number => Ok((number, live_id)),
        }
    }

    pub fn note_use(&self, number: u64, host: &dyn Host) {
        if self.contains(number) {
            self.last_uses.lock().insert(number, (host.now(), host.uptime()));
        }
    }

    pub fn was_used_recently(&self, number: u64, host: &dyn Host, limits: &Limits) -> bool {
        self.last_uses.lock().get(&number).is_some_and(|&(time, uptime)| {
            let elapsed = host.now().duration_since(time).unwrap_or_else(|early| early.duration());
            elapsed < limits.snapshot_use_period
                || host.uptime() < uptime + limits.snapshot_use_uptime
        })
    }

    pub fn count(&self) -> usize {
        self.by_number.len()
    }

    pub fn contains(&self, number: u64) -> bool {
        self.by_number.contains_key(&number)
    }

    pub fn number_of(&self, name: &OsStr) -> Result<u64> {
        self.by_name.get(name.as_bytes()).copied().ok_or(Error::NoSnapshot)
    }

    pub fn numbers_of(&self, names: &[impl AsRef<OsStr>]) -> Result<BTreeSet<u64>> {
        names.iter().map(|name| self.number_of(name.as_ref())).collect()
    }

    /// The snapshots numbered `number` or higher, oldest first, each with its number.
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

    /// The first inode that was created after a snapshot.
    pub fn first_new_inode(&self, number: u64) -> Result<InodeId> {
        self.by_number.get(&number).map(|record| record.first_new_inode).ok_or(Error::Stale)
    }

    /// Each snapshot's number, and the first inode that was created after it, oldest first.
    pub fn first_new_inodes(&self) -> impl Iterator<Item = (u64, InodeId)> {
        self.by_number.iter().map(|(number, record)| (*number, record.first_new_inode))
    }

    /// The newest snapshot's number, and the first inode that was created after that snapshot.
    pub fn newest(&self) -> Option<(u64, InodeId)> {
        self.by_number.last_key_value().map(|(number, record)| (*number, record.first_new_inode))
    }

    /// The number and the time of the newest scheduled snapshot.
    pub fn newest_scheduled(&self) -> Option<(u64, SystemTime)> {
        let newest = self.by_number.iter().rfind(|(_, record)| record.is_scheduled);
        newest.map(|(number, record)| (*number, record.created.into()))
    }

    /// The numbers of the versions saved between the snapshot `number` and the next existing one.
    pub fn version_numbers_of(&self, number: u64) -> Range<u64> {
        let next = self.by_number.range(number.saturating_add(1)..).next();
        number..next.map_or(u64::MAX, |(next, _)| *next)
    }

    /// The numbers up to `last` of the snapshots that an inode is part of, newest first.
    pub fn with_inode(&self, inode: InodeId, last: u64) -> impl Iterator<Item = u64> {
        let older = self.by_number.range(..=last).rev();
        older
            .take_while(move |(_, record)| inode < record.first_new_inode)
            .map(|(number, _)| *number)
    }

    pub fn newest_with(&self, inode: InodeId, last: u64) -> Option<u64> {
        self.with_inode(inode, last).next()
    }

    /// Whether any snapshot shows the version of a row that has this number.
    pub fn shows(&self, rows: &impl Rows, key: &RowKey, version: u64) -> Result<bool> {
        // Searching backwards from the version would step over all the versions just freed.
        let Some(newest) = self.newest_with(key.first_part().unwrap_or(InodeId(0)), version) else {
            return Ok(false);
        };
        Ok(Version::find(rows, key, newest)?.is_some_and(|shown| shown.number == version))
    }

    /// The numbers of the snapshots that show a version of a row, or the live row if `version` is
    /// `None`. The range may begin with snapshots that are older than the row's inode.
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
        let first = Version::before(rows, key, version)?
            .map_or(0, |older| self.version_numbers_of(older).end);
        Ok(Some(first..=last).filter(|numbers| !numbers.is_empty()))
    }
}
