//! The total size of the rows in the database, which says when it is worth compacting.

use serde::{Deserialize, Serialize};

use crate::catalog::changes::stored_bytes;

/// A guess at a row's weight, for a database that no checkpoint has weighed.
const USUAL_ROW_BYTES: u64 = 48;
/// A database that has only grown is shorter than this many times its rows.
const USUAL_SLACK: u64 = 4;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Weight {
    bytes: u64,
    /// The most since the database was last compacted, which is what its file is still sized for.
    peak_bytes: u64,
}

impl Weight {
    /// For a database that release 0.1 wrote. A wrong guess costs one compaction, which corrects it.
    pub(crate) fn guess(rows: u64, len_bytes: u64) -> Self {
        let bytes = rows.saturating_mul(USUAL_ROW_BYTES);
        Self { bytes, peak_bytes: bytes.max(len_bytes / USUAL_SLACK) }
    }

    /// Counts a row whose value had one length and now has another. `None` is no row.
    pub(crate) fn replace(&mut self, key: &[u8], old: Option<usize>, new: Option<usize>) {
        let weigh = |len: Option<usize>| len.map_or(0, |len| stored_bytes(key.len(), len) as u64);
        self.bytes = self.bytes.saturating_add(weigh(new)).saturating_sub(weigh(old));
        self.peak_bytes = self.peak_bytes.max(self.bytes);
    }

    /// About what is left once `deleted` of its `rows` are gone.
    pub(crate) fn without(self, deleted: u64, rows: u64) -> Self {
        Self { bytes: share(self.bytes, rows.saturating_sub(deleted), rows), ..self }
    }

    /// How many of `file_bytes` a compaction would free.
    pub(crate) fn spare_bytes(self, file_bytes: u64) -> u64 {
        share(file_bytes, self.peak_bytes.saturating_sub(self.bytes), self.peak_bytes)
    }
}

fn share(of: u64, part: u64, whole: u64) -> u64 {
    (u128::from(of) * u128::from(part) / u128::from(whole.max(1))) as u64
}
