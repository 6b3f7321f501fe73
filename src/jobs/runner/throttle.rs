//! How long background work rests between steps, and how often it commits.

use std::time::Duration;

use crate::backend::Limits;
use crate::store::Store;

/// A step that waited on a slow backend took little from anyone, so it earns no longer rest.
const LONGEST_YIELD: Duration = Duration::from_secs(5);

/// Makes background work give way to applications, and keep to the limit.
pub(super) struct Throttle {
    /// How many calls applications had made by the end of the last step.
    foreground_ops: u64,
}

impl Throttle {
    pub fn new(store: &Store) -> Self {
        Self { foreground_ops: store.foreground_ops() }
    }

    /// The rest due after a step that began at `started` and handled `bytes`.
    pub fn rest_after(
        &mut self,
        store: &Store,
        bytes: u64,
        started: Duration,
        limit_bytes_per_second: Option<u64>,
    ) -> Duration {
        let foreground_ops = store.foreground_ops();
        let in_use = std::mem::replace(&mut self.foreground_ops, foreground_ops) != foreground_ops;
        rest(bytes, store.pool().host().uptime() - started, in_use, limit_bytes_per_second)
    }
}

/// The work done since the last commit.
pub(super) struct Batch {
    bytes: u64,
    started: Duration,
}

impl Batch {
    pub fn new(now: Duration) -> Self {
        Self { bytes: 0, started: now }
    }

    pub fn add(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn is_due(&self, now: Duration, ready_bytes: u64, limits: &Limits) -> bool {
        commit_is_due(self.bytes, now - self.started, ready_bytes, limits)
    }
}

/// The rest due after a step that handled `bytes` in `elapsed`.
///
/// While applications use the pool, jobs take two fifths of the time. Applications thus keep more
/// than half their rate even if a step stops them altogether.
fn rest(
    bytes: u64,
    elapsed: Duration,
    in_use: bool,
    limit_bytes_per_second: Option<u64>,
) -> Duration {
    let to_yield = if in_use { (elapsed * 3 / 2).min(LONGEST_YIELD) } else { Duration::ZERO };
    let allowed = limit_bytes_per_second.map_or(0.0, |limit| bytes as f64 / limit.max(1) as f64);
    to_yield.max(Duration::from_secs_f64(allowed).saturating_sub(elapsed))
}

/// Whether to commit `bytes` of work, the oldest of it `age` old. Only a commit frees the space
/// that the work has emptied, so the less there is ready for writing, the sooner.
fn commit_is_due(bytes: u64, age: Duration, ready_bytes: u64, limits: &Limits) -> bool {
    let most_bytes = limits.job_commit_bytes.min(ready_bytes / 8);
    bytes > 0 && (bytes >= most_bytes || age >= limits.job_commit_period)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(100);

    #[test]
    fn jobs_rest_only_for_applications_or_a_limit() {
        assert_eq!(rest(1 << 20, STEP, false, None), Duration::ZERO);
        assert!(rest(1 << 20, STEP, true, None) > STEP);
        assert_eq!(rest(1 << 20, STEP, true, Some(1 << 20)) + STEP, Duration::from_secs(1));
        assert_eq!(rest(1 << 20, STEP, false, Some(1 << 30)), Duration::ZERO);
    }

    #[test]
    fn small_steps_share_a_commit_unless_room_is_short() {
        let limits = &Limits::default();
        assert!(!commit_is_due(1 << 20, STEP, 1 << 40, limits));
        assert!(commit_is_due(1 << 20, STEP, 1 << 20, limits));
        assert!(commit_is_due(1 << 20, limits.job_commit_period, 1 << 40, limits));
        assert!(!commit_is_due(0, limits.job_commit_period, 0, limits));
    }
}
