//! Which files go next. Pure.
//!
//! Each source disk is a *lane*. A batch takes about as much from each, so that they are read side by
//! side, but first from those that are short of room: every stripe takes from all disks, and only
//! its own files give a disk anything back.
//!
//! Parity makes the room shrink as files move. So a file that is larger than what will be left in
//! the end is *pressing*, and goes before those that can wait.

use std::collections::HashSet;
use std::slice;

use super::disks::Disks;
use super::lane::{Bundle, Lane, Task};
use super::merge::Plan;

/// A batch ends in a few syncs, which at this size cost little.
const BATCH_BYTES: u64 = 1 << 30;
const BATCH_FILES: usize = 16 << 10;
/// A disk that is nearly full makes batches smaller, but no smaller than this.
const LEAST_BATCH_BYTES: u64 = 16 << 20;
/// From this size up, it no longer matters to the disks in which order files are read.
const LARGE_BYTES: u64 = 64 << 20;

/// A lane while a batch is put together.
struct Portion {
    lane: usize,
    /// On its disk, with what this batch frees. It has no end if the files give the pool none.
    space_bytes: u64,
    effort_bytes: u64,
}

/// What bounds one batch.
struct Limits {
    /// The most that a file may need.
    capacity_bytes: u64,
    /// What can be written before a disk that has files to give is full.
    wide_bytes: u64,
    /// The most that all files may need together, unless there is only one.
    batch_bytes: u64,
    /// A disk with this much room lasts for two batches, and so is not short of it.
    ample_bytes: u64,
}

pub(in crate::import) struct Schedule<'a> {
    plan: &'a Plan,
    lanes: Vec<Lane>,
    large_bytes: u64,
    /// About what the pool will still take in the end.
    spare_bytes: u64,
    data_columns: u64,
}

impl<'a> Schedule<'a> {
    pub fn new(plan: &'a Plan, disks: &Disks) -> Self {
        let mut in_the_end = disks.clone();
        for (_, item) in plan.pending().filter(|_| plan.moves) {
            in_the_end.free(plan.disk_of(item), item.freed_bytes);
        }
        in_the_end.grow(plan.pending().map(|(id, _)| Task::first(plan, id).growth(plan)));
        // Narrow stripes and dead bytes may yet take some of that.
        let spare_bytes = in_the_end.capacity_bytes() / 2;
        let large_bytes = spare_bytes.min(disks.capacity_bytes() / 32).clamp(1 << 20, LARGE_BYTES);
        let (lanes, data_columns) = (Vec::new(), disks.data_columns());
        let mut schedule = Self { plan, lanes, large_bytes, spare_bytes, data_columns };
        let followers: HashSet<_> = plan.rivals.values().flat_map(|ids| &ids[1..]).collect();
        let task = |item: &usize| Task::first(plan, *item);
        for (id, _) in plan.pending().filter(|(id, _)| !followers.contains(id)) {
            let items = plan.rivals.get(&id).map_or(slice::from_ref(&id), Vec::as_slice);
            schedule.add(items.iter().map(task).collect());
        }
        schedule
    }

    /// Has a task done in a later batch.
    pub fn put_back(&mut self, task: Task) {
        self.add(vec![task]);
    }

    fn add(&mut self, tasks: Vec<Task>) {
        let device = self.plan.disk_of(&self.plan.items[tasks[0].item]);
        let index = self.lanes.iter().position(|lane| lane.device == device).unwrap_or_else(|| {
            self.lanes.push(Lane::new(device));
            self.lanes.len() - 1
        });
        let needs = tasks.iter().map(|task| task.growth(self.plan));
        let needed_bytes = needs.map(|(data, rows)| data + rows * self.data_columns).sum();
        self.lanes[index].add(Bundle { tasks, needed_bytes }, self.large_bytes, self.plan.moves);
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(Lane::is_empty)
    }

    /// What all that is left would take of the pool's capacity.
    pub(super) fn needed_bytes(&self) -> u64 {
        self.lanes.iter().map(Lane::needed_bytes).sum()
    }

