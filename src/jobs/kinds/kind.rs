//! All that the runner knows of a kind of job. A kind states only where it differs from
//! [`Spec::new`].

use crate::jobs::migration::SpaceWatch;
use crate::jobs::repair::Inventory;
use crate::jobs::rows::Controls;
use crate::jobs::worker::Worker;
use crate::pool::Fault;
use crate::store::Store;

pub(crate) struct Spec {
    /// As messages show it. It is the name of its variant in JSON as well.
    pub name: &'static str,
    pub priority: Priority,
    /// Makes what estimates the work and does it, step by step.
    pub worker: fn() -> Box<dyn Worker>,
    /// If not, its row goes to a table that release 0.1 does not read.
    pub is_in_release_0_1: bool,

    /// Whether asking for a second such job gives the one that is running.
    pub is_single: bool,
    /// Runs once the job's row is durable, before the pool is changed for it.
    pub on_start: fn(&Store) -> Result<(), Fault>,
    /// Whether the backend that its request adds is to hold a further parity.
    pub adds_parity_backend: bool,

    /// Whether damage that reads have met is repaired before its next step.
    pub yields_to_repairs: bool,
    /// Whether deleted files are freed before its next step, which might move their bytes.
    pub yields_to_reclaim: bool,
    /// Whether the cleaner may work ahead of the writers while such a job exists.
    pub allows_cleaning: bool,

    /// Whether it runs the cleaner when it lacks room.
    pub cleans_for_space: bool,
    /// Whether it waits for an obstacle to go. If not, it ends there.
    pub waits_when_blocked: bool,
    /// Runs once its work is durable, before its row is erased.
    pub on_finish: fn(Finish) -> Result<(), Fault>,
}

/// The first goes first. Jobs of one priority run in the order they were asked for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    /// Restoring protection comes before everything that merely improves.
    Rebuild,
    /// What is freed need not be moved.
    Free,
    Reshape,
    CatchUp,
    Verify,
    ReclaimSpace,
}

/// What a job may change as it ends.
pub(crate) struct Finish<'a> {
    pub store: &'a Store,
    /// Saved together with the erasing of the job's row.
    pub controls: &'a mut Controls,
    pub inventory: &'a Inventory,
    pub space_watch: &'a mut SpaceWatch,
}

impl Spec {
    pub const fn new(
        name: &'static str,
        priority: Priority,
        worker: fn() -> Box<dyn Worker>,
    ) -> Self {
        Self {
            name,
            priority,
            worker,
            is_in_release_0_1: true,
            is_single: false,
            on_start: |_| Ok(()),
            adds_parity_backend: false,
            yields_to_repairs: true,
            yields_to_reclaim: true,
            allows_cleaning: true,
            cleans_for_space: true,
            waits_when_blocked: true,
            on_finish: |_| Ok(()),
        }
    }
}
