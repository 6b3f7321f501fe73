//! The rows that make up the tree.
//!
//! This is on-disk format: values are encoded by position, so fields and variants keep their order.

use std::ops::{Bound, RangeInclusive};

use serde::{Deserialize, Serialize};

use super::timestamp::Timestamp;
use crate::catalog::{Key, RowKey, Rows, Table, count};
use crate::fs::{Error, FileFlags, InodeId, Kind, Result};
use crate::store::{Address, Transaction};

/// Every inode.
pub(crate) struct Inodes;

impl Table for Inodes {
    const TAG: u8 = 16;
    const VERSION: u8 = 2;
    type Key = InodeId;
    type Value = Inode;
}

/// A number above that of every deleted inode, so that none is used again.
pub(crate) struct InodeFloor;

impl Table for InodeFloor {
    const TAG: u8 = 17;
    type Key = ();
    type Value = InodeId;
}

/// (directory, name) to the inode and the entry's cookie.
pub(crate) struct Entries;

impl Table for Entries {
    const TAG: u8 = 18;
    type Key = (InodeId, Vec<u8>);
    type Value = Entry;
}

/// (directory, cookie) to the inode and its name: the same entries, in the order they are listed.
pub(crate) struct Listing;

impl Table for Listing {
    const TAG: u8 = 19;
    type Key = Place;
    type Value = (InodeId, Vec<u8>);
}

/// (inode, directory, cookie) for each name of an inode other than its [`Inode::home`].
pub(crate) struct HardLinks;

impl Table for HardLinks {
    const TAG: u8 = 20;
    type Key = (InodeId, InodeId, u64);
    type Value = ();
}

/// (file, offset) to the address or alias, and the length, of the bytes there. Extents never overlap.
pub(crate) struct Extents;

impl Table for Extents {
    const TAG: u8 = 21;
    type Key = (InodeId, u64);
    type Value = (Address, u64);
}

/// (address or alias, file, offset) to the length: every extent and share again, found from its
/// bytes. For a version of an extent, the file is numbered as in the snapshot with that number.
pub(crate) struct Owners;

impl Table for Owners {
    const TAG: u8 = 22;
    type Key = (Address, InodeId, u64);
    type Value = u64;
}

/// The target of each symbolic link.
pub(crate) struct Targets;

impl Table for Targets {
    const TAG: u8 = 23;
    type Key = InodeId;
    type Value = Vec<u8>;
}

/// (inode, name) to the value of an extended attribute.
pub(crate) struct Xattrs;

impl Table for Xattrs {
    const TAG: u8 = 24;
    type Key = (InodeId, Vec<u8>);
    type Value = Vec<u8>;
}

/// Inodes with no name, kept only while they are in use.
pub(crate) struct Orphans;

impl Table for Orphans {
    const TAG: u8 = 25;
    type Key = InodeId;
    type Value = ();
}

/// Files, truncated or deleted, that still have extents beyond their end, to the offset at which
/// the first of those starts.
pub(crate) struct Trims;

impl Table for Trims {
    const TAG: u8 = 26;
    type Key = InodeId;
    type Value = u64;
}

/// The flags of each inode that has any.
pub(crate) struct Flags;

impl Table for Flags {
    const TAG: u8 = 27;
    type Key = InodeId;
    type Value = FileFlags;
}

/// The first alias of each share to its address and length, and to how many extents of files and
/// of snapshots hold it.
pub(crate) struct Shares;

impl Table for Shares {
    const TAG: u8 = 28;
    type Key = u64;
    type Value = (Address, u64, u64, u64);
}

/// The length of each share times the files' extents that hold it but one, and the length of those
/// that only snapshots hold. No row means that both are 0.
pub(crate) struct ShareTotals;

impl Table for ShareTotals {
    const TAG: u8 = 29;
    type Key = ();
    type Value = [u64; 2];
}

/// Each snapshot, by its number.
pub(crate) struct Snapshots;

impl Table for Snapshots {
    const TAG: u8 = 34;
    const VERSION: u8 = 2;
    type Key = u64;
    type Value = SnapshotRecord;
}

/// The highest number that a snapshot has had.
pub(crate) struct LastSnapshot;

impl Table for LastSnapshot {
    const TAG: u8 = 35;
    type Key = ();
    type Value = u64;
}

/// Snapshots that have been deleted, to the key of `Changed` from which their versions are yet to be
/// looked at.
pub(crate) struct DeletedSnapshots;

impl Table for DeletedSnapshots {
    const TAG: u8 = 36;
    type Key = u64;
    type Value = (u64, RowKey);
}

/// The snapshot that the tree is being returned to. Until that is done, the tree is that snapshot's.
pub(crate) struct Rollback;

impl Table for Rollback {
    const TAG: u8 = 37;
    type Key = ();
    type Value = u64;
}

