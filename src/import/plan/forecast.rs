//! Whether an import fits at every point, and how much space to free if it does not.
//!
//! A batch is written completely before any of its sources is removed, here as in the import itself.

use indicatif::HumanBytes;

use super::merge::ImportPlan;
use super::schedule::Schedule;
use crate::engine::SpaceModel;

const MIB: u64 = 1 << 20;
/// What a catalog that is in use takes beside its rows: the logs, and pages in transit.
const WORKING_BYTES: u64 = MIB / 2;

/// The outcome of an import that fits.
pub(crate) struct Forecast {
    /// The bytes that will have to be written in narrow stripes.
    pub narrow_bytes: u64,
    /// The pool's free space afterwards.
    pub spare_bytes: u64,
}

/// An error tells the user what it would take for the files to fit.
pub(crate) fn forecast(plan: &ImportPlan, disks: &SpaceModel) -> Result<Forecast, String> {
    let mut at_end = disks.clone();
    simulate(plan, &mut at_end).map_err(|missing_bytes| {
        space_to_free(plan, disks, &at_end).unwrap_or_else(|| {
            format!("leave out {} of them, or add a backend", HumanBytes(missing_bytes))
        })
    })
}

/// Stops where none of the remaining files fits, and then fails with the bytes that are missing.
fn simulate(plan: &ImportPlan, disks: &mut SpaceModel) -> Result<Forecast, u64> {
    disks.grow([(0, WORKING_BYTES + plan.directory_bytes())]);
    let (mut schedule, mut narrow_bytes) = (Schedule::new(plan, disks), 0);
    while !schedule.is_empty() {
        let batch = schedule.next(disks, usize::MAX);
        if batch.is_empty() {
            return Err(schedule.needed_bytes().saturating_sub(disks.capacity_bytes()));
        }
        narrow_bytes += disks.grow(batch.iter().map(|task| task.growth(plan)));
        for file in batch.iter().filter(|_| plan.moves).map(|task| &plan.files[task.file]) {
            disks.free(plan.disk_of(file), file.freed_bytes);
        }
    }
    Ok(Forecast { narrow_bytes, spare_bytes: disks.capacity_bytes() })
}

/// Free space helps most on the fullest disks. So this bisects for the lowest level of free space that
/// every disk needs at the point of failure. No disk is asked to free more than its other files take.
fn space_to_free(plan: &ImportPlan, disks: &SpaceModel, failed: &SpaceModel) -> Option<String> {
    let at_failure = &failed.disks;
    let to_free = |level_bytes: u64| {
        at_failure
            .iter()
            .map(move |disk| level_bytes.saturating_sub(disk.free_bytes).min(disk.other_bytes))
    };
    let fits = |level_bytes| {
        let mut raised = disks.clone();
        for (disk, bytes) in raised.disks.iter_mut().zip(to_free(level_bytes)) {
            disk.free_bytes += bytes;
        }
        simulate(plan, &mut raised).is_ok()
    };
    let lowest_bytes = at_failure.iter().map(|disk| disk.free_bytes).min()?;
    let highest_bytes = at_failure.iter().map(|disk| disk.free_bytes + disk.other_bytes).max()?;
    if !fits(highest_bytes) {
        return None;
    }
    let (mut failing, mut fitting) = (lowest_bytes, highest_bytes);
    while fitting - failing > MIB.max((fitting - lowest_bytes) / 32) {
        let middle = failing.midpoint(fitting);
        if fits(middle) { fitting = middle } else { failing = middle }
    }
    // A little more, so that the next forecast does not fail by a few bytes.
    let asked = at_failure.iter().zip(to_free(fitting)).filter(|(_, bytes)| *bytes > 0);
    let asked = asked.map(|(disk, bytes)| {
        format!("{} on the disk of {}", HumanBytes(bytes + bytes / 16 + MIB), disk.path)
    });
    Some(format!("free {}", asked.collect::<Vec<_>>().join(", and ")))
}
