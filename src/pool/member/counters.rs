//! Counting a member's bytes and errors.

use std::time::Duration;

use crate::backend::{Backoff, RetryTimer};

const REPORT_INTERVAL: Backoff = Backoff::fixed(Duration::from_secs(60));

/// The bytes are those of columns, since the pool was opened. The errors are counted from when they
/// were last cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) checksum_errors: u64,
    pub(crate) io_errors: u64,
    /// How many errors of either kind have occurred since a scrub last covered the member.
    pub(crate) errors_since_scrub: u64,
}

#[derive(Default)]
pub(super) struct Statistics {
    pub counters: Counters,
    next_report: RetryTimer,
}

impl Statistics {
    pub fn add_errors(&mut self, checksum: u64, io: u64, since_scrub: u64) {
        self.counters.checksum_errors += checksum;
        self.counters.io_errors += io;
        self.counters.errors_since_scrub += since_scrub;
    }

    /// Counts errors that occurred at `now`, and returns whether they are to be reported.
    pub fn add_new_errors(&mut self, checksum: u64, io: u64, now: Duration) -> bool {
        self.add_errors(checksum, io, checksum + io);
        let is_due = self.next_report.is_due(now);
        if is_due {
            self.next_report.back_off(now, REPORT_INTERVAL);
        }
        is_due
    }

    pub fn clear_errors(&mut self) {
        let Counters { read_bytes, written_bytes, .. } = std::mem::take(self).counters;
        self.counters = Counters { read_bytes, written_bytes, ..Counters::default() };
    }
}
