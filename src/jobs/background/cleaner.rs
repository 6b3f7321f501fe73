//! Says when to clean before any writer has to.

use super::read_repair::Suspects;
use crate::fs::Filesystem;
use crate::jobs::membership::is_complete;
use crate::pool::Fault;
use crate::store::Usage;

/// Cleans if writers would soon have to, or if most of what the pool holds is dead.
pub(crate) fn clean_ahead(fs: &Filesystem, suspects: &mut Suspects) -> Result<Option<u64>, Fault> {
    let tolerated_bytes = fs.store().pool().limits().tolerated_dead_bytes;
    if wants_cleaning(&fs.store().usage(), tolerated_bytes) {
        clean(fs, suspects)
    } else {
        Ok(None)
    }
}

/// Does a round of cleaning, if any segment is worth it, and returns how much data that moved.
pub(crate) fn clean(fs: &Filesystem, suspects: &mut Suspects) -> Result<Option<u64>, Fault> {
    let pool = fs.store().pool();
    if !is_complete(pool) {
        return Ok(None);
    }
    let round = fs.clean_ahead(|start| !suspects.is_hopeless(start))?;
    for start in round.unreadable {
        suspects.note_unreadable(start, pool.host().uptime());
    }
    Ok((round.cleaned.len() > usize::from(round.has_run_out)).then_some(round.moved_bytes))
}

/// Cleaning late is cheapest, as more of each segment has died by then. So it stays only a little
/// ahead of the writers.
fn wants_cleaning(usage: &Usage, tolerated_dead_bytes: u64) -> bool {
    let is_pressed = usage.ready_bytes < usage.available_bytes / 16;
    is_pressed || usage.dead_bytes > usage.live_bytes.max(tolerated_dead_bytes)
}
