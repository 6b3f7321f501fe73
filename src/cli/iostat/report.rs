//! What each backend did between two samples.
//!
//! The serialised form of [`Report`] is `twillfs iostat --json`: add fields, rename none.

use std::time::SystemTime;

use serde::Serialize;

use crate::backend::RawPath;
use crate::jobs::{BackendState, BackendStatus, IoStats, RequestStats, Status, unix_seconds};

#[derive(Serialize)]
pub(super) struct Report {
    pool: String,
    /// When the interval ended, in seconds since 1970.
    time: u64,
    pub backends: Vec<BackendReport>,
}

#[derive(Serialize)]
pub(super) struct BackendReport {
    id: String,
    pub path: RawPath,
    pub state: BackendState,
    /// The time that this covers.
    seconds: f64,
    pub reads: Rates,
    pub writes: Rates,
    pub syncs: Rates,
    running: usize,
    pub longest_wait_seconds: f64,
}

#[derive(Serialize)]
pub(super) struct Rates {
    requests: u64,
    bytes: u64,
    pub requests_per_second: f64,
    pub bytes_per_second: f64,
    /// The mean, if there was any request.
    pub latency_seconds: Option<f64>,
}

impl Report {
    pub fn between(earlier: &[BackendStatus], later: &Status) -> Self {
        let backends = later.backends.iter().map(|backend| BackendReport::since(earlier, backend));
        let time = unix_seconds(SystemTime::now());
        Self { pool: later.id.clone(), time, backends: backends.collect() }
    }
}

impl BackendReport {
    /// A backend that is new, or whose counts have started over, is reported from their start.
    fn since(earlier: &[BackendStatus], backend: &BackendStatus) -> Self {
        let nothing = IoStats::default();
        let now = backend.io.as_ref().unwrap_or(&nothing);
        let same = earlier.iter().find(|old| old.id == backend.id).and_then(|old| old.io.as_ref());
        let then = same.filter(|then| then.since == now.since).unwrap_or(&nothing);
        let seconds = (now.seconds - then.seconds).max(0.0);
        Self {
            id: backend.id.clone(),
            path: backend.path.clone(),
            state: backend.state,
            seconds,
            reads: Rates::between(&then.reads, &now.reads, seconds),
            writes: Rates::between(&then.writes, &now.writes, seconds),
            syncs: Rates::between(&then.syncs, &now.syncs, seconds),
            running: now.running,
            longest_wait_seconds: now.longest_wait_seconds,
        }
    }
}

impl Rates {
    fn between(then: &RequestStats, now: &RequestStats, seconds: f64) -> Self {
        let requests = now.requests.saturating_sub(then.requests);
        let bytes = now.bytes.saturating_sub(then.bytes);
        let per_second = |count: u64| if seconds > 0.0 { count as f64 / seconds } else { 0.0 };
        let waited_seconds = (now.seconds - then.seconds).max(0.0);
        Self {
            requests,
            bytes,
            requests_per_second: per_second(requests),
            bytes_per_second: per_second(bytes),
            latency_seconds: (requests > 0).then(|| waited_seconds / requests as f64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each of its reads moved 100 bytes, and took half a second.
    fn sample(id: &str, since: f64, seconds: f64, requests: u64) -> BackendStatus {
        let (bytes, waited) = (100 * requests, requests as f64 / 2.0);
        let reads = RequestStats { requests, bytes, seconds: waited, ..RequestStats::default() };
        let traffic = IoStats { since, seconds, reads, ..IoStats::default() };
        let backend = serde_json::json!({
            "id": id, "path": "/a", "state": "online", "io": traffic,
            "disks": [], "former_disks": [], "leaving": false, "spare": false, "has_catalog": true,
            "metadata_only": false, "full": false, "slow": false, "read_only": false,
            "incomplete": false, "used_bytes": 0, "free_bytes": 0, "read_bytes": 0,
            "written_bytes": 0, "checksum_errors": 0, "io_errors": 0, "errors_since_scrub": 0,
        });
        serde_json::from_value(backend).unwrap()
    }

    fn reads(later: &BackendStatus) -> (f64, f64, Option<f64>) {
        let rates = BackendReport::since(&[sample("a", 7.0, 10.0, 20)], later).reads;
        (rates.requests_per_second, rates.bytes_per_second, rates.latency_seconds)
    }

    #[test]
    fn rates_are_of_the_time_between_the_samples() {
        assert_eq!(reads(&sample("a", 7.0, 12.0, 26)), (3.0, 300.0, Some(0.5)));
        assert_eq!(reads(&sample("a", 7.0, 10.0, 20)), (0.0, 0.0, None));
    }

    #[test]
    fn counts_that_were_reset_are_reported_from_zero() {
        assert_eq!(reads(&sample("a", 9.0, 2.0, 4)), (2.0, 200.0, Some(0.5)));
        assert_eq!(reads(&sample("a", 9.0, 30.0, 30)), (1.0, 100.0, Some(0.5)));
        assert_eq!(reads(&sample("b", 7.0, 30.0, 30)), (1.0, 100.0, Some(0.5)));
    }
}
