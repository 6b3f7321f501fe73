//! What a pool does for itself, with no job to ask for it. The runner says in which order.
//!
//! No chore moves data while a backend is away, and only the schedule of snapshots removes any.
//! Only the schedules and the recorder keep state on disk.

mod alerts;
pub(super) mod cleaner;
mod defragmenter;
mod drained;
mod history_recorder;
mod read_repair;
mod scrub_timer;
mod snapshot_timer;
mod spares;
mod sweep;

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;

use crate::fs::Filesystem;
use crate::jobs::repair::Inventory;
use crate::jobs::report::SharedStatus;
use crate::pool::MemberId;
use alerts::Alerts;
use defragmenter::Defragmenter;
pub(super) use drained::remove_drained;
use history_recorder::Recorder;
use read_repair::Suspects;
use scrub_timer::ScrubTimer;
use snapshot_timer::Scheduled;
use spares::Spares;
use sweep::Sweeper;

/// What the owner may say of the chores.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BackgroundOptions {
    /// How long a member may be away before a spare takes over.
    pub spare_after: Duration,
    pub defragments: bool,
    /// Whether to start a scrub when one is due. A command that only opens the pool for a moment must not.
    pub scrubs: bool,
}

impl Default for BackgroundOptions {
    fn default() -> Self {
        Self { spare_after: Duration::from_secs(600), defragments: true, scrubs: false }
    }
}

pub(super) struct BackgroundTasks {
    pub alerts: Alerts,
    pub defragmenter: Option<Defragmenter>,
    pub inventory: Inventory,
    pub recorder: Recorder,
    pub scheduled: Scheduled,
    pub scrub_timer: ScrubTimer,
    pub scrubs: bool,
    pub spares: Spares,
    pub suspects: Suspects,
    pub sweeper: Sweeper,
    resting_until: Duration,
    retry_period: Duration,
}

impl BackgroundTasks {
    pub fn new(fs: &Filesystem, shared: &Mutex<SharedStatus>, options: BackgroundOptions) -> Self {
        let pool = fs.store().pool();
        Self {
            alerts: Alerts::default(),
            defragmenter: options.defragments.then(Defragmenter::default),
            inventory: Inventory::default(),
            recorder: Recorder::open(fs.store(), shared),
            scheduled: Scheduled::default(),
            scrub_timer: ScrubTimer::open(fs),
            scrubs: options.scrubs,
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
