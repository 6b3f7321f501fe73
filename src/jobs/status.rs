//! Works out a [`Status`] from what is in memory.

use super::board::Board;
use super::ledger::Job;
use super::{
    BackendState, BackendStatus, CacheStatus, JobKind, JobStatus, PoolState, RawPath, Status,
    unix_seconds,
};
use crate::pool::{Health, Member, MemberId, Pool, Role};
use crate::store::{Cohort, Store};

pub(super) fn status(store: &Store, board: &Board) -> Status {
    let pool = store.pool();
    let shape = pool.settings().shape;
    let (usage, cache) = (store.usage(), store.cache_stats());
    let backends: Vec<_> = pool.members().iter().map(|member| backend(member, board)).collect();
    let margin = margin(pool, &board.census);
    // Data that a promotion has yet to reach is as safe as it ever was.
    let expected = board.former_parity.unwrap_or(usize::MAX).min(shape.parity());
    let is_amiss = |it: &BackendStatus| !it.spare && it.state != BackendState::Online;
    let state = match usize::try_from(margin) {
        Err(_) => PoolState::Unavailable,
        Ok(margin) if margin < expected || backends.iter().any(is_amiss) => PoolState::Degraded,
        Ok(_) if !board.damaged_files.is_empty() => PoolState::Degraded,
        Ok(_) => PoolState::Healthy,
    };
    Status {
        state,
        id: pool.id().to_string(),
        code: shape.code().to_string(),
        parity: shape.parity(),
        width: shape.width(),
        survives: margin.max(0).unsigned_abs(),
        pid: None,
        writable: pool.is_writable(),
        used_bytes: usage.live_bytes,
        available_bytes: usage.available_bytes,
        jobs: jobs(pool, board),
        paused: board.controls.paused,
        limit_bytes_per_second: board.controls.limit_bytes_per_second,
        finished_jobs: board.finished_jobs.iter().cloned().collect(),
        last_scrub: board.controls.last_scrub,
        cache: CacheStatus { hits: cache.hits, misses: cache.misses, bytes: cache.bytes },
        damaged_files: board.damaged_files.clone(),
        warnings: warnings(pool, &backends, board),
        backends,
    }
}

/// How many more backends the least protected data can lose. Negative if it has lost too many.
fn margin(pool: &Pool, census: &[Cohort]) -> isize {
    let is_away = |member: &&MemberId| !pool.member(**member).is_some_and(|it| it.is_readable());
    let margin = |parity: usize, members: &[MemberId]| {
        parity as isize - members.iter().filter(is_away).count() as isize
    };
    let parity = pool.settings().shape.parity();
    let members = pool.members();
    let of_data = census.iter().map(|cohort| margin(cohort.shape.parity(), &cohort.members)).min();
    let of_catalog = members.iter().filter(|member| member.is_online()).count() as isize - 1;
    let active: Vec<_> =
        members.iter().filter(|it| it.role() == Role::Active).map(|it| it.id()).collect();
    of_data.unwrap_or(margin(parity, &active).max(0)).min(of_catalog).min(parity as isize)
}

fn backend(member: &Member, board: &Board) -> BackendStatus {
    let (role, counters) = (member.role(), member.counters());
    let is_behind =
        board.returned.contains(&member.id()) || board.catching_up.contains(&member.id());
    let (state, absence) = match member.health() {
        Health::Missing(absence) => (BackendState::Missing, Some(absence)),
        Health::Failing(absence) => (BackendState::Failing, Some(absence)),
        _ if role == Role::Spare => (BackendState::Spare, None),
        Health::Online if !is_behind => (BackendState::Online, None),
        Health::Online | Health::Joining => (BackendState::CatchingUp, None),
    };
    BackendStatus {
        id: member.id().to_string(),
        path: RawPath(member.path()),
        state,
        leaving: role == Role::Leaving,
        spare: role == Role::Spare,
        since: absence.as_ref().map(|absence| unix_seconds(absence.since)),
        reason: absence.map(|absence| absence.reason),
        used_bytes: member.held_bytes(),
        free_bytes: member.space().free_bytes,
        read_bytes: counters.read_bytes,
        written_bytes: counters.written_bytes,
        checksum_errors: counters.checksum_errors,
        io_errors: counters.io_errors,
    }
}

fn jobs(pool: &Pool, board: &Board) -> Vec<JobStatus> {
    let mut jobs = board.jobs.clone();
    // A return shows here before the runner has heard of it, so that `wait` cannot miss it.
    if !board.returned.is_empty() {
        jobs.iter_mut().for_each(|job| job.blocked = None);
    }
    let is_catching_up = !board.returned.is_empty() || !board.catching_up.is_empty();
    if is_catching_up && jobs.iter().all(|job| job.id != Job::CATCH_UP) {
        jobs.push(JobStatus {
            id: Job::CATCH_UP,
            kind: JobKind::CatchUp,
            done_bytes: 0,
            total_bytes: 0,
            blocked: None,
        });
    }
    if let Err(fault) = pool.check_writable() {
        jobs.iter_mut().for_each(|job| job.blocked = Some(fault.to_string()));
    }
    jobs
}

fn warnings(pool: &Pool, backends: &[BackendStatus], board: &Board) -> Vec<String> {
    let is_stuck = board.jobs.is_empty() && !board.damaged_files.is_empty();
    let stuck = backends.iter().filter(|backend| backend.leaving && is_stuck).map(|backend| {
        format!(
            "{} holds part of the damaged files, and leaves the pool once they are deleted",
            backend.path
        )
    });
    pool.warnings().into_iter().chain(stuck).collect()
}
