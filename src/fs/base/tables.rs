//! The rows that make up the tree.
//!
//! This is on-disk format: values are encoded by position, so fields and variants keep their order.

use std::ops::{Bound, RangeBounds, RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::catalog::{Key, RowKey, Rows, Salvage, Table, count};
use crate::fs::{Error, FileFlags, InodeId, Kind, Result, Timestamp};
use crate::pool::Fault;
use crate::store::{self, Address};

/// Declares each `Name = tag: key => value` as a [`Table`] that a repair checks.
macro_rules! tables {
    ($(
        $(#[$doc:meta])*
        $name:ident = $tag:literal $(, version $version:literal)?: $key:ty => $value:ty;
    )*) => {
        crate::catalog::tables! {
            $($(#[$doc])* $name = $tag $(, version $version)?: $key => $value;)*
        }

        /// Deletes the rows of all these tables that cannot be decoded.
        pub(crate) fn drop_malformed_rows(rows: &Salvage) -> Result<(), Fault> {
            $(rows.drop_malformed::<$name>()?;)*
            Ok(())
        }
    };
}

tables! {
    /// Every inode.
    Inodes = 16, version 2: InodeId => Inode;
    /// A number above that of every deleted inode, so that no number is reused.
    InodeFloor = 17: () => InodeId;
    /// (directory, name) to the inode and the entry's cookie.
    Entries = 18: (InodeId, Vec<u8>) => Entry;
    /// The same entries in the order of a listing, to the inode and its name.
    Listing = 19: ListingKey => (InodeId, Vec<u8>);
    /// (inode, directory, cookie) for each name of an inode other than its [`Inode::primary_name`].
    HardLinks = 20: (InodeId, InodeId, u64) => ();
    /// (file, offset) to the address or alias, and the length, of the bytes there. Extents never
    /// overlap.
    Extents = 21: (InodeId, u64) => (Address, u64);
    /// The reverse index of extents and shares: (address or alias, file, offset) to the length. For
    /// a version of an extent, the file is numbered as in the snapshot with the version's number.
    Owners = 22: (Address, InodeId, u64) => u64;
    /// The target of each symbolic link.
    Targets = 23: InodeId => Vec<u8>;
    /// (inode, name) to the value of an extended attribute.
    Xattrs = 24: (InodeId, Vec<u8>) => Vec<u8>;
    /// Inodes with no name, kept only while they are in use.
    Orphans = 25: InodeId => ();
    /// Truncated or deleted files that still have extents beyond their end, to the offset of the
    /// first such extent.
    Trims = 26: InodeId => u64;
    /// The flags of each inode that has any.
    Flags = 27: InodeId => FileFlags;
    /// The first alias of each share to its address, its length, and its numbers of references from
    /// files and from snapshots.
    Shares = 28: u64 => (Address, u64, u64, u64);
    /// The bytes that sharing between files saves, and the bytes that only snapshots refer to. No
    /// row means that both are 0.
    ShareTotals = 29: () => [u64; 2];
    /// Each snapshot, by its number.
    Snapshots = 34, version 2: u64 => SnapshotRecord;
    /// The highest number that a snapshot has had.
    LastSnapshot = 35: () => u64;
    /// Each deleted snapshot, to the key of `Changed` at which freeing its versions resumes.
    DeletedSnapshots = 36: u64 => (u64, RowKey);
    /// The target of an unfinished rollback. Until that ends, the tree is read as that snapshot.
    Rollback = 37: () => u64;
    /// How many hourly, daily, weekly and monthly snapshots to keep.
    Schedules = 38: () => [u32; 4];
    /// The rest of the schedule. No row means the default.
    ScheduleStates = 39: () => ScheduleState;
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ScheduleState {
    /// How many yearly snapshots to keep.
    pub yearly: u32,
    /// When a scheduled snapshot first became due and could not be taken.
    pub overdue_since: Option<Timestamp>,
    /// The last hour, day, week, month and year in which a snapshot of that kind was deleted for
    /// its age.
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
    /// Inodes with this number or a higher one were created after the snapshot, so their rows need
    /// no versions for it.
    pub first_new_inode: InodeId,
}

/// Where a name is listed: a directory and a cookie.
pub(crate) type ListingKey = (InodeId, u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub inode: InodeId,
    pub cookie: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    /// The link count: its names, and for a directory also `.` and the `..` of each subdirectory.
    pub links: u32,
    /// One of its names. The root and orphans have none.
    pub primary_name: Option<ListingKey>,
    pub size_bytes: u64,
    /// The total length of its extents.
    #[serde(deserialize_with = "count")]
    pub stored_bytes: u64,
    pub device: u32,
    /// The highest cookie that a directory has assigned.
    #[serde(deserialize_with = "count")]
    pub last_cookie: u64,
    pub xattr_count: u16,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
}

impl Inode {
    /// Fails for an inode of a snapshot. Only a change passes such a number here, since readers use
    /// the number in the rows.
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

    pub fn save(&self, txn: &mut store::DataTransaction, id: InodeId) {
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

/// Whether the inode exists and is a directory.
pub(crate) fn is_directory(rows: &impl Rows, id: InodeId) -> Result<bool, Fault> {
    Ok(rows.get::<Inodes>(&id)?.is_some_and(|inode| inode.is_directory()))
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

/// Visits the rows of `range` a batch at a time, so that `visit` may change the table.
pub(crate) fn for_each_row<T: Table<Key: Clone>>(
    rows: &impl Rows,
    range: impl RangeBounds<T::Key>,
    mut visit: impl FnMut(T::Key, T::Value) -> Result<()>,
) -> Result<()> {
    let (mut start, end) = (range.start_bound().cloned(), range.end_bound().cloned());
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
