//! What sharing saves, and what snapshots hold.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::time::SystemTime;

use super::list::VersionWalk;
use crate::catalog::{Rows, Table, Version};
use crate::fs::extents::Extent;
use crate::fs::tables::{BATCH_ROWS, Extents, ShareTotals};
use crate::fs::{Filesystem, Result, shares};
use crate::pool::Feature;

#[derive(Clone, Copy, Default)]
pub(crate) struct Sharing {
    /// How much more the files would take if none shared bytes.
    pub saved_bytes: u64,
    /// File data that only snapshots hold.
    pub snapshot_bytes: u64,
    pub snapshots: usize,
    pub last_snapshot: Option<SystemTime>,
}

impl Filesystem {
    /// The file data that only snapshots hold.
    pub fn snapshot_bytes(&self) -> Result<u64> {
        Ok(self.sharing()?.snapshot_bytes)
    }

    /// The file data that deleting this snapshot alone would free. Finding that takes as long as
    /// there are extents that changed between it and the next.
    pub fn exclusive_bytes(&self, name: &OsStr) -> Result<u64> {
        let own = self.snapshots.read().number_of(name)?;
        let mut walk = VersionWalk::during(self.snapshots.read().era_of(own));
        // The shares that other versions hold too, with how many of its own have been met.
        let (mut exclusive_bytes, mut met) = (0u64, HashMap::<u64, u64>::new());
        loop {
            let view = self.catalog().view();
            let batch = walk.take_of(&view, Extents::TAG, BATCH_ROWS / 4)?;
            if batch.is_empty() {
                return Ok(exclusive_bytes);
            }
            for (number, key) in batch {
                let showing = self.snapshots.read().showing(&view, &key, Some(number), 2)?;
                let version = Version::find(&view, &key, number)?.filter(|_| showing == [own]);
                let row = version.map(|version| version.row::<Extents>()).transpose()?.flatten();
                let Some(Extent { span, .. }) = row.map(Extent::from_row) else { continue };
                let held = shares::find(&view, shares::numbers(span), usize::MAX)?;
                for share in held.into_iter().filter(|share| share.references.in_files == 0) {
                    match met.remove(&share.extent.offset).unwrap_or(0) + 1 {
                        count if count < share.references.kept => {
                            _ = met.insert(share.extent.offset, count)
                        }
                        _ => exclusive_bytes += share.extent.span.len,
                    }
                }
            }
        }
    }

    pub(crate) fn sharing(&self) -> Result<Sharing> {
        let pool = self.store.pool();
        if !pool.uses(Feature::Shares) && !pool.uses(Feature::Snapshots) {
            return Ok(Sharing::default());
        }
        let [saved_bytes, snapshot_bytes] =
            self.catalog().get::<ShareTotals>(&())?.unwrap_or_default();
        let snapshots = self.snapshots.read();
        let last_snapshot = snapshots.from(0).next_back().map(|(_, newest)| newest.created);
        Ok(Sharing { saved_bytes, snapshot_bytes, snapshots: snapshots.count(), last_snapshot })
    }
}
