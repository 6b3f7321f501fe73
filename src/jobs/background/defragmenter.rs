//! Rewrites a badly scattered file once it has gone quiet.
//!
//! It follows use so closely that the disks are still awake, and moves at most twice the bytes that
//! were used. So a file that is always being changed a little is left alone.

use std::time::Duration;

use crate::fs::{Filesystem, Tolerance, Use};
use crate::jobs::membership::is_complete;
use crate::pool::Fault;

/// After this long with no work, the disks may be asleep.
const ASLEEP_AFTER: Duration = Duration::from_secs(120);
const MOVED_PER_BYTE_USED: u64 = 2;

#[derive(Default)]
pub(crate) struct Defragmenter {
    /// What is left of the file that it is at, and of the bytes that it may move there.
    current: Option<Use>,
    /// The uptime at which it last moved any.
    worked_at: Duration,
}

impl Defragmenter {
    /// Looks at one window, if any is due, and returns how much data that moved.
    pub fn step(&mut self, fs: &Filesystem) -> Result<Option<u64>, Fault> {
        let pool = fs.store().pool();
        let now = pool.host().uptime();
        let next = || {
            let used =
                fs.take_quiet_file(now.checked_sub(pool.limits().defragment_quiet_period)?)?;
            Some(Use { bytes: used.bytes.saturating_mul(MOVED_PER_BYTE_USED), ..used })
        };
        let Some(mut left) = self.current.take().or_else(next) else {
            return Ok(None);
        };
        let is_awake = now < left.last_at.max(self.worked_at) + ASLEEP_AFTER;
        let is_brisk = pool.members().iter().all(|member| !member.is_slow());
        if !is_awake || !is_brisk || !is_complete(pool) || fs.is_in_use_again(left.file) {
            return Ok(Some(0));
        }
        let window = fs.window_from(left.file, left.range.start)?;
        let Some(window) = window.filter(|it| it.range.start < left.range.end) else {
            return Ok(Some(0));
        };
        let mut moved_bytes = 0;
        // The last room is the owner's.
        let affordable_bytes = left.bytes.min(fs.store().usage().ready_bytes / 4);
        if window.is_scattered(Tolerance::Lenient) && window.stored_bytes <= affordable_bytes {
            fs.rewrite(&window)?;
            (moved_bytes, self.worked_at) = (window.stored_bytes, pool.host().uptime());
        }
        (left.range.start, left.bytes) = (window.range.end, left.bytes - moved_bytes);
        self.current = Some(left);
        Ok(Some(moved_bytes))
    }
}
