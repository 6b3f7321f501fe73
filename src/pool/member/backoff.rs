//! Trying a member that keeps failing ever less often. Pure.

const MAX_PROBES_SKIPPED: u32 = 32;

#[derive(Default)]
pub(in crate::pool) struct Backoff {
    probes_to_skip: u32,
    /// How many the next failure makes that.
    next_skip: u32,
}

impl Backoff {
    pub(in crate::pool) fn note_failure(&mut self) {
        self.probes_to_skip = self.next_skip;
        self.next_skip = (2 * self.next_skip).clamp(1, MAX_PROBES_SKIPPED);
    }

    /// Counts one probe, and says whether the member is worth trying at it.
    pub(in crate::pool) fn count_probe(&mut self) -> bool {
        let is_due = self.probes_to_skip == 0;
        self.probes_to_skip = self.probes_to_skip.saturating_sub(1);
        is_due
    }
}
