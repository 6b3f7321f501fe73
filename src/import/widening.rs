//! Widening the stripes that an import had to write narrow, because some disks were full.
//!
//! That takes a `convert` job, which rewrites all data that lacks the pool's layout. Such data may be
//! left from a migration that the owner has cancelled. So an import starts the job only if all data had
//! the pool's layout when the import began, and no conversion has been cancelled since.

use super::destination::Destination;
use super::error::Error;
use super::report::Report;
use super::workspace::Workspace;
use crate::daemon;
use crate::jobs::JobId;

enum Widening {
    Unneeded,
    Started(JobId),
    /// It is for the owner to decide.
    Forbidden,
}

/// Notes whether the narrow stripes from now on will all be this import's. Call it before the
/// journal is saved.
pub(super) fn begin(workspace: &Workspace, destination: &mut Destination) -> Result<(), Error> {
    let space = destination.space()?;
    let is_uniform = !space.has_narrow_stripes && !space.has_other_layouts;
    if is_uniform || !workspace.has_journal()? {
        workspace.set_may_widen(is_uniform)?;
    }
    Ok(())
}

/// Narrow stripes spend more on parity, so widening them may free space for the rest of the files.
pub(super) fn widen_and_wait(
    workspace: &Workspace,
    destination: &mut Destination,
    report: &Report,
) -> Result<(), Error> {
    match start(workspace, destination) {
        Ok(Widening::Started(job)) => {
            report.warn(
                "space is short, so the import waits while narrow stripes are widened".into(),
            );
            destination.wait_for(job)?;
            note_cancellation(workspace, destination)
        }
        Ok(Widening::Forbidden) => Err(Error::FullOfNarrowStripes),
        Ok(Widening::Unneeded) | Err(Error::Daemon(daemon::Error::Refused(_))) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Starts the job at the end of an import, and does not wait for it.
pub(super) fn end(workspace: &Workspace, destination: &mut Destination, report: &Report) {
    match start(workspace, destination) {
        Ok(Widening::Unneeded) => {}
        Ok(Widening::Started(_)) => report.count(|summary| summary.is_restriping = true),
        Ok(Widening::Forbidden) => report.count(|summary| summary.leaves_narrow_stripes = true),
        Err(error) => report.warn(format!("narrow stripes stay until `twillfs convert`: {error}")),
    }
}

fn start(workspace: &Workspace, destination: &mut Destination) -> Result<Widening, Error> {
    let space = destination.space()?;
    if !space.has_narrow_stripes {
        return Ok(Widening::Unneeded);
    }
    note_cancellation(workspace, destination)?;
    if space.has_other_layouts || !workspace.may_widen()? {
        return Ok(Widening::Forbidden);
    }
    Ok(destination.restripe()?.map_or(Widening::Unneeded, Widening::Started))
}

/// The daemon forgets a cancelled job when the pool is unmounted, but the workspace must not.
fn note_cancellation(workspace: &Workspace, destination: &mut Destination) -> Result<(), Error> {
    if destination.has_cancelled_conversion()? {
        workspace.set_may_widen(false)?;
    }
    Ok(())
}
