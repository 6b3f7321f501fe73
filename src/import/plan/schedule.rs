//! Choosing the files of the next batch.
//!
//! Each source disk has a queue. A batch takes about the same amount from each queue, so that the disks
//! are read in parallel, but it prefers the disks that are low on space: every stripe takes space from
//! all disks, and a disk gets space back only when its own files are removed.
//!
//! Parity makes the free space shrink as files move. So a file that is larger than the space that will
//! be left in the end is *urgent*, and goes before the files that can wait.

use std::collections::HashSet;
use std::slice;

use super::merge::ImportPlan;
use super::queue::{DiskQueue, FileTask, TaskGroup};
use crate::engine::SpaceModel;

/// A batch ends in a few syncs, which at this size cost little.
const BATCH_BYTES: u64 = 1 << 30;
const BATCH_FILES: usize = 16 << 10;
/// A disk that is nearly full makes batches smaller, but no smaller than this.
const MIN_BATCH_BYTES: u64 = 16 << 20;
/// From this size up, it no longer matters to the disks in which order files are read.
const LARGE_BYTES: u64 = 64 << 20;
/// The time that one more file takes, as the bytes that could be read in that time.
const COST_PER_FILE_BYTES: u64 = 16 << 10;

/// A queue while a batch is being assembled.
struct QueueState<'a> {
    queue: &'a mut DiskQueue,
    /// The free space on the queue's disk after this batch. It is `u64::MAX` if removing the queue's
    /// files gives the pool no space.
    space_bytes: u64,
    cost_bytes: u64,
}

/// What bounds one batch.
struct BatchLimits {
    /// The most that a file may need.
    capacity_bytes: u64,
    /// What can be written before a source disk is full.
    wide_bytes: u64,
    /// The most that all files may need together, unless there is only one.
    batch_bytes: u64,
    /// A disk with this much free space lasts for two batches, and so is not low on space.
    ample_bytes: u64,
}

pub(crate) struct Schedule<'a> {
    plan: &'a ImportPlan,
    queues: Vec<DiskQueue>,
    large_bytes: u64,
    /// An estimate of the pool's free space after the import.
    spare_bytes: u64,
    data_columns: u64,
}

impl<'a> Schedule<'a> {
    pub fn new(plan: &'a ImportPlan, disks: &SpaceModel) -> Self {
        let mut in_the_end = disks.clone();
        for (_, file) in plan.pending().filter(|_| plan.moves) {
            in_the_end.free(plan.disk_of(file), file.freed_bytes);
        }
        in_the_end.grow(plan.pending().map(|(id, _)| FileTask::first(plan, id).growth(plan)));
        // Narrow stripes and dead bytes may still take some of that.
        let spare_bytes = in_the_end.capacity_bytes() / 2;
        let large_bytes = spare_bytes.min(disks.capacity_bytes() / 32).clamp(1 << 20, LARGE_BYTES);
        let (queues, data_columns) = (Vec::new(), disks.data_columns());
        let mut schedule = Self { plan, queues, large_bytes, spare_bytes, data_columns };
        let followers: HashSet<_> = plan.conflicts.values().flat_map(|ids| &ids[1..]).collect();
        let task = |file: &usize| FileTask::first(plan, *file);
        for (id, _) in plan.pending().filter(|(id, _)| !followers.contains(id)) {
            let files = plan.conflicts.get(&id).map_or(slice::from_ref(&id), Vec::as_slice);
            schedule.add(files.iter().map(task).collect());
        }
        schedule
    }

    /// Queues tasks that must go in the same batch.
    pub fn add(&mut self, tasks: Vec<FileTask>) {
        let device = self.plan.disk_of(&self.plan.files[tasks[0].file]);
        let index =
            self.queues.iter().position(|queue| queue.device == device).unwrap_or_else(|| {
                self.queues.push(DiskQueue::new(device));
                self.queues.len() - 1
            });
        let needs = tasks.iter().map(|task| task.growth(self.plan));
        let needed_bytes = needs.map(|(data, rows)| data + rows * self.data_columns).sum();
        let group = TaskGroup { tasks, needed_bytes };
        self.queues[index].add(group, self.large_bytes, self.plan.moves);
    }

