//! The large files that have lately been written or streamed, which may be worth defragmenting
//! once they are quiet. None of it is stored.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::fs::InodeId;

const MOST_FILES: usize = 4096;

/// What has been done with one file.
#[derive(Clone)]
pub(crate) struct Use {
    pub file: InodeId,
    /// From the first window that was used to the last byte.
    pub range: Range<u64>,
    pub bytes: u64,
    /// By the host's uptime.
    pub last_at: Duration,
}

#[derive(Default)]
pub(crate) struct Recent(BTreeMap<InodeId, Use>);

impl Recent {
    pub fn note(&mut self, mut used: Use) {
        if let Some(Use { range, bytes, .. }) = self.0.get(&used.file) {
            used.range = used.range.start.min(range.start)..used.range.end.max(range.end);
            used.bytes = used.bytes.saturating_add(*bytes);
        } else if self.0.len() >= MOST_FILES {
            return;
        }
        self.0.insert(used.file, used);
    }

    pub fn has(&self, file: InodeId) -> bool {
        self.0.contains_key(&file)
    }

    pub fn take_unused_since(&mut self, uptime: Duration) -> Option<Use> {
        self.0.extract_if(.., |_, used| used.last_at <= uptime).next().map(|(_, used)| used)
    }
}
