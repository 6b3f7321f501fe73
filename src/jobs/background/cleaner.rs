//! Runs the cleaner in the background, so that writers seldom have to wait for it.

use super::read_repair::ReadRepair;
use crate::fs::Filesystem;
use crate::jobs::membership::is_complete;
use crate::pool::Fault;

/// Cleans if writers would soon have to, or if most of the stored data is dead.
///
/// Cleaning late is cheapest, because more of each segment has died by then. So the cleaner stays
/// only a little ahead of the writers.
pub(crate) fn clean_ahead(fs: &Filesystem, repair: &mut ReadRepair) -> Result<Option<u64>, Fault> {
    let (usage, limits) = (fs.store().usage(), fs.store().pool().limits());
    let is_low_on_space = usage.ready_bytes < usage.available_bytes / 16;
    let is_mostly_dead = usage.dead_bytes > usage.live_bytes.max(limits.tolerated_dead_bytes);
    if is_low_on_space || is_mostly_dead { clean(fs, repair) } else { Ok(None) }
}

/// Does a round of cleaning if any segment is worth cleaning, and returns the bytes moved.
pub(crate) fn clean(fs: &Filesystem, repair: &mut ReadRepair) -> Result<Option<u64>, Fault> {
    let pool = fs.store().pool();
    if !is_complete(pool) {
        return Ok(None);
    }
    let round = fs.clean_ahead(|start| !repair.is_unrepairable(start))?;
    for start in round.unreadable {
        repair.note_unreadable(start, pool.host().uptime());
    }
    Ok((round.cleaned.len() > usize::from(round.ran_out_of_space)).then_some(round.moved_bytes))
}
