//! The end of `twillfs status`: what the pool's state means, and the next command to run.

use indicatif::HumanBytes;

use crate::backend::PhysicalDisk;
use crate::cli::output::{quoted, quoted_all, sanitized};
use crate::code::Code;
use crate::fs::is_in_a_snapshot;
use crate::jobs::{BackendState, BackendStatus, EncryptionState, JobKind, PoolState, Status};

const DAMAGED_FILES_SHOWN: usize = 20;
/// From this many backends on, a third parity costs at most an eighth of the capacity.
const WIDE_POOL_BACKENDS: usize = 10;
const SNAPSHOT_OVERDUE: &str =
    "The scheduled snapshot cannot be taken. `twillfs history` gives the reason.";
const ROLLBACK_WAITING: &str = "Nothing can be changed until a rollback has space to finish. Delete \
    other programs' files from the pool's disks, or add a backend.";

/// Lines of advice, the most urgent first. `pool` names the pool in a command.
pub(crate) fn advise(status: &Status, pool: &str) -> String {
    // All other advice would be about backends that are now another host's.
    if status.taken_over {
        return format!(
            "This host lost its locks, and another host has mounted the pool since.\n\
             What was synced here is in the pool; later changes are lost.\n\
             Leave the backends as they are, and run:\n  twillfs unmount {pool}"
        );
    }
    let staying = || status.backends.iter().filter(|backend| !backend.leaving);
    let mut steps =
        Vec::from_iter(status.commits_stalled.then(|| for_stalled_commits(status, pool)));
    if status.state != PoolState::Unavailable {
        let absent = staying().filter(|backend| backend.is_offline());
        steps.extend(absent.map(|backend| for_absence(backend, status, pool)));
    }
    if is_any_offline(status) && status.pid.is_none() {
        steps.push("If a backend has moved, name its new path along with the others.".into());
    } else if is_any_offline(status) && !status.writable && !status.commits_stalled {
        steps.push("To write with half of the backends or fewer, mount with `-o degraded`.".into());
    }
    for backend in status.backends.iter().filter(|backend| backend.incomplete) {
        steps.push(for_incomplete(backend, status));
    }
    for BackendStatus { path, .. } in staying().filter(|backend| backend.slow) {
        steps.push(format!(
            "{path} is much slower than the others. Check its cable and its SMART data."
        ));
    }
    steps.extend(for_jobs(status, pool));
    if steps.is_empty() && status.state == PoolState::Degraded {
        let remedy = match status.pid {
            Some(_) => format!("Free some space, or run `twillfs convert {pool}`"),
            None => "Mount the pool, and it is repaired automatically".into(),
        };
        let lacks_parity = format!("Some data lacks parity. {remedy}.");
        steps.push(for_shared_disks(status, pool).unwrap_or(lacks_parity));
    }
    if status.encryption == EncryptionState::Converting
        && status.jobs.iter().all(|job| job.kind != JobKind::Convert)
    {
        steps.push(format!(
            "Some older data is not encrypted yet. To finish, run:\n  twillfs convert {pool} --encrypt"
        ));
    }
    steps.extend(for_errors(status, pool));
    steps.extend(status.snapshot_overdue_since.map(|_| SNAPSHOT_OVERDUE.into()));
    if status.rollback_waiting {
        steps.push(ROLLBACK_WAITING.into());
    } else if !status.commits_stalled {
        steps.extend(for_snapshots(status, pool));
    }
    let mut files = for_files(status, pool);
    match steps.first_mut() {
        Some(step) if files.len() == 1 => *step = format!("{} {step}", files.remove(0)),
        None if status.damaged_files.is_empty() => steps.extend(for_width(status, pool)),
        _ => {}
    }
    [files, steps].concat().join("\n")
}

fn is_any_offline(status: &Status) -> bool {
    status.backends.iter().any(BackendStatus::is_offline)
}

pub(super) fn data_backends(status: &Status) -> impl Iterator<Item = &BackendStatus> {
    status.backends.iter().filter(|backend| !backend.spare && !backend.metadata_only)
}

