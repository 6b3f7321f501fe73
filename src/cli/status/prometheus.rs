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
use crate::cli::pool_argument::Target;
use crate::cli::{Failure, output};
use crate::jobs::{BackendState, BackendStatus, Condition, PoolState, Status, unix_seconds};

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
    report: impl FnOnce() -> Result<Condition, Failure>,
) -> Result<Condition, Failure> {
    let is_mounted = matches!(Target::find(pool), Ok(Target::Mounted(_)));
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
    metrics.single("mounted", "1 if the pool is mounted.", u8::from(status.pid.is_some()));
    metrics.single("writable", "1 if the pool takes writes.", u8::from(status.writable));
    metrics.single("taken_over", "1 if another host has the pool.", u8::from(status.taken_over));
    metrics.single("parities", "Parities of new data.", status.parity);
    metrics.single("stripe_width", "Backends in a stripe of new data.", status.width);
    metrics.single("survives", "How many more disks may fail.", status.survives);
    metrics.single(
        "single_disk",
        "1 if all backends are on one disk.",
        u8::from(status.single_disk),
    );
    metrics.single("used_bytes", "File data in the pool.", status.used_bytes);
    metrics.single("available_bytes", "File data that still fits.", status.available_bytes);
    metrics.single("catalog_bytes", "The size of one copy of the catalog.", status.catalog_bytes);
    metrics.single("shared_bytes", "File data that copies save by sharing.", status.shared_bytes);
    metrics.single("snapshots", "How many snapshots there are.", status.snapshots);
    metrics.single("snapshot_bytes", "File data that only snapshots hold.", status.snapshot_bytes);
    let newest = status.last_snapshot.map(|time| (Vec::new(), time));
    metrics.family("last_snapshot_timestamp_seconds", "When the newest was taken.", newest);
    let now = unix_seconds(SystemTime::now());
    metrics.single(
        "snapshot_overdue_seconds",
        "For how long the scheduled snapshot has been due and could not be taken.",
        status.snapshot_overdue_since.map_or(0, |since| now.abs_diff(since)),
    );
    metrics.single("damaged_files", "Files known to be beyond repair.", status.damaged_files.len());
    let scrubbed = status.last_scrub.map(|time| (Vec::new(), time));
    metrics.family("last_scrub_timestamp_seconds", "When a scrub last ran to its end.", scrubbed);
    let due = status.next_scrub.map(|time| (Vec::new(), time));
    metrics.family("next_scrub_timestamp_seconds", "When a scheduled scrub is due.", due);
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
    let mut add = |name, help, value: fn(&BackendStatus) -> u64| {
        metrics.family(
            name,
            help,
            backends.iter().map(|backend| (labels(backend), value(backend))),
        );
    };
    add("backend_read_only", "1 if a backend serves reads and takes no writes.", |it| {
        it.read_only.into()
    });
    add("backend_incomplete", "1 if a backend is not counted on until it is mended.", |it| {
        it.incomplete.into()
    });
    add("backend_has_catalog", "1 if a backend holds the catalog.", |it| it.has_catalog.into());
    add("backend_slow", "1 if a backend is much slower than the others.", |it| it.slow.into());
    add("backend_full", "1 if a backend is left out for lack of room.", |it| it.full.into());
    add("backend_used_bytes", "Column data on a backend.", |it| it.used_bytes);
    add("backend_free_bytes", "Free space under a backend.", |it| it.free_bytes);
    add("backend_read_bytes_total", "Column data read since the mount.", |it| it.read_bytes);
    add("backend_written_bytes_total", "Column data written since the mount.", |it| {
        it.written_bytes
    });
    add("backend_checksum_errors_total", "Wrong blocks, until cleared.", |it| it.checksum_errors);
    add("backend_io_errors_total", "Failed requests, until cleared.", |it| it.io_errors);
}

fn add_traffic(metrics: &mut Metrics<'_>, backends: &[BackendStatus]) {
    let counted = || backends.iter().filter_map(|it| Some((labels(it), it.io.as_ref()?)));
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
    metrics.single("jobs_blocked", "Jobs that cannot go on.", blocked.count());
    metrics.single("jobs_paused", "1 if jobs are paused.", u8::from(status.paused));
    let mut by_kind = BTreeMap::<String, (u64, u64)>::new();
    for job in &status.jobs {
        let (done_bytes, total_bytes) = by_kind.entry(job.kind.to_string()).or_default();
        *done_bytes += job.done_bytes;
        *total_bytes += job.total_bytes;
    }
    let kinds = || by_kind.iter().map(|(kind, bytes)| (vec![("kind", kind.clone())], bytes));
    let done = kinds().map(|(labels, bytes)| (labels, bytes.0));
    metrics.family("job_done_bytes", "Data that unfinished jobs have dealt with.", done);
    let total = kinds().map(|(labels, bytes)| (labels, bytes.1));
    metrics.family("job_size_bytes", "Data that unfinished jobs deal with in all.", total);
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
