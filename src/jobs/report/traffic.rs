//! A backend's requests as `status --json` gives them: add fields, rename none.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::backend::{LATENCY_BOUNDS_MICROSECONDS, MeterReading, RequestCounts};

/// All I/O on one backend: columns, catalog and labels.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct IoStats {
    /// When counting began, in seconds since 1970. If this changes, the counts have been reset.
    pub since: f64,
    /// For how long counting has run, by a monotonic clock.
    pub seconds: f64,
    pub reads: RequestStats,
    pub writes: RequestStats,
    pub syncs: RequestStats,
    /// How many requests of any kind are in flight, and for how long the oldest has been.
    pub running: usize,
    pub longest_wait_seconds: f64,
}

/// The requests of one kind that have completed or failed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RequestStats {
    pub requests: u64,
    pub bytes: u64,
    /// Their latencies, added up.
    pub seconds: f64,
    /// How many took no longer than each bound.
    pub within_microseconds: BTreeMap<u64, u64>,
}

impl From<MeterReading> for IoStats {
    fn from(reading: MeterReading) -> Self {
        let since = reading.since.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self {
            since: since.as_secs_f64(),
            seconds: reading.age.as_secs_f64(),
            reads: reading.reads.into(),
            writes: reading.writes.into(),
            syncs: reading.syncs.into(),
            running: reading.running,
            longest_wait_seconds: reading.longest_wait.as_secs_f64(),
        }
    }
}

impl From<RequestCounts> for RequestStats {
    fn from(RequestCounts { requests, bytes, time, within }: RequestCounts) -> Self {
        let within_microseconds = LATENCY_BOUNDS_MICROSECONDS.into_iter().zip(within).collect();
        Self { requests, bytes, seconds: time.as_secs_f64(), within_microseconds }
    }
}