/// Names two data backends that fail together, in a pool that survives fewer failures than it has
/// parities.
fn for_shared_disks(status: &Status, pool: &str) -> Option<String> {
    if status.single_disk || status.survives >= status.parity {
        return None;
    }
    let (first, second) = data_backends(status).enumerate().find_map(|(at, second)| {
        let shares = |first: &&BackendStatus| PhysicalDisk::any_shared(&first.disks, &second.disks);
        Some((data_backends(status).take(at).find(shares)?, second))
    })?;
    let (needed, argument) = (status.parity + 1, name_of(second, status));
    Some(format!(
        "{} and {} share a disk, and fail together.\n\
         File data needs {needed} separate disks. If the pool has that many, free some space and \
         run `twillfs convert {pool}`.\n\
         To move a backend to a disk of its own, run:\n  \
         twillfs replace {pool} --backend {argument} --with NEW_DIR",
        first.path, second.path
    ))
}

/// Deleting older files or snapshots does not help here, because a deletion frees space only once
/// it is durable.
fn for_stalled_commits(status: &Status, pool: &str) -> String {
    let usable = data_backends(status)
        .filter(|backend| !backend.is_offline() && !backend.full && !backend.leaving);
    // The narrowest stripe has one column of data.
    let directories = " NEW_DIR".repeat((status.parity + 1).saturating_sub(usable.count()).max(1));
    format!(
        "Recent changes are only in memory, and fsync fails, until the disks have space.\n\
         Delete other programs' files from the disks, or the files being written, or run:\n  \
         twillfs add {pool} --backend{directories} --as capacity"
    )
}

fn for_width(status: &Status, pool: &str) -> Option<String> {
    let backends = data_backends(status).count();
    let command = match status.code.parse() {
        Ok(Code::Code56) => format!("add {pool} --backend NEW_DIR --as parity"),
        _ => format!("convert {pool} --code code56 --parity 3"),
    };
    (status.parity == 2 && backends >= WIDE_POOL_BACKENDS)
        .then(|| format!("With {backends} backends, consider a third parity: twillfs {command}"))
}

fn for_files(status: &Status, pool: &str) -> Vec<String> {
    let heading = match status.state {
        PoolState::Unavailable => return for_unavailable(status, pool),
        _ if status.damaged_files.is_empty() => return vec!["All files are readable.".into()],
        _ if is_any_offline(status) => {
            "These files cannot be read, but may be recoverable if the missing backends return:"
        }
        _ => "These files have unrecoverable data. Restore them from a backup, or delete them:",
    };
    let mut lines = [vec![heading.into()], damaged_files(status, pool)].concat();
    if status.damaged_files.iter().any(|path| is_in_a_snapshot(path)) {
        lines.push(
            "To remove a damaged file from a snapshot, delete that snapshot with `twillfs snapshot delete`.".into(),
        );
    }
    lines
}

fn for_unavailable(status: &Status, pool: &str) -> Vec<String> {
    let present = status.backends.iter().filter(|backend| !backend.is_offline());
    let present = quoted_all(present.map(|backend| &*backend.path));
    let present = if present.is_empty() { "DIR...".into() } else { present };
    let mut lines = vec!["Some files cannot be read until backends return.".into()];
    lines.extend(damaged_files(status, pool));
    lines.extend([
        "Plug the backends back in, and the pool resumes automatically.".into(),
        "If they are permanently lost, unmount, and save the files that are intact:".into(),
        format!("  twillfs extract {present} --to DESTINATION"),
    ]);
    lines
}

fn damaged_files(status: &Status, pool: &str) -> Vec<String> {
    let shown = status.damaged_files.iter().take(DAMAGED_FILES_SHOWN);
    let mut lines: Vec<_> = shown.map(|path| format!("  {path}")).collect();
    if lines.len() < status.damaged_files.len() {
        lines.push(format!("  ... and more. To list them all, run: twillfs damaged {pool}"));
    }
    lines
}