/// How many hourly, daily, weekly and monthly snapshots to keep.
pub(crate) struct Schedules;

impl Table for Schedules {
    const TAG: u8 = 38;
    type Key = ();
    type Value = [u32; 4];
}

/// The rest of the schedule. No row means the default.
pub(crate) struct ScheduleStates;

impl Table for ScheduleStates {
    const TAG: u8 = 39;
    type Key = ();
    type Value = ScheduleState;
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ScheduleState {
    /// How many yearly snapshots to keep.
    pub yearly: u32,
    /// Since when a snapshot has been due and could not be taken.
    pub overdue_since: Option<Timestamp>,
    /// The last hour, day, week, month and year in which a snapshot of that kind was deleted for its age.
    pub aged_out_in: [Option<i64>; 5],
}

/// The tables that a snapshot shows. Each key starts with an inode.
pub(crate) const TREE_TAGS: [u8; 10] = [
    Inodes::TAG,
    Entries::TAG,
    Listing::TAG,
    HardLinks::TAG,
    Extents::TAG,
    Targets::TAG,
    Xattrs::TAG,
    Orphans::TAG,
    Trims::TAG,
    Flags::TAG,
];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SnapshotRecord {
    pub name: Vec<u8>,
    pub created: Timestamp,
    pub is_scheduled: bool,
    /// Inodes from this on were made later, so it needs no versions of their rows.
    pub first_later: InodeId,
}

/// Where a name is listed: a directory and a cookie.
pub(crate) type Place = (InodeId, u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub inode: InodeId,
    pub cookie: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    /// Its names; for a directory also `.` and the `..` of each subdirectory.
    pub links: u32,
    /// One of its names. The root and orphans have none.
    pub home: Option<Place>,
    pub size_bytes: u64,
    /// The total length of its extents.
    #[serde(deserialize_with = "count")]
    pub stored_bytes: u64,
    pub device: u32,
    /// The cookie that a directory gave out last.
    #[serde(deserialize_with = "count")]
    pub last_cookie: u64,
    pub xattr_count: u16,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
}

impl Inode {
    /// Only a change comes here with an inode of a snapshot: readers go by its number in the rows.
    pub fn load(rows: &impl Rows, id: InodeId) -> Result<Self> {
        if id.is_in_snapshot() {
            return Err(Error::InSnapshot);
        }
        rows.get::<Inodes>(&id)?.ok_or(Error::Stale)
    }

    /// Loads an inode that another row refers to, and so must exist.
    pub fn load_referenced(rows: &impl Rows, id: InodeId) -> Result<Self> {
        rows.get::<Inodes>(&id)?.ok_or(Error::Inconsistent(id))
    }

    pub fn load_directory(rows: &impl Rows, id: InodeId) -> Result<Self> {
        let inode = Self::load(rows, id)?;
        match inode.kind {
            Kind::Directory => Ok(inode),
            _ => Err(Error::NotDirectory),
        }
    }

    pub fn load_file(rows: &impl Rows, id: InodeId) -> Result<Self> {
        let inode = Self::load(rows, id)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid("not a regular file")),
        }
    }

    pub fn save(&self, txn: &mut Transaction, id: InodeId) {
        txn.put::<Inodes>(&id, self);
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Records that the contents changed.
    pub fn touch(&mut self, now: Timestamp) {
        self.modified = now;
        self.changed = now;
    }
}

impl Key for InodeId {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        u64::decode(input).map(Self)
    }
}

/// The keys of [`HardLinks`] that belong to `id`.
pub(crate) fn hard_links_of(id: InodeId) -> RangeInclusive<(InodeId, InodeId, u64)> {
    (id, InodeId(0), 0)..=(id, InodeId(u64::MAX), u64::MAX)
}

/// Visits the rows from `start` to `end` a batch at a time, so that `visit` may change the table.
pub(crate) fn for_each_row<T: Table<Key: Clone>>(
    rows: &impl Rows,
    (mut start, end): (Bound<T::Key>, Bound<T::Key>),
    mut visit: impl FnMut(T::Key, T::Value) -> Result<()>,
) -> Result<()> {
    let batch_rows = rows.limits().batch_rows;
    loop {
        let batch = rows.scan::<T>((start, end.clone()), batch_rows)?;
        let resume_after = batch.get(batch_rows - 1).map(|(key, _)| key.clone());
        for (key, value) in batch {
            visit(key, value)?;
        }
        match resume_after {
            Some(key) => start = Bound::Excluded(key),
            None => return Ok(()),
        }
    }
}

/// The bounds of a whole table, for [`for_each_row`].
pub(crate) fn everything<K>() -> (Bound<K>, Bound<K>) {
    (Bound::Unbounded, Bound::Unbounded)
}
