//! A pool's status in the Prometheus text format.
//!
//! Every sample has the pool's id as a label, or its path where the id may be unknown, so the files
//! of several pools can be collected side by side. Dashboards rely on the names: add to them, rename none.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::time::SystemTime;

use serde::Serialize;

use crate::backend::RawPath;
use crate::cli::pool_argument::PoolLocation;
use crate::cli::{Failure, output};
use crate::jobs::{
    BackendState, BackendStatus, DataHealth, EncryptionState, PoolState, Status, unix_seconds,
};

type Labels = Vec<(&'static str, String)>;

pub(crate) fn render(status: &Status) -> String {
    let mut metrics = Metrics { pool_id: &status.id, lines: Vec::new() };
    add_pool(&mut metrics, status);
    add_backends(&mut metrics, &status.backends);
    add_traffic(&mut metrics, &status.backends);
    add_jobs(&mut metrics, status);
    metrics.lines.join("\n")
}

/// Adds `twillfs_up` and the time to the metrics that `report` prints, also if it fails to print any.
pub(crate) fn with_liveness(
    pool: &[PathBuf],
    report: impl FnOnce() -> Result<DataHealth, Failure>,
) -> Result<DataHealth, Failure> {
    let is_mounted = matches!(PoolLocation::find(pool), Ok(PoolLocation::Mounted(_)));
    let reported = report();
    let (Some(first), false) = (pool.first(), matches!(reported, Err(Failure::Usage(_)))) else {
        return reported;
    };
    let path = std::path::absolute(first).unwrap_or_else(|_| first.clone());
    let path = escaped(&RawPath(path.components().collect()).to_string());
    let printed = output::say(format_args!(
        "# HELP twillfs_sample_timestamp_seconds When these metrics were taken.\n\
         # TYPE twillfs_sample_timestamp_seconds gauge\n\
         twillfs_sample_timestamp_seconds{{path=\"{path}\"}} {}\n\
         # HELP twillfs_up 1 if the pool is mounted and its daemon answers.\n\
         # TYPE twillfs_up gauge\n\
         twillfs_up{{path=\"{path}\"}} {}",
        unix_seconds(SystemTime::now()),
        u8::from(is_mounted && reported.is_ok())
    ));
    let condition = reported?;
    Ok(printed.map(|()| condition)?)
}

fn add_pool(metrics: &mut Metrics<'_>, status: &Status) {
    let states = [PoolState::Healthy, PoolState::Degraded, PoolState::Unavailable];
    let states =
        states.map(|state| (vec![("state", name(state))], u8::from(state == status.state)));
    metrics.family("state", "1 for the state that the pool is in.", states);
    metrics.family("info", "The code of new data.", [(vec![("code", status.code.clone())], 1)]);
    metrics.flag("mounted", "1 if the pool is mounted.", status.pid.is_some());
    metrics.flag("writable", "1 if the pool takes writes.", status.writable);
    metrics.flag("taken_over", "1 if another host has the pool.", status.taken_over);
    metrics.single("parities", "Parities of new data.", status.parity);
    metrics.single("stripe_width", "Backends in a stripe of new data.", status.width);
    metrics.single("survives", "How many more disks may fail.", status.survives);
    metrics.flag("single_disk", "1 if all backends are on one disk.", status.single_disk);
    metrics.single("used_bytes", "File data in the pool.", status.used_bytes);
    metrics.single("stored_bytes", "What that takes after compression.", status.stored_bytes);
    let is_encrypted = status.encryption == EncryptionState::On;
    metrics.flag("encrypted", "1 if all of the pool is encrypted.", is_encrypted);
    metrics.single("available_bytes", "File data that still fits.", status.available_bytes);
    metrics.single("catalog_bytes", "The size of one catalog replica.", status.catalog_bytes);
    metrics.single("shared_bytes", "File data that copies save by sharing.", status.shared_bytes);
    metrics.single("snapshots", "How many snapshots there are.", status.snapshots);
    metrics.single("snapshot_bytes", "File data that only snapshots hold.", status.snapshot_bytes);
    metrics.timestamp("last_snapshot", "When the newest snapshot was taken.", status.last_snapshot);
    let now = unix_seconds(SystemTime::now());
    metrics.single(
        "snapshot_overdue_seconds",
        "For how long the scheduled snapshot has been due and could not be taken.",
        status.snapshot_overdue_since.map_or(0, |since| now.abs_diff(since)),
    );
    metrics.single("damaged_files", "Files with unrecoverable data.", status.damaged_files.len());
    metrics.timestamp("last_scrub", "When a scrub last ran to its end.", status.last_scrub);
    metrics.timestamp("next_scrub", "When a scheduled scrub is due.", status.next_scrub);
    metrics.single("cache_hits_total", "Reads served from the cache.", status.cache.hits);
    metrics.single("cache_misses_total", "Reads that went to backends.", status.cache.misses);
    metrics.single("cache_bytes", "Data in the cache.", status.cache.bytes);
}

fn add_backends(metrics: &mut Metrics<'_>, backends: &[BackendStatus]) {
    use BackendState::{CatchingUp, Failing, Missing, Online, Spare};

    let states = backends.iter().flat_map(|backend| {
        [Online, Missing, Failing, CatchingUp, Spare].map(|state| {
            (with(&labels(backend), "state", name(state)), u8::from(state == backend.state))
        })
    });
    metrics.family("backend_state", "1 for the state that a backend is in.", states);
    let rows: Vec<_> = backends.iter().map(|backend| (labels(backend), values(backend))).collect();
    for (index, (name, help, _)) in rows.iter().take(1).flat_map(|(_, row)| row).enumerate() {
        let samples = rows.iter().map(|(labels, row)| (labels.clone(), row[index].2));
        metrics.family(&format!("backend_{name}"), help, samples);
    }
}

/// The name, the help and the value of each plain metric of a backend.
fn values(backend: &BackendStatus) -> [(&'static str, &'static str, u64); 11] {
    [
        ("read_only", "1 if a backend serves reads and takes no writes.", backend.read_only.into()),
        ("incomplete", "1 if a backend lacks data and awaits repair.", backend.incomplete.into()),
        ("has_catalog", "1 if a backend holds a catalog replica.", backend.has_catalog.into()),
        ("slow", "1 if a backend is much slower than the others.", backend.slow.into()),
        ("full", "1 if a backend is left out for lack of space.", backend.full.into()),
        ("used_bytes", "Column data on a backend.", backend.used_bytes),
        ("free_bytes", "Free space under a backend.", backend.free_bytes),
        ("read_bytes_total", "Column data read since the mount.", backend.read_bytes),
        ("written_bytes_total", "Column data written since the mount.", backend.written_bytes),
        ("checksum_errors_total", "Corrupt blocks, until cleared.", backend.checksum_errors),
        ("io_errors_total", "Failed requests, until cleared.", backend.io_errors),
    ]
}

fn add_traffic(metrics: &mut Metrics<'_>, backends: &[BackendStatus]) {
    let counted =
        || backends.iter().filter_map(|backend| Some((labels(backend), backend.io.as_ref()?)));
    let running = counted().map(|(labels, io)| (labels, io.running));
    metrics.family("backend_requests_running", "Requests that are under way.", running);
    let waits = counted().map(|(labels, io)| (labels, io.longest_wait_seconds));
    metrics.family(
        "backend_longest_wait_seconds",
        "The age of the oldest request under way.",
        waits,
    );

    let operations = || {
        counted().flat_map(|(labels, io)| {
            [("read", &io.reads), ("write", &io.writes), ("sync", &io.syncs)]
                .map(|(operation, requests)| (with(&labels, "operation", operation), requests))
        })
    };
    let bytes = operations().map(|(labels, requests)| (labels, requests.bytes));
    metrics.family("backend_request_bytes_total", "Data and catalog moved since the mount.", bytes);
    let name = "backend_request_duration_seconds";
    metrics.describe(name, "histogram", "How long requests have taken since the mount.");
    for (labels, requests) in operations() {
        let bucket = format!("{name}_bucket");
        for (bound, count) in &requests.within_microseconds {
            metrics.sample(&bucket, &with(&labels, "le", *bound as f64 / 1e6), count);
        }
        metrics.sample(&bucket, &with(&labels, "le", "+Inf"), requests.requests);
        metrics.sample(&format!("{name}_sum"), &labels, requests.seconds);
        metrics.sample(&format!("{name}_count"), &labels, requests.requests);
    }
}

fn add_jobs(metrics: &mut Metrics<'_>, status: &Status) {
    let blocked = status.jobs.iter().filter(|job| job.blocked.is_some());
    metrics.single("jobs", "Unfinished jobs.", status.jobs.len());
    metrics.single("jobs_blocked", "Jobs that are blocked.", blocked.count());
    metrics.flag("jobs_paused", "1 if jobs are paused.", status.paused);
    let mut by_kind = BTreeMap::<String, (u64, u64)>::new();
    for job in &status.jobs {
        let (done_bytes, total_bytes) = by_kind.entry(job.kind.to_string()).or_default();
        *done_bytes += job.done_bytes;
        *total_bytes += job.total_bytes;
    }
    let kinds = || by_kind.iter().map(|(kind, bytes)| (vec![("kind", kind.clone())], bytes));
    let done = kinds().map(|(labels, bytes)| (labels, bytes.0));
    metrics.family("job_done_bytes", "Data that unfinished jobs have processed.", done);
    let total = kinds().map(|(labels, bytes)| (labels, bytes.1));
    metrics.family("job_size_bytes", "Data that unfinished jobs process in total.", total);
}

fn labels(backend: &BackendStatus) -> Labels {
    vec![("backend", backend.id.clone()), ("path", backend.path.to_string())]
}

fn with(labels: &Labels, label: &'static str, text: impl Display) -> Labels {
    [labels.clone(), vec![(label, text.to_string())]].concat()
}

/// A state as the JSON spells it.
fn name(state: impl Serialize) -> String {
    serde_json::json!(state).as_str().unwrap_or_default().to_owned()
}

fn escaped(label: &str) -> String {
    label.replace('\\', r"\\").replace('"', "\\\"")
}

struct Metrics<'a> {
    pool_id: &'a str,
    lines: Vec<String>,
}

impl Metrics<'_> {
    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(Vec::new(), value)]);
    }

    fn flag(&mut self, name: &str, help: &str, value: bool) {
        self.single(name, help, u8::from(value));
    }

    fn timestamp(&mut self, name: &str, help: &str, time: Option<u64>) {
        self.family(
            &format!("{name}_timestamp_seconds"),
            help,
            time.map(|time| (Vec::new(), time)),
        );
    }

    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, V)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.describe(name, kind, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn describe(&mut self, name: &str, kind: &str, help: &str) {
        self.lines.push(format!("# HELP twillfs_{name} {help}"));
        self.lines.push(format!("# TYPE twillfs_{name} {kind}"));
    }

    fn sample(&mut self, name: &str, labels: &Labels, value: impl Display) {
        let mut line = format!("twillfs_{name}{{pool=\"{}\"", self.pool_id);
        for (label, text) in labels {
            line += &format!(",{label}=\"{}\"", escaped(text));
        }
        self.lines.push(format!("{line}}} {value}"));
    }
}