    pub fn is_empty(&self) -> bool {
        self.queues.iter().all(DiskQueue::is_empty)
    }

    /// How much of the pool's capacity the remaining files would take.
    pub(super) fn needed_bytes(&self) -> u64 {
        self.queues.iter().map(DiskQueue::needed_bytes).sum()
    }

    /// The next batch, of about `max_files` at most. It is empty if nothing that is left fits.
    pub fn next(&mut self, disks: &SpaceModel, max_files: usize) -> Vec<FileTask> {
        let Self { plan, spare_bytes, .. } = *self;
        let mut states = Vec::new();
        for queue in self.queues.iter_mut().filter(|queue| !queue.is_empty()) {
            let space_bytes = disks.space_on(queue.device).filter(|_| plan.moves);
            let space_bytes = space_bytes.unwrap_or(u64::MAX);
            states.push(QueueState { queue, space_bytes, cost_bytes: 0 });
        }
        let limits = BatchLimits::new(disks, &states);

        let (mut batch, mut needed_bytes, mut cost_bytes) = (Vec::new(), 0, 0);
        while batch.len() < max_files.min(BATCH_FILES)
            && cost_bytes < limits.batch_bytes.max(BATCH_BYTES)
        {
            let urgent = |state: &QueueState| {
                batch.is_empty().then(|| limits.urgent(state.queue, spare_bytes))?
            };
            let rank = |index: &usize| {
                let state = &states[*index];
                let space_bytes = state.space_bytes.min(limits.ample_bytes);
                (urgent(state).is_none(), space_bytes, state.cost_bytes)
            };
            let Some(index) = (0..states.len()).min_by_key(rank) else { break };
            let (urgent, state) = (urgent(&states[index]), &mut states[index]);
            let queue = &mut *state.queue;
            // A file that would leave a disk out of the stripes waits until others have freed space.
            let next =
                urgent.or(queue.peek(limits.wide_bytes)).or(queue.peek(limits.capacity_bytes));
            let next =
                next.filter(|bytes| batch.is_empty() || needed_bytes + bytes <= limits.batch_bytes);
            let Some(group) = next.and_then(|bytes| queue.take(bytes)) else {
                states.remove(index);
                continue;
            };
            needed_bytes += group.needed_bytes;
            for file in group.tasks.iter().map(|task| &plan.files[task.file]) {
                let freed_bytes =
                    if plan.disk_of(file) == queue.device { file.freed_bytes } else { 0 };
                state.space_bytes = state.space_bytes.saturating_add(freed_bytes);
                state.cost_bytes += file.data_bytes + COST_PER_FILE_BYTES;
                cost_bytes += file.data_bytes + COST_PER_FILE_BYTES;
            }
            batch.extend(group.tasks);
        }
        batch
    }
}

impl BatchLimits {
    /// The space that a queue's urgent file needs, if it can go in wide stripes or can wait no longer.
    fn urgent(&self, queue: &DiskQueue, spare_bytes: u64) -> Option<u64> {
        let (bytes, _) = queue.largest(self.capacity_bytes)?;
        let is_due = bytes <= self.wide_bytes || bytes > self.capacity_bytes / 2;
        (bytes > spare_bytes && is_due).then_some(bytes)
    }

    fn new(disks: &SpaceModel, states: &[QueueState]) -> Self {
        // Even the largest files should be read in parallel.
        let largest_bytes = states.iter().filter_map(|state| state.queue.peek(u64::MAX)).max();
        let wanted_bytes = largest_bytes.unwrap_or(0).saturating_mul(states.len() as u64);
        let capacity_bytes = disks.capacity_up_to(wanted_bytes.max(BATCH_BYTES).saturating_mul(2));
        let usual_bytes = capacity_bytes / 2;
        let least_space_bytes = states.iter().map(|state| state.space_bytes).min().unwrap_or(0);
        let wide_bytes = (least_space_bytes.saturating_mul(disks.data_columns()) / 4 * 3)
            .clamp(MIN_BATCH_BYTES.min(capacity_bytes / 8), capacity_bytes);
        Self {
            capacity_bytes,
            wide_bytes,
            batch_bytes: usual_bytes.min(wide_bytes),
            ample_bytes: 2 * usual_bytes / disks.data_columns(),
        }
    }
}