    /// The next batch, of about `most_files` at most. It is empty if nothing that is left fits.
    pub fn next(&mut self, disks: &Disks, most_files: usize) -> Vec<Task> {
        let plan = self.plan;
        let portion = |(index, lane): (usize, &Lane)| {
            let space_bytes = disks.space_on(lane.device).filter(|_| plan.moves);
            Portion { lane: index, space_bytes: space_bytes.unwrap_or(u64::MAX), effort_bytes: 0 }
        };
        let mut portions: Vec<_> =
            self.lanes.iter().enumerate().filter(|it| !it.1.is_empty()).map(portion).collect();
        let limits = self.limits(disks, &portions);

        let (mut batch, mut needed_bytes, mut effort_bytes) = (Vec::new(), 0, 0);
        while batch.len() < most_files.min(BATCH_FILES)
            && effort_bytes < limits.batch_bytes.max(BATCH_BYTES)
        {
            let pressing = |portion: &Portion| {
                batch.is_empty().then(|| self.pressing(&self.lanes[portion.lane], &limits))?
            };
            let rank = |index: &usize| {
                let portion = &portions[*index];
                let space_bytes = portion.space_bytes.min(limits.ample_bytes);
                (pressing(portion).is_none(), space_bytes, portion.effort_bytes)
            };
            let Some(index) = (0..portions.len()).min_by_key(rank) else { break };
            let (pressing, portion) = (pressing(&portions[index]), &mut portions[index]);
            let lane = &mut self.lanes[portion.lane];
            // A file that would leave a disk out of the stripes waits until others have made room.
            let next =
                pressing.or(lane.peek(limits.wide_bytes)).or(lane.peek(limits.capacity_bytes));
            let next =
                next.filter(|it| batch.is_empty() || needed_bytes + it <= limits.batch_bytes);
            let Some(bundle) = next.and_then(|bytes| lane.take(bytes)) else {
                portions.remove(index);
                continue;
            };
            needed_bytes += bundle.needed_bytes;
            for item in bundle.tasks.iter().map(|task| &plan.items[task.item]) {
                let freed_bytes =
                    if plan.disk_of(item) == lane.device { item.freed_bytes } else { 0 };
                portion.space_bytes = portion.space_bytes.saturating_add(freed_bytes);
                portion.effort_bytes += item.effort_bytes();
                effort_bytes += item.effort_bytes();
            }
            batch.extend(bundle.tasks);
        }
        batch
    }

    /// What a lane's pressing file needs, if it can go in wide stripes or can wait no longer.
    fn pressing(&self, lane: &Lane, limits: &Limits) -> Option<u64> {
        let (bytes, _) = lane.largest(limits.capacity_bytes)?;
        let is_due = bytes <= limits.wide_bytes || bytes > limits.capacity_bytes / 2;
        (bytes > self.spare_bytes && is_due).then_some(bytes)
    }

    fn limits(&self, disks: &Disks, portions: &[Portion]) -> Limits {
        // Even the largest files should be read side by side.
        let largest_bytes = self.lanes.iter().filter_map(|lane| lane.peek(u64::MAX)).max();
        let wanted_bytes = largest_bytes.unwrap_or(0).saturating_mul(portions.len() as u64);
        let capacity_bytes = disks.capacity_up_to(wanted_bytes.max(BATCH_BYTES).saturating_mul(2));
        let usual_bytes = capacity_bytes / 2;
        let least_space_bytes =
            portions.iter().map(|portion| portion.space_bytes).min().unwrap_or(0);
        let wide_bytes = (least_space_bytes.saturating_mul(self.data_columns) / 4 * 3)
            .clamp(LEAST_BATCH_BYTES.min(capacity_bytes / 8), capacity_bytes);
        Limits {
            capacity_bytes,
            wide_bytes,
            batch_bytes: usual_bytes.min(wide_bytes),
            ample_bytes: 2 * usual_bytes / self.data_columns,
        }
    }
}
