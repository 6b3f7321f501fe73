//! A pool's status as text.

use std::time::{Duration, SystemTime};

use indicatif::{HumanBytes, HumanDuration};

use super::advice;
use crate::backend::PhysicalDisk;
use crate::cli::output::{BAD, GOOD, WARNING, count, sanitized, state_name};
use crate::cli::pool_argument::PoolLocation;
use crate::code::Code;
use crate::jobs::{BackendStatus, EncryptionState, JobKind, JobStatus, PoolState, Status};
use crate::pool::Compression;

/// Removes from a status what only results from having opened the pool read-only to look at it.
pub(crate) fn as_unmounted(mut status: Status) -> Status {
    status.jobs.iter_mut().for_each(|job| job.blocked = None);
    status.backends.iter_mut().for_each(|backend| backend.io = None);
    status
}

pub(crate) fn render(status: &Status, location: &PoolLocation<'_>) -> String {
    format!("{}\n\n{}", overview(status), advice::advise(status, &location.spelling()))
}

/// The pool's condition and layout, its jobs and its backends.
pub(crate) fn overview(status: &Status) -> String {
    let mut lines =
        vec![format!("pool      {}", condition(status)), format!("layout    {}", layout(status))];
    lines.push(format!("data      {}", framing(status)));
    if status.shared_bytes > 0 {
        lines.push(format!("shared    copies save {}", HumanBytes(status.shared_bytes)));
    }
    if let Some(time) = status.last_snapshot {
        let (number, held) = (status.snapshots, HumanBytes(status.snapshot_bytes));
        let newest = HumanDuration(age(time));
        lines.push(format!("snapshots {number}, holding {held}; the newest is {newest} old"));
    }
    if let Some(time) = status.snapshot_overdue_since {
        let overdue = HumanDuration(age(time));
        lines.push(format!(
            "schedule  {WARNING}stopped{WARNING:#}: a snapshot is {overdue} overdue"
        ));
    }
    lines.extend(status.jobs.iter().map(|job| format!("job       {}", job_line(job, status))));
    lines.extend(status.unfinished_imports.iter().map(|path| {
        format!("import    to {path} in the pool is unfinished; if it has stopped, run it again")
    }));
    if status.inventory_pending {
        lines.push("checking  that every backend has all of its files".into());
    }
    lines.push(format!("scrubbed  {}", scrub_line(status)));
    for warning in &status.mount_warnings {
        lines.push(format!("{WARNING}warning{WARNING:#}   {}", sanitized(warning)));
    }
    lines.push(String::new());
    let path_width =
        status.backends.iter().map(|backend| backend.path.to_string().chars().count()).max();
    lines.extend(status.backends.iter().map(|backend| {
        let (path, width) = (backend.path.to_string(), path_width.unwrap_or_default());
        format!("  {path:width$}   {}", backend_line(backend, status.pid.is_some()))
    }));
    lines.join("\n")
}

fn condition(status: &Status) -> String {
    let survives = match status.survives {
        0 => "the next failure loses data".into(),
        more => format!("survives {}", count(more, "more failure", "more failures")),
    };
    let (style, name, meaning) = match status.state {
        PoolState::Healthy => {
            (GOOD, "healthy", format!("survives {}", count(status.survives, "failure", "failures")))
        }
        PoolState::Degraded if status.commits_stalled => {
            (BAD, "degraded", format!("the disks are too full to store recent changes; {survives}"))
        }
        PoolState::Degraded => (WARNING, "degraded", survives),
        PoolState::Unavailable if status.taken_over => {
            (BAD, "unavailable", "another host has taken it over".into())
        }
        PoolState::Unavailable => (
            BAD,
            "unavailable",
            "more backends are missing or incomplete than parity covers".into(),
        ),
    };
    let damage = if status.damaged_files.is_empty() {
        String::new()
    } else {
        format!("; {BAD}files are damaged{BAD:#}")
    };
    let access = match status.pid {
        None => " (not mounted)",
        Some(_) if status.writable || status.taken_over || status.commits_stalled => "",
        Some(_) => " (read-only)",
    };
    let caveat = match status.single_disk {
        true => format!(
            "; {WARNING}all backends are on one disk, and losing that disk loses the pool{WARNING:#}"
        ),
        false => String::new(),
    };
    format!("{style}{name}{style:#}: {meaning}{damage}{caveat}{access}")
}

pub(super) fn code_title(name: &str) -> &str {
    name.parse().map_or(name, |code: Code| code.title())
}

fn layout(status: &Status) -> String {
    let title = code_title(&status.code);
    let members = advice::data_backends(status).filter(|backend| !backend.leaving).count();
    let spread = if members == status.width {
        String::new()
    } else {
        format!("stripes of {} on ", status.width)
    };
    format!(
        "{title}, {spread}{}, {}     used {} of {}",
        count(members, "backend", "backends"),
        count(status.parity, "parity", "parities"),
        HumanBytes(status.stored_bytes),
        HumanBytes(status.stored_bytes.saturating_add(status.available_bytes)),
    )
}

