//! What a pool does for itself, with no job to ask for it. The runner says in which order.
//!
//! No chore moves data while a backend is away, and only the schedule of snapshots removes any.
//! None keeps its own state on disk.

mod alerts;
pub(super) mod cleaner;
mod defragmenter;
mod drained;
mod schedule;
mod spares;
mod suspects;
mod sweep;

use std::collections::BTreeSet;
use std::time::Duration;

use crate::jobs::repair::Inventory;
use crate::pool::{MemberId, Pool};
use alerts::Alerts;
use defragmenter::Defragmenter;
pub(super) use drained::remove_drained;
use schedule::Scheduled;
use spares::Spares;
use suspects::Suspects;
use sweep::Sweeper;

/// What the owner may say of the chores.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChoreOptions {
    /// How long a member may be away before a spare takes over.
    pub spare_after: Duration,
    pub defragments: bool,
}

impl Default for ChoreOptions {
    fn default() -> Self {
        Self { spare_after: Duration::from_secs(600), defragments: true }
    }
}

pub(super) struct Chores {
    pub alerts: Alerts,
    pub defragmenter: Option<Defragmenter>,
    pub inventory: Inventory,
    pub scheduled: Scheduled,
    pub spares: Spares,
    pub suspects: Suspects,
    pub sweeper: Sweeper,
    resting_until: Duration,
    retry_period: Duration,
}

impl Chores {
    pub fn new(pool: &Pool, options: ChoreOptions) -> Self {
        Self {
            alerts: Alerts::default(),
            defragmenter: options.defragments.then(Defragmenter::default),
            inventory: Inventory::default(),
            scheduled: Scheduled::default(),
            spares: Spares::new(options.spare_after),
            suspects: Suspects::default(),
            sweeper: Sweeper::new(pool),
            resting_until: Duration::ZERO,
            retry_period: pool.limits().job_retry_period,
        }
    }

    pub fn may_run(&self, now: Duration) -> bool {
        now >= self.resting_until
    }

    pub fn put_off(&mut self, now: Duration) {
        self.resting_until = now + self.retry_period;
    }

    /// Notes the chores that the return of `members` brings.
    pub fn note_returned(&mut self, members: &BTreeSet<MemberId>) {
        self.spares.note_returned(members);
        self.sweeper.note_returned(members);
        self.suspects.retry_all();
        self.resting_until = Duration::ZERO;
    }
}
