//! What each backend did between two samples. Pure.
//!
//! The serialised form of [`Report`] is `twillfs iostat --json`: add fields, rename none.

use std::time::SystemTime;

use serde::Serialize;

use crate::backend::RawPath;
use crate::jobs::{BackendState, BackendStatus, Requests, Status, Traffic, unix_seconds};

/// The counts of a pool's backends at one moment.
pub(super) struct Sample {
    pool: String,
    time: u64,
    backends: Vec<(BackendStatus, Traffic)>,
}

impl Sample {
    /// `None` if the daemon does not count.
    pub fn of(status: Status) -> Option<Self> {
        let counted = |mut backend: BackendStatus| backend.io.take().map(|io| (backend, io));
        let backends = status.backends.into_iter().map(counted).collect::<Option<_>>()?;
        Some(Self { pool: status.id, time: unix_seconds(SystemTime::now()), backends })
    }
}

#[derive(Serialize)]
pub(super) struct Report {
    pool: String,
    /// When it ends, in seconds since 1970.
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
    /// A backend that is new, or whose counts have started over, is reported from their start.
    pub fn between(earlier: Option<&Sample>, later: &Sample) -> Self {
        let nothing = Traffic::default();
        let report = |(backend, now): &(BackendStatus, Traffic)| {
            let mut known = earlier.iter().flat_map(|sample| &sample.backends);
            let same =
                known.find(|(other, then)| other.id == backend.id && then.since == now.since);
            let then = same.map_or(&nothing, |(_, then)| then);
            let seconds = (now.seconds - then.seconds).max(0.0);
            BackendReport {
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
        };
        let backends = later.backends.iter().map(report).collect();
        Self { pool: later.pool.clone(), time: later.time, backends }
    }
}

impl Rates {
    fn between(then: &Requests, now: &Requests, seconds: f64) -> Self {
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
    use serde_json::{Value, json};

    use super::*;

    /// A status with only the fields of release 0.1, and with `io` unless that is null.
    fn status(id: &str, io: Value) -> Status {
        let mut backend = json!({
            "id": id, "path": "/a", "state": "online", "leaving": false, "spare": false,
            "used_bytes": 0, "free_bytes": 0, "read_bytes": 0, "written_bytes": 0,
            "checksum_errors": 0, "io_errors": 0,
        });
        if !io.is_null() {
            backend["io"] = io;
        }
        let status = json!({
            "state": "healthy", "id": "1", "code": "code56", "parity": 1, "width": 2, "survives": 1,
            "writable": true, "used_bytes": 0, "available_bytes": 0, "backends": [backend],
            "jobs": [], "paused": false, "finished_jobs": [], "damaged_files": [], "warnings": [],
            "cache": {"hits": 0, "misses": 0, "bytes": 0},
        });
        serde_json::from_value(status).unwrap()
    }

    /// Each of its reads moved 100 bytes, and took half a second.
    fn sample(id: &str, since: f64, seconds: f64, requests: u64) -> Sample {
        let (bytes, waited) = (100 * requests, requests as f64 / 2.0);
        let reads = Requests { requests, bytes, seconds: waited, ..Requests::default() };
        let io = Traffic { since, seconds, reads, ..Traffic::default() };
        Sample::of(status(id, json!(io))).unwrap()
    }

    fn reads(later: &Sample) -> (f64, f64, Option<f64>) {
        let rates =
            Report::between(Some(&sample("a", 7.0, 10.0, 20)), later).backends.remove(0).reads;
        (rates.requests_per_second, rates.bytes_per_second, rates.latency_seconds)
    }

    #[test]
    fn rates_are_of_the_time_between_the_samples() {
        assert_eq!(reads(&sample("a", 7.0, 12.0, 26)), (3.0, 300.0, Some(0.5)));
        assert_eq!(reads(&sample("a", 7.0, 10.0, 20)), (0.0, 0.0, None));
    }

    #[test]
    fn counts_that_have_started_over_are_not_taken_for_a_sequel() {
        assert_eq!(reads(&sample("a", 9.0, 2.0, 4)), (2.0, 200.0, Some(0.5)));
        assert_eq!(reads(&sample("a", 9.0, 30.0, 30)), (1.0, 100.0, Some(0.5)));
        assert_eq!(reads(&sample("b", 7.0, 30.0, 30)), (1.0, 100.0, Some(0.5)));
    }

    #[test]
    fn the_status_of_an_older_daemon_is_read_and_gives_no_sample() {
        assert!(Sample::of(status("a", Value::Null)).is_none());
    }
}
