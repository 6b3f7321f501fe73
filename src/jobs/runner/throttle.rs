//! How long background work pauses between steps, and how often it commits.

use std::time::Duration;

use crate::backend::Limits;

/// A step that waited for a slow backend took little from applications, so the pause is capped.
const LONGEST_YIELD: Duration = Duration::from_secs(5);

/// The pause after a step that handled `bytes` in `elapsed`.
///
/// While applications use the pool, jobs take two fifths of the time. Applications thus keep more
/// than half their rate even if a step stops them altogether.
pub(super) fn pause_after_step(
    bytes: u64,
    elapsed: Duration,
    in_use: bool,
    limit_bytes_per_second: Option<u64>,
) -> Duration {
    let to_yield = if in_use { (elapsed * 3 / 2).min(LONGEST_YIELD) } else { Duration::ZERO };
    let allowed = limit_bytes_per_second.map_or(0.0, |limit| bytes as f64 / limit.max(1) as f64);
    to_yield.max(Duration::from_secs_f64(allowed).saturating_sub(elapsed))
}

/// Whether to commit `bytes` of work, `age` after the last commit. Only a commit frees the space
/// that the work has emptied, so commits come sooner when little space is ready for writing.
pub(super) fn commit_is_due(bytes: u64, age: Duration, ready_bytes: u64, limits: &Limits) -> bool {
    let most_bytes = limits.job_commit_bytes.min(ready_bytes / 8);
    bytes > 0 && (bytes >= most_bytes || age >= limits.job_commit_period)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(100);

    #[test]
    fn jobs_pause_only_for_applications_or_a_limit() {
        assert_eq!(pause_after_step(1 << 20, STEP, false, None), Duration::ZERO);
        assert!(pause_after_step(1 << 20, STEP, true, None) > STEP);
        assert_eq!(
            pause_after_step(1 << 20, STEP, true, Some(1 << 20)) + STEP,
            Duration::from_secs(1)
        );
        assert_eq!(pause_after_step(1 << 20, STEP, false, Some(1 << 30)), Duration::ZERO);
    }

    #[test]
    fn small_steps_share_a_commit_unless_space_is_short() {
        let limits = &Limits::default();
        assert!(!commit_is_due(1 << 20, STEP, 1 << 40, limits));
        assert!(commit_is_due(1 << 20, STEP, 1 << 20, limits));
        assert!(commit_is_due(1 << 20, limits.job_commit_period, 1 << 40, limits));
        assert!(!commit_is_due(0, limits.job_commit_period, 0, limits));
    }
}
