//! The large files that have recently been written or streamed, which may be worth defragmenting
//! once they are idle. This is kept only in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;

use crate::fs::InodeId;
use crate::pool::Pool;

const MAX_FILES: usize = 4096;

/// The recent reads and writes of one file.
#[derive(Clone)]
pub(crate) struct FileUse {
    pub file: InodeId,
    /// From the start of the first window that was used to the last byte.
    pub range: Range<u64>,
    pub bytes: u64,
    /// The host's uptime at the last use.
    pub last_at: Duration,
}

#[derive(Default)]
pub(crate) struct RecentFiles(Mutex<BTreeMap<InodeId, FileUse>>);

impl RecentFiles {
    /// Notes that `range` of a file has been written or streamed.
    pub fn note_use(&self, pool: &Pool, file: InodeId, size_bytes: u64, range: Range<u64>) {
        if size_bytes < pool.limits().defragment_watched_bytes {
            return;
        }
        let (mut bytes, last_at) = (range.end - range.start, pool.host().uptime());
        let mut range =
            range.start - range.start % pool.limits().defragment_window_bytes..range.end;
        let mut files = self.0.lock();
        if let Some(earlier) = files.get(&file) {
            range = range.start.min(earlier.range.start)..range.end.max(earlier.range.end);
            bytes = bytes.saturating_add(earlier.bytes);
        } else if files.len() >= MAX_FILES {
            return;
        }
        files.insert(file, FileUse { file, range, bytes, last_at });
    }

    pub fn contains(&self, file: InodeId) -> bool {
        self.0.lock().contains_key(&file)
    }

    pub fn take_unused_since(&self, uptime: Duration) -> Option<FileUse> {
        self.0.lock().extract_if(.., |_, used| used.last_at <= uptime).next().map(|(_, used)| used)
    }
}
