//! Works out a [`Status`] from what is in memory.

use std::collections::BTreeSet;

use super::shared::SharedStatus;
use super::status::{BackendState, BackendStatus, CacheStatus, JobStatus, PoolState, Status};
use crate::backend::RawPath;
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::{full_members, is_away};
use crate::jobs::repair::Gap;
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
    let full = full_members(store);
    let is_full = |member: &Member| full.iter().any(|other| other.id() == member.id());
    let backends: Vec<_> =
        pool.members().iter().map(|it| backend(pool, it, is_full(it), shared)).collect();
    let is_out = |member| {
        pool.member(member).is_none_or(|it| !it.is_readable() || shared.is_unverified(&it))
    };
    let (groups, gaps) = (&shared.groups, &shared.shortages.gaps);
    let single_disk = pool.is_on_single_disk();
    let domains = if single_disk { FailureDomains::default() } else { pool.failure_domains() };
    let survives = margin(pool, &domains, groups, gaps, is_out).max(0);
    // Files that have been named as damaged say all that there is to say of the gaps.
    let unnamed_gaps = if shared.damaged_files.is_empty() { gaps } else { &BTreeSet::new() };
    // Data that a promotion has yet to reach is as safe as it ever was.
    let expected = shared.former_parity.unwrap_or(usize::MAX).min(shape.parity());
    let is_wrong = |it: &BackendStatus| !it.spare && it.state != BackendState::Online;
    let state = if margin(pool, &domains, groups, unnamed_gaps, |member| is_away(pool, member)) < 0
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
    Status {
        state,
        id: pool.id().to_string(),
        code: shape.code().to_string(),
        parity: shape.parity(),
        width: shape.width(),
        survives: survives.unsigned_abs(),
        single_disk,
        inventory_pending: shared.shortages.is_pending,
        pid: None,
        writable: pool.is_writable() && !store.is_stalled(),
        taken_over: pool.is_taken_over(),
        used_bytes: usage.live_bytes,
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
        cache: CacheStatus { hits: cache.hits, misses: cache.misses, bytes: cache.bytes },
        damaged_files: shared.damaged_files.clone(),
        rollback_waiting,
        commits_stalled: store.is_stalled(),
        warnings: warnings(pool, &backends, shared),
        mount_warnings: Vec::new(),
        backends,
    }
}

/// How many more of `domains` the least protected data can lose, without the members that `is_out`
/// and the columns that `gaps` lack. Negative if it has lost too many.
fn margin(
    pool: &Pool,
    domains: &FailureDomains,
    groups: &[Group],
    gaps: &BTreeSet<Gap>,
    is_out: impl Fn(MemberId) -> bool,
) -> isize {
    let margin = |parity: usize, members: &[MemberId], lacking: &[MemberId]| {
        let left = members.iter().copied().filter(|it| !lacking.contains(it) && !is_out(*it));
        let lost = members.len() - left.clone().count();
        parity.checked_sub(lost).map_or(-1, |spare| domains.tolerance(left, spare) as isize)
    };
    let parity = pool.settings().shape.parity();
    let members = pool.members();
    let of_segments = groups.iter().map(|it| margin(it.shape.parity(), &it.members, &[]));
    let of_gaps = gaps.iter().map(|gap| margin(gap.parity, &gap.members, &gap.lacking));
    // A pool with no data is judged by what its first segment would get.
    let of_data = of_segments.chain(of_gaps).min().unwrap_or_else(|| {
        let active = members.iter().filter(|it| it.role() == Role::Active).map(|it| it.id());
        let (out, left): (Vec<_>, Vec<_>) = active.partition(|member| is_out(*member));
        domains.best_tolerance(left, parity.saturating_sub(out.len())) as isize
    });
    let copies = members
        .iter()
        .filter(|member| member.is_online() && pool.has_replica(member) && !is_out(member.id()));
    let of_catalog = domains.count(copies.map(|member| member.id())) as isize - 1;
    of_data.min(of_catalog).min(parity as isize)
}

fn backend(pool: &Pool, member: &Member, full: bool, shared: &SharedStatus) -> BackendStatus {
    let (role, counters) = (member.role(), member.counters());
    let (id, shortages) = (member.id(), &shared.shortages);
    let incomplete = member.is_readable()
        && (member.is_restored() || shortages.gaps.iter().any(|it| it.lacking.contains(&id)));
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
    // A return shows here before the runner has heard of it, so that `wait` cannot miss it.
    if !shared.returned.is_empty() {
        jobs.iter_mut().for_each(|job| job.blocked = None);
    }
    let is_catching_up = !shared.returned.is_empty()
        || !shared.catching_up.is_empty()
        || shared.shortages.is_mending
        || store.catalog().is_copy_pending();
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
    let stuck = backends.iter().filter(|backend| backend.leaving && is_stuck).map(|backend| {
        format!(
            "{} holds part of the damaged files, and leaves the pool once they are deleted",
            backend.path
        )
    });
    let read_only = backends.iter().filter(|backend| backend.read_only).map(|backend| {
        format!("{} is on a read-only filesystem: it is read, and takes no writes", backend.path)
    });
    let full = backends.iter().filter(|backend| backend.full).map(|backend| {
        format!("{} is full, and is left out of what is written until it has room", backend.path)
    });
    let slow = backends.iter().filter(|backend| backend.slow).map(|backend| {
        format!(
            "{} is much slower than the others, and is avoided where they can do without it",
            backend.path
        )
    });
    let taken_over = pool.is_taken_over().then(|| Fault::TakenOver.to_string());
    taken_over
        .into_iter()
        .chain(pool.warnings())
        .chain(read_only)
        .chain(full)
        .chain(slow)
        .chain(stuck)
        .collect()
}
