//! Taking a snapshot, in one transaction of a few rows.

use std::ffi::{OsStr, OsString};
use std::time::SystemTime;

use crate::catalog::FEW_ROW_BYTES;
use crate::fs::namespace::directory;
use crate::fs::tables::{InodeFloor, LastSnapshot, Rollback, SnapshotRecord, Snapshots};
use crate::fs::{Error, Filesystem, FsTransaction, InodeId, Result, Snapshot};

/// Why a snapshot is taken.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin<'a> {
    Manual,
    Schedule,
    /// The same transaction starts a rollback to the snapshot with this name.
    Rollback(&'a OsStr),
}

impl Filesystem {
    /// Takes a snapshot of the whole tree, which is durable on return. The default name is the time
    /// in UTC, as in `2026-12-21T07.30.00Z`.
    pub fn take_snapshot(&self, name: Option<&OsStr>) -> Result<Snapshot> {
        let snapshot = self.add_snapshot(name, Origin::Manual)?;
        self.sync().map(|()| snapshot)
    }

    /// All snapshots, oldest first.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.snapshots.read().from(0).map(|(_, snapshot)| snapshot).collect()
    }

    /// The snapshot that has this name.
    pub fn snapshot(&self, name: &OsStr) -> Result<Snapshot> {
        let snapshots = self.snapshots.read();
        let found = snapshots.from(snapshots.number_of(name)?).next();
        found.map(|(_, snapshot)| snapshot).ok_or(Error::NoSnapshot)
    }

    /// Takes a snapshot that is durable after the next commit.
    pub(crate) fn add_snapshot(&self, name: Option<&OsStr>, origin: Origin) -> Result<Snapshot> {
        name.map(directory::checked).transpose()?;
        self.write_back_mapped_pages(|_| true);
        // Otherwise the snapshot would keep the space of deleted files, without showing them.
        if let Err(error) = self.reclaim_bytes() {
            log::warn!("the snapshot will keep some files that have been deleted: {error}");
        }
        self.store.admit_rows(FEW_ROW_BYTES)?;
        self.transact(|txn| self.record_snapshot(txn, name, origin))
    }

    fn record_snapshot(
        &self,
        mut txn: FsTransaction,
        name: Option<&OsStr>,
        origin: Origin,
    ) -> Result<Snapshot> {
        txn.allocate_delayed();
        let (created, snapshots) = (self.store.pool().host().now(), self.snapshots.read());
        let is_free = |name: &OsString| snapshots.number_of(name).is_err();
        let name = match name {
            Some(name) => Some(name.to_owned()).filter(is_free),
            None => names_for(created, origin).find(is_free),
        };
        let (name, number) = (name.ok_or(Error::Exists)?, snapshots.last_number.saturating_add(1));
        if !InodeId::SNAPSHOT_NUMBERS.contains(&number) {
            return Err(Error::Invalid("the pool has had as many snapshots as it can number"));
        }
        let rollback = match origin {
            Origin::Rollback(target) => Some(snapshots.number_of(target)?),
            _ => None,
        };
        drop(snapshots);

        let (first_new_inode, is_scheduled) =
            (self.summary.next_inode(), origin == Origin::Schedule);
        let bytes = directory::checked(&name)?.to_vec();
        let record =
            SnapshotRecord { name: bytes, created: created.into(), is_scheduled, first_new_inode };
        txn.put::<Snapshots>(&number, &record);
        txn.put::<LastSnapshot>(&(), &number);
        txn.put::<InodeFloor>(&(), &first_new_inode);
        rollback.inspect(|target| txn.put::<Rollback>(&(), target));
        txn.apply_with(|snapshots| {
            snapshots.insert(number, record, created);
            snapshots.rollback = rollback;
        })?;
        Ok(Snapshot { name, created, is_scheduled, root: InodeId::ROOT.in_snapshot(number) })
    }
}

/// The default name for a time, followed by the names to try if that is taken.
fn names_for(time: SystemTime, origin: Origin) -> impl Iterator<Item = OsString> + use<> {
    let time = jiff::Timestamp::try_from(time).unwrap_or_default().strftime("%Y-%m-%dT%H.%M.%SZ");
    let name = match origin {
        Origin::Rollback(_) => format!("before-rollback-{time}"),
        _ => time.to_string(),
    };
    (1..u64::MAX)
        .map(move |count| if count == 1 { name.clone() } else { format!("{name}-{count}") }.into())
}
