//! The queue of files on one source disk.
//!
//! Files that only free space go first. Then come the large files, the largest first, and then the
//! others in the order in which they were added.

use std::collections::{BTreeMap, VecDeque};

use super::files::{Similarity, catalog_bytes};
use super::merge::ImportPlan;

#[derive(Clone, Copy)]
pub(crate) struct FileTask {
    pub file: usize,
    /// If false, the file is only read, to see whether the pool has it already.
    pub copies: bool,
}

/// A single file, or a whole conflict group.
pub(super) struct TaskGroup {
    pub tasks: Vec<FileTask>,
    /// How much of the pool's capacity the files are expected to take.
    pub needed_bytes: u64,
}

#[derive(Default)]
pub(super) struct DiskQueue {
    pub device: u64,
    /// The pool seems to have these files already, and removing them frees space.
    duplicates: VecDeque<TaskGroup>,
    /// By their size and their first file.
    large: BTreeMap<(u64, usize), TaskGroup>,
    small: VecDeque<TaskGroup>,
}

impl FileTask {
    /// The first attempt at a file. A file that may be a duplicate is only read.
    pub(super) fn first(plan: &ImportPlan, file: usize) -> Self {
        Self { file, copies: plan.similarities[file] < Similarity::SameSize }
    }

    /// The bytes that the task is expected to add to the file data, and to each catalog replica.
    pub(super) fn growth(&self, plan: &ImportPlan) -> (u64, u64) {
        let file = &plan.files[self.file];
        if !self.copies && plan.similarities[self.file] == Similarity::SameSizeAndTime {
            return (0, 0);
        }
        (file.data_bytes, file.names.iter().map(|name| catalog_bytes(name.name.len())).sum())
    }
}

impl DiskQueue {
    pub fn new(device: u64) -> Self {
        Self { device, ..Self::default() }
    }

    pub fn add(&mut self, group: TaskGroup, large_bytes: u64, moves: bool) {
        if moves && group.needed_bytes == 0 {
            self.duplicates.push_back(group);
        } else if group.needed_bytes >= large_bytes {
            self.large.insert((group.needed_bytes, group.tasks[0].file), group);
        } else {
            self.small.push_back(group);
        }
    }

    pub fn needed_bytes(&self) -> u64 {
        self.large.values().chain(&self.small).map(|group| group.needed_bytes).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.duplicates.is_empty() && self.large.is_empty() && self.small.is_empty()
    }

    pub fn largest(&self, limit_bytes: u64) -> Option<(u64, usize)> {
        self.large.range(..=(limit_bytes, usize::MAX)).next_back().map(|(key, _)| *key)
    }

    /// The space that the next group needs, among the groups that need at most `limit_bytes`.
    pub fn peek(&self, limit_bytes: u64) -> Option<u64> {
        let large = self.largest(limit_bytes).map(|key| &self.large[&key]);
        let small = self.small.front().filter(|group| group.needed_bytes <= limit_bytes);
        self.duplicates.front().or(large).or(small).map(|group| group.needed_bytes)
    }

    /// Removes the group for which [`Self::peek`] has returned `bytes`.
    pub fn take(&mut self, bytes: u64) -> Option<TaskGroup> {
        match self.largest(bytes) {
            Some(key) => self.large.remove(&key),
            None => self.duplicates.pop_front().or_else(|| self.small.pop_front()),
        }
    }
}