fn for_absence(backend: &BackendStatus, status: &Status, pool: &str) -> String {
    let (path, argument) = (&backend.path, name_of(backend, status));
    let first_choice = match backend.state {
        _ if backend.read_only => {
            format!("{path} is read-only. Check its filesystem and remount it")
        }
        _ if backend.reason.as_ref().is_some_and(|reason| {
            reason.starts_with("it has diverged") || reason.starts_with("it is an older")
        }) =>
        {
            format!("Put the right disk back at {path}")
        }
        BackendState::Failing => {
            format!("Check the disk and the cable of {path} and mount it again")
        }
        _ => format!("Plug {path} back in"),
    };
    let spare = status.backends.iter().find(|other| other.state == BackendState::Spare);
    let new = spare
        .filter(|_| !backend.metadata_only)
        .map_or("NEW_DIR".into(), |spare| quoted(&spare.path));
    let command = match backend.spare {
        true => format!("  twillfs remove {pool} --backend {argument}"),
        false => format!("  twillfs replace {pool} --backend {argument} --with {new}"),
    };
    format!("{first_choice}, or run:\n{command}")
}

fn for_incomplete(backend: &BackendStatus, status: &Status) -> String {
    let remedy = match status.pid {
        Some(_) if !status.jobs.is_empty() => "It is being repaired",
        Some(_) if status.commits_stalled => "It will be repaired once the disks have space",
        Some(_) if status.writable && status.damaged_files.is_empty() => {
            "Make sure that it has free space, and run `twillfs scrub`"
        }
        Some(_) if status.writable => "It will be complete once the damaged files are deleted",
        _ => "Mount the pool for writing to repair it",
    };
    format!(
        "{} is an older copy or has lost files, so it gives no redundancy. {remedy}.",
        backend.path
    )
}

/// The backend's path, or its id if another backend has the same path.
fn name_of(backend: &BackendStatus, status: &Status) -> String {
    let is_shared =
        status.backends.iter().any(|other| other.path == backend.path && other.id != backend.id);
    if is_shared { backend.id.clone() } else { quoted(&backend.path) }
}

/// A scrub helps only if errors have occurred since the last one, none is under way, and it can write.
fn for_errors(status: &Status, pool: &str) -> Vec<String> {
    let has_errors =
        |backend: &&BackendStatus| backend.checksum_errors > 0 || backend.io_errors > 0;
    let staying =
        status.backends.iter().filter(|backend| !backend.is_offline() && !backend.leaving);
    let backends: Vec<_> = staying.filter(has_errors).collect();
    let mut lines: Vec<_> = backends
        .iter()
        .map(|backend| format!("{} has had errors. Replace it if they keep rising.", backend.path))
        .collect();
    let is_scrubbing = status.jobs.iter().any(|job| job.kind == JobKind::Scrub);
    if backends.is_empty() || is_scrubbing || (status.pid.is_some() && !status.writable) {
        return lines;
    }
    lines.push(if backends.iter().any(|backend| backend.errors_since_scrub > 0) {
        format!("To find and repair any more, run:\n  twillfs scrub {pool}")
    } else {
        format!(
            "There have been no errors since the last scrub. To reset the counts, run:\n  \
             twillfs clear {pool}"
        )
    });
    lines
}

/// Warns if deleting files no longer frees space.
fn for_snapshots(status: &Status, pool: &str) -> Option<String> {
    // Free space is counted only on the backends that are present.
    let is_nearly_full =
        status.available_bytes <= status.stored_bytes / 10 && !is_any_offline(status);
    let held = HumanBytes(status.snapshot_bytes);
    (is_nearly_full && status.snapshots > 0).then(|| {
        format!(
            "The pool is nearly full, and snapshots hold {held} of deleted data.\n\
         To see how much each snapshot holds, and to delete one, run:\n  \
         twillfs snapshot list {pool}\n  \
         twillfs snapshot delete {pool} --name NAME"
        )
    })
}

fn for_jobs(status: &Status, pool: &str) -> Vec<String> {
    let blocked = status.jobs.iter().filter_map(|job| Some((job.kind, job.blocked.as_ref()?)));
    let mut lines: Vec<_> = blocked
        .map(|(kind, why)| format!("The {kind} job is blocked: {}", sanitized(why)))
        .collect();
    lines.push(match status.pid {
        _ if status.paused => {
            format!("Jobs are paused. To resume them, run:\n  twillfs jobs {pool} resume")
        }
        _ if lines.len() == status.jobs.len() => return lines,
        Some(_) => format!("To follow the jobs, run:\n  twillfs wait {pool}"),
        None => {
            format!("The jobs resume once the pool is mounted:\n  twillfs mount {pool} MOUNT_POINT")
        }
    });
    lines
}
