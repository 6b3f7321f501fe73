//! Computes a [`Status`] from the state in memory.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::encryption::{EncryptionState, KeySlotStatus};
use super::shared_status::SharedStatus;
use super::status::{BackendState, BackendStatus, JobStatus, PoolState, Status};
use crate::backend::RawPath;
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::{full_members, is_unreadable, online_members};
use crate::jobs::repair::DegradedSegment;
use crate::jobs::rows::{JobId, unix_seconds};
use crate::pool::{FailureDomains, Fault, Health, Member, MemberId, Pool, Role};
use crate::store::{Group, Store};

pub(crate) fn status(
    store: &Store,
    shared: &SharedStatus,
    unfinished_imports: Vec<RawPath>,
    rollback_waiting: bool,
) -> Status {
    let pool = store.pool();
    let shape = pool.settings().shape;
    let (usage, cache) = (store.usage(), store.cache_stats());
    let full: Vec<_> = full_members(store).iter().map(|member| member.id()).collect();
    let describe =
        |member: Arc<Member>| backend(pool, &member, full.contains(&member.id()), shared);
    let backends: Vec<_> = pool.members().into_iter().map(describe).collect();
    let is_out = |member| {
        pool.member(member)
            .is_none_or(|member| !member.is_readable() || shared.is_unverified(&member))
    };
    let (groups, degraded) = (&shared.groups, &shared.inventory.degraded);
    let single_disk = pool.is_on_single_disk();
    let domains = if single_disk { FailureDomains::default() } else { pool.failure_domains() };
    let survives = failures_left(pool, &domains, groups, degraded, is_out).max(0);
    // Once damaged files are listed, they account for the missing columns.
    let unlisted = if shared.damaged_files.is_empty() { degraded } else { &BTreeSet::new() };
    // Data that a promotion has not reached yet is as safe as it was before.
    let expected = shared.former_parity.unwrap_or(usize::MAX).min(shape.parity());
    let is_wrong =
        |backend: &BackendStatus| !backend.spare && backend.state != BackendState::Online;
    let state = if failures_left(pool, &domains, groups, unlisted, |member| {
        is_unreadable(pool, member)
    }) < 0
    {
        PoolState::Unavailable
    } else if survives < expected as isize
        || backends.iter().any(is_wrong)
        || !shared.damaged_files.is_empty()
        || store.is_stalled()
    {
        PoolState::Degraded
    } else {
        PoolState::Healthy
    };
    let encryption = pool.encryption().map(|(encryption, _)| encryption);
    Status {
        state,
        id: pool.id().to_string(),
        code: shape.code().to_string(),
        parity: shape.parity(),
        width: shape.width(),
        survives: survives.unsigned_abs(),
        single_disk,
        inventory_pending: shared.inventory.is_pending,
        pid: None,
        writable: pool.is_writable() && !store.is_stalled(),
        taken_over: pool.is_taken_over(),
        compression: pool.compression().to_string(),
        encryption: EncryptionState::of(encryption.as_ref()),
        key_slots: KeySlotStatus::all(encryption.as_ref()),
        used_bytes: usage.live_bytes,
        stored_bytes: usage.stored_bytes,
        available_bytes: usage.available_bytes,
        catalog_bytes: store.catalog().size_bytes(),
        shared_bytes: shared.sharing.saved_bytes,
        snapshot_bytes: shared.sharing.snapshot_bytes,
        snapshots: shared.sharing.snapshots,
        last_snapshot: shared.sharing.last_snapshot.map(unix_seconds),
        snapshot_overdue_since: shared.sharing.overdue_since.map(unix_seconds),
        jobs: jobs(store, shared),
        paused: shared.controls.paused,
        limit_bytes_per_second: shared.controls.limit_bytes_per_second,
        finished_jobs: shared.finished_jobs.iter().cloned().collect(),
        last_scrub: shared.controls.last_scrub,
        scrub_every_days: shared.scrub_every_days,
        next_scrub: shared.next_scrub,
        unfinished_imports,
        cache,
        catalog_lock: store.catalog().lock_stats(),
        damaged_files: shared.damaged_files.clone(),
        rollback_waiting,
        commits_stalled: store.is_stalled(),
        warnings: warnings(pool, &backends, shared),
        mount_warnings: Vec::new(),
        backends,
    }
}

