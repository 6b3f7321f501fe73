//! Whether an import fits at every point on its way, and what would make it. Pure.
//!
//! A batch is written whole before any of its sources is removed, here as in the import itself.

use super::disks::Disks;
use super::merge::Plan;
use super::schedule::Schedule;
use crate::import::error::Shortfall;

const MIB: u64 = 1 << 20;
/// What a catalog that is in use takes beside its rows: the logs, and pages in transit.
const WORKING_BYTES: u64 = MIB / 2;

/// How an import that fits will go.
pub(crate) struct Forecast {
    /// What will have to be written in narrow stripes.
    pub narrow_bytes: u64,
    /// What the pool takes afterwards.
    pub spare_bytes: u64,
}

/// The point at which nothing that is left fits.
struct Impasse {
    disks: Disks,
    lacking_bytes: u64,
}

impl Forecast {
    pub(in crate::import) fn of(plan: &Plan, disks: &Disks) -> Result<Self, Shortfall> {
        rehearse(plan, disks.clone()).map_err(|impasse| shortfall(plan, disks, &impasse))
    }
}

fn rehearse(plan: &Plan, mut disks: Disks) -> Result<Forecast, Impasse> {
    disks.add_rows(WORKING_BYTES + plan.directory_bytes());
    let (mut schedule, mut narrow_bytes) = (Schedule::new(plan, &disks), 0);
    while !schedule.is_empty() {
        let batch = schedule.next(&disks, usize::MAX);
        if batch.is_empty() {
            let lacking_bytes = schedule.needed_bytes().saturating_sub(disks.capacity_bytes());
            return Err(Impasse { disks, lacking_bytes });
        }
        narrow_bytes += disks.grow(batch.iter().map(|task| task.growth(plan)));
        for item in batch.iter().filter(|_| plan.moves).map(|task| &plan.items[task.item]) {
            disks.free(plan.disk_of(item), item.freed_bytes);
        }
    }
    Ok(Forecast { narrow_bytes, spare_bytes: disks.capacity_bytes() })
}

/// Room is of most use where there is least. So this looks for the lowest level to which the disks
/// that were shortest at the impasse would have to be raised, as far as they hold anything to free.
fn shortfall(plan: &Plan, disks: &Disks, impasse: &Impasse) -> Shortfall {
    let stuck = &impasse.disks.disks;
    let grants = |level_bytes: u64| {
        stuck.iter().map(move |it| level_bytes.saturating_sub(it.free_bytes).min(it.other_bytes))
    };
    let fits = |level_bytes| {
        let mut raised = disks.clone();
        for (disk, bytes) in raised.disks.iter_mut().zip(grants(level_bytes)) {
            disk.free_bytes += bytes;
        }
        rehearse(plan, raised).is_ok()
    };
    let lowest_bytes = stuck.iter().map(|it| it.free_bytes).min().unwrap_or(0);
    let highest_bytes = stuck.iter().map(|it| it.free_bytes + it.other_bytes).max().unwrap_or(0);
    if !fits(highest_bytes) {
        return Shortfall::InAll(impasse.lacking_bytes);
    }
    let (mut failing, mut fitting) = (lowest_bytes, highest_bytes);
    while fitting - failing > MIB.max((fitting - lowest_bytes) / 32) {
        let middle = failing.midpoint(fitting);
        if fits(middle) { fitting = middle } else { failing = middle }
    }
    // A little more, so that the next forecast does not fail by a hair.
    let asked = stuck.iter().zip(grants(fitting)).filter(|(_, bytes)| *bytes > 0);
    let asked = asked.map(|(disk, bytes)| (disk.path.clone(), bytes + bytes / 16 + MIB));
    Shortfall::OnDisks(asked.collect())
}
