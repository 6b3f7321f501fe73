//! Rewrites a badly fragmented file shortly after it was last used.
//!
//! The disks are then still spinning. At most twice the bytes that were read or written are moved,
//! so a file that gets frequent small changes is left alone.

use std::time::Duration;

use crate::fs::{FileUse, Filesystem, Tolerance};
use crate::jobs::membership::is_complete;
use crate::pool::Fault;

/// After this long without I/O, the disks may have spun down.
const SPUN_DOWN_AFTER: Duration = Duration::from_secs(120);
const MOVED_PER_BYTE_USED: u64 = 2;

#[derive(Default)]
pub(crate) struct Defragmenter {
    /// The remaining range of the current file, and the bytes that may still be moved in it.
    current: Option<FileUse>,
    /// The uptime at which data was last moved.
    worked_at: Duration,
}

impl Defragmenter {
    /// Examines one window of a file, if any file is due, and returns the bytes moved.
    pub fn step(&mut self, fs: &Filesystem) -> Result<Option<u64>, Fault> {
        let pool = fs.store().pool();
        let now = pool.host().uptime();
        let next = || {
            let idle_since = now.checked_sub(pool.limits().defragment_quiet_period)?;
            let used = fs.recent_files.take_unused_since(idle_since)?;
            Some(FileUse { bytes: used.bytes.saturating_mul(MOVED_PER_BYTE_USED), ..used })
        };
        let Some(mut left) = self.current.take().or_else(next) else {
            return Ok(None);
        };
        let is_spinning = now < left.last_at.max(self.worked_at) + SPUN_DOWN_AFTER;
        let is_fast = pool.members().iter().all(|member| !member.is_slow());
        let is_in_use_again = fs.recent_files.contains(left.file);
        if !is_spinning || !is_fast || !is_complete(pool) || is_in_use_again {
            return Ok(Some(0));
        }
        let window = fs.window_from(left.file, left.range.start)?;
        let Some(window) = window.filter(|window| window.range.start < left.range.end) else {
            return Ok(Some(0));
        };
        let mut moved_bytes = 0;
        // The last of the free space is left for applications.
        let affordable_bytes = left.bytes.min(fs.store().usage().ready_bytes / 4);
        if window.is_fragmented(Tolerance::Lenient) && window.stored_bytes <= affordable_bytes {
            fs.rewrite(&window)?;
            (moved_bytes, self.worked_at) = (window.stored_bytes, pool.host().uptime());
        }
        (left.range.start, left.bytes) = (window.range.end, left.bytes - moved_bytes);
        self.current = Some(left);
        Ok(Some(moved_bytes))
    }
}