/// How many more of `domains` the least protected data can lose. The members for which `is_out`
/// holds, and the missing columns of `degraded`, count as lost. Negative if too many are lost.
fn failures_left(
    pool: &Pool,
    domains: &FailureDomains,
    groups: &[Group],
    degraded: &BTreeSet<DegradedSegment>,
    is_out: impl Fn(MemberId) -> bool,
) -> isize {
    let failures_left = |parity: usize, members: &[MemberId], lacking: &[MemberId]| {
        let left =
            members.iter().copied().filter(|member| !lacking.contains(member) && !is_out(*member));
        let lost = members.len() - left.clone().count();
        parity.checked_sub(lost).map_or(-1, |spare| domains.tolerance(left, spare) as isize)
    };
    let parity = pool.settings().shape.parity();
    let members = pool.members();
    let of_segments =
        groups.iter().map(|group| failures_left(group.shape.parity(), &group.members, &[]));
    let of_degraded = degraded
        .iter()
        .map(|segment| failures_left(segment.parity, &segment.members, &segment.lacking));
    // A pool with no data is judged by what its first segment would get.
    let of_data = of_segments.chain(of_degraded).min().unwrap_or_else(|| {
        let active =
            members.iter().filter(|member| member.role() == Role::Active).map(|member| member.id());
        let (out, left): (Vec<_>, Vec<_>) = active.partition(|member| is_out(*member));
        domains.best_tolerance(left, parity.saturating_sub(out.len())) as isize
    });
    let replicas =
        online_members(pool).filter(|member| pool.has_replica(member) && !is_out(member.id()));
    let of_catalog = domains.count(replicas.map(|member| member.id())) as isize - 1;
    of_data.min(of_catalog).min(parity as isize)
}

fn backend(pool: &Pool, member: &Member, full: bool, shared: &SharedStatus) -> BackendStatus {
    let (role, counters) = (member.role(), member.counters());
    let (id, inventory) = (member.id(), &shared.inventory);
    let incomplete = member.is_readable()
        && (member.is_restored()
            || inventory.degraded.iter().any(|segment| segment.lacking.contains(&id)));
    let is_behind = incomplete
        || shared.is_unverified(member)
        || shared.returned.contains(&id)
        || shared.catching_up.contains(&id);
    let (state, absence) = match member.health() {
        Health::Missing(absence) => (BackendState::Missing, Some(absence)),
        Health::Failing(absence) => (BackendState::Failing, Some(absence)),
        _ if role == Role::Spare => (BackendState::Spare, None),
        Health::Online if !is_behind => (BackendState::Online, None),
        Health::Online | Health::Joining => (BackendState::CatchingUp, None),
    };
    let disks = member.disks();
    let former_disks = shared.former_disks.get(&id).filter(|_| disks.is_empty());
    BackendStatus {
        id: member.id().to_string(),
        path: RawPath(member.path()),
        former_disks: former_disks.cloned().unwrap_or_default(),
        disks: disks.to_vec(),
        state,
        leaving: role.is_leaving(),
        spare: role == Role::Spare,
        has_catalog: pool.has_replica(member),
        metadata_only: role.is_metadata(),
        full,
        slow: member.is_slow(),
        read_only: member.is_read_only(),
        incomplete,
        since: absence.as_ref().map(|absence| unix_seconds(absence.since)),
        reason: absence.map(|absence| absence.reason),
        used_bytes: member.used_bytes(),
        free_bytes: member.space().free_bytes,
        read_bytes: counters.read_bytes,
        written_bytes: counters.written_bytes,
        checksum_errors: counters.checksum_errors,
        io_errors: counters.io_errors,
        errors_since_scrub: counters.errors_since_scrub,
        io: Some(member.meter().reading().into()),
    }
}

fn jobs(store: &Store, shared: &SharedStatus) -> Vec<JobStatus> {
    let mut jobs = shared.jobs.clone();
    // A returned backend shows here before the runner sees it, so that `wait` cannot miss it.
    if !shared.returned.is_empty() {
        jobs.iter_mut().for_each(|job| job.blocked = None);
    }
    let is_catching_up = !shared.returned.is_empty()
        || !shared.catching_up.is_empty()
        || shared.inventory.is_repairing
        || store.catalog().lacks_replica();
    if is_catching_up && jobs.iter().all(|job| job.id != JobId::CATCH_UP) {
        jobs.push(JobStatus {
            id: JobId::CATCH_UP,
            kind: JobKind::CatchUp,
            done_bytes: 0,
            total_bytes: 0,
            blocked: None,
        });
    }
    if let Err(fault) = store.pool().check_writable() {
        jobs.iter_mut().for_each(|job| job.blocked = Some(fault.to_string()));
    }
    jobs
}

fn warnings(pool: &Pool, backends: &[BackendStatus], shared: &SharedStatus) -> Vec<String> {
    let is_stuck = shared.jobs.is_empty() && !shared.damaged_files.is_empty();
    let mut warnings = Vec::from_iter(pool.is_taken_over().then(|| Fault::TakenOver.to_string()));
    warnings.extend(pool.warnings());
    if pool.encryption().is_some_and(|(encryption, _)| encryption.is_converting) {
        warnings.push(
            "older data is neither encrypted nor authenticated until the conversion ends".into(),
        );
    }
    let mut warn = |applies: &dyn Fn(&BackendStatus) -> bool, text: &str| {
        let affected = backends.iter().filter(|backend| applies(backend));
        warnings.extend(affected.map(|backend| format!("{} {text}", backend.path)));
    };
    warn(
        &|backend| backend.read_only,
        "is on a read-only filesystem: it is read, and takes no writes",
    );
    warn(&|backend| backend.full, "is full, and takes no new data until it has free space");
    warn(&|backend| backend.slow, "is much slower than the others, and is avoided where possible");
    warn(
        &|backend| backend.leaving && is_stuck,
        "holds part of the damaged files, and leaves the pool once they are deleted",
    );
    warnings
}
