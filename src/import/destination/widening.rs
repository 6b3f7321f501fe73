//! Widening the stripes that an import had to write narrow, because some disks were full.
//!
//! That takes a `convert` job, which rewrites all data that lacks the pool's layout. Such data may be
//! left from a migration that the administrator has cancelled. So an import starts the job only if all
//! data had the pool's layout when the import began, and no conversion has been cancelled since.

use std::thread;

use super::pool::POLL_PERIOD;
use super::workspace::Workspace;
use crate::daemon;
use crate::import::error::Error;
use crate::import::report::Report;
use crate::jobs::{JobEnding, JobId, JobKind, Request, Status};

/// Records whether all narrow stripes from now on will be this import's. Call it before the journal
/// is saved.
pub(crate) fn record_initial_layout(workspace: &Workspace) -> Result<(), Error> {
    let space = workspace.destination.daemon().space()?;
    let is_uniform = !space.has_narrow_stripes && !space.has_other_layouts;
    if is_uniform || !workspace.has_journal()? {
        workspace.set_may_widen(is_uniform)?;
    }
    Ok(())
}

/// Narrow stripes spend more on parity, so widening them may free space for the remaining files.
/// This waits for the job, unless it is paused or blocked.
pub(crate) fn widen_and_wait(workspace: &Workspace, report: &Report) -> Result<(), Error> {
    let id = match start(workspace) {
        Ok(Some(id)) => id,
        Ok(None) | Err(Error::Daemon(daemon::Error::Refused(_))) => return Ok(()),
        Err(error) => return Err(error),
    };
    report.warn("space is short, so the import waits while narrow stripes are widened".into());
    while let Status { paused: false, jobs, .. } = workspace.destination.daemon().status()?
        && jobs.iter().any(|job| job.id == id && job.blocked.is_none())
    {
        thread::sleep(POLL_PERIOD);
    }
    record_cancellation(workspace)
}

/// Starts the job at the end of an import, and does not wait for it.
pub(crate) fn start_at_end(workspace: &Workspace, report: &Report) {
    match start(workspace) {
        Ok(job) => report.count(|summary| summary.is_restriping = job.is_some()),
        Err(Error::FullOfNarrowStripes) => {
            report.count(|summary| summary.leaves_narrow_stripes = true)
        }
        Err(error) => report.warn(format!("narrow stripes stay until `twillfs convert`: {error}")),
    }
}

/// Starts the job if it is needed. Fails with `FullOfNarrowStripes` if only the administrator may.
fn start(workspace: &Workspace) -> Result<Option<JobId>, Error> {
    let space = workspace.destination.daemon().space()?;
    if !space.has_narrow_stripes {
        return Ok(None);
    }
    record_cancellation(workspace)?;
    if space.has_other_layouts || !workspace.may_widen()? {
        return Err(Error::FullOfNarrowStripes);
    }
    let request =
        Request::Convert { code: None, parity: None, width: None, framing: Default::default() };
    Ok(workspace.destination.daemon().request(request, false)?.job)
}

/// The daemon forgets a cancelled conversion when the pool is unmounted, so the workspace records it.
fn record_cancellation(workspace: &Workspace) -> Result<(), Error> {
    let finished = workspace.destination.daemon().status()?.finished_jobs;
    match finished.iter().rfind(|job| job.kind == JobKind::Convert) {
        Some(job) if job.ending == JobEnding::Cancelled => workspace.set_may_widen(false),
        _ => Ok(()),
    }
}