fn framing(status: &Status) -> String {
    let compression = match status.compression.parse() {
        Ok(Compression::OFF) => "compression is off".into(),
        _ => format!("compressed with {}", status.compression),
    };
    let saving = match status.used_bytes.saturating_sub(status.stored_bytes) {
        0 => String::new(),
        bytes => format!(" (saving {} of {})", HumanBytes(bytes), HumanBytes(status.used_bytes)),
    };
    let encryption = match status.encryption {
        EncryptionState::Off => "not encrypted".into(),
        EncryptionState::Converting => format!("{WARNING}only partly encrypted{WARNING:#}"),
        EncryptionState::On | EncryptionState::Locked => "encrypted".into(),
    };
    format!("{compression}{saving}, {encryption}")
}

fn scrub_line(status: &Status) -> String {
    let last = status
        .last_scrub
        .map_or("never".into(), |time| format!("{} ago", HumanDuration(age(time))));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    match status.next_scrub.map(|time| Duration::from_secs(time).saturating_sub(now)) {
        _ if status.jobs.iter().any(|job| job.kind == JobKind::Scrub) => last,
        None => format!("{last}; no scrubs are scheduled"),
        Some(Duration::ZERO) => format!("{last}; a scrub is due"),
        Some(left) => format!("{last}; a scrub is due in {}", HumanDuration(left)),
    }
}

fn job_line(job: &JobStatus, status: &Status) -> String {
    let (done_bytes, total_bytes) = (job.done_bytes, job.total_bytes);
    let progress = match (u128::from(done_bytes) * 100).checked_div(total_bytes.into()) {
        Some(percent) => {
            format!("{percent}%, {} of {}", HumanBytes(done_bytes), HumanBytes(total_bytes))
        }
        None => "queued".into(),
    };
    let pace = match status.limit_bytes_per_second {
        _ if job.blocked.is_some() => format!(", {WARNING}blocked{WARNING:#}"),
        _ if status.paused => format!(", {WARNING}paused{WARNING:#}"),
        Some(bytes) => format!(", limited to {}/s", HumanBytes(bytes)),
        None => String::new(),
    };
    format!("{}: {progress}{pace}", job.kind)
}

fn backend_line(backend: &BackendStatus, is_mounted: bool) -> String {
    let (style, state) = state_name(backend.state);
    let mut notes = Vec::new();
    if backend.is_offline() {
        // Only a daemon knows when the backend went offline.
        notes.extend(
            backend
                .since
                .filter(|_| is_mounted)
                .map(|time| format!("for {}", HumanDuration(age(time)))),
        );
        notes.extend(backend.reason.as_ref().map(sanitized));
        notes.extend(backend.spare.then(|| "a spare".into()));
    } else if backend.metadata_only {
        notes.push(format!("{} free", HumanBytes(backend.free_bytes)));
    } else {
        notes.push(format!(
            "{} used, {} free",
            HumanBytes(backend.used_bytes),
            HumanBytes(backend.free_bytes)
        ));
    }
    notes.extend(backend.metadata_only.then(|| "for metadata".into()));
    notes.extend((backend.has_catalog && !backend.is_offline()).then(|| "catalog".into()));
    notes.extend(backend.slow.then(|| format!("{WARNING}slow{WARNING:#}")));
    notes.extend(backend.full.then(|| format!("{WARNING}full{WARNING:#}")));
    notes.extend((backend.read_only && !backend.is_offline()).then(|| "read-only".into()));
    notes.extend(backend.incomplete.then(|| format!("{WARNING}incomplete{WARNING:#}")));
    notes.extend(backend.leaving.then(|| "leaving".into()));
    for (number, kind) in [(backend.checksum_errors, "checksum"), (backend.io_errors, "I/O")] {
        if number > 0 {
            let errors = count(number, &format!("{kind} error"), &format!("{kind} errors"));
            notes.push(format!("{WARNING}{errors}{WARNING:#}"));
        }
    }
    notes.extend(disks(&backend.disks, &backend.former_disks));
    format!("{style}{state:7}{style:#}   {}", notes.join(", "))
}

/// The disks under a backend, with what is printed on their labels. The name from an earlier mount is
/// left out, since another disk may have it now.
fn disks(current: &[PhysicalDisk], former: &[PhysicalDisk]) -> Option<String> {
    let label = |disk: &PhysicalDisk| {
        let serial = disk.serial.as_ref().map(|serial| format!("serial {serial}"));
        disk.model.iter().cloned().chain(serial).collect::<Vec<_>>().join(", ")
    };
    let named = |disk: &PhysicalDisk| match label(disk) {
        label if label.is_empty() => disk.name.clone(),
        label => format!("{} ({label})", disk.name),
    };
    let (place, disks): (_, Vec<_>) = match current {
        [] => ("last seen on", former.iter().map(label).collect()),
        disks => ("on", disks.iter().map(named).collect()),
    };
    (!disks.is_empty()).then(|| sanitized(format_args!("{place} {}", disks.join(" and "))))
}

/// How long ago a time was, given in seconds since 1970.
fn age(time: u64) -> Duration {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.saturating_sub(Duration::from_secs(time))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_backend_shows_its_disk_and_one_that_never_appeared_shows_no_device_name() {
        let disk = json!({"name": "sdb", "model": "ST4000\n", "serial": "ZL2A"});
        let one = [serde_json::from_value(disk).unwrap()];
        assert_eq!(disks(&one, &[]).unwrap(), "on sdb (ST4000 , serial ZL2A)");
        assert_eq!(disks(&[], &one).unwrap(), "last seen on ST4000 , serial ZL2A");
    }
}
