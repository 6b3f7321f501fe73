//! The background tasks that a pool runs without a job. The runner decides their order.
//!
//! No task moves data while a backend is missing, and only the snapshot timer deletes any. Only the
//! two timers and the history recorder keep state on disk.

mod alerts;
pub(super) mod cleaner;
mod defragmenter;
mod drained;
mod history_recorder;
mod read_repair;
mod scrub_timer;
mod snapshot_timer;
mod spares;

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::{Backoff, RetryTimer};
use crate::fs::Filesystem;
use crate::jobs::membership::is_complete;
use crate::jobs::repair::Inventory;
use crate::jobs::report::SharedStatus;
use crate::pool::{Fault, MemberId, Pool};
use crate::store::Store;
use alerts::Alerts;
use defragmenter::Defragmenter;
pub(super) use drained::remove_drained;
use history_recorder::HistoryRecorder;
use read_repair::ReadRepair;
use scrub_timer::ScrubTimer;
use snapshot_timer::SnapshotTimer;
use spares::Spares;

/// The settings of the background tasks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BackgroundOptions {
    /// How long a backend may be missing before a spare replaces it.
    pub spare_after: Duration,
    pub defragments: bool,
    /// Whether to start a scrub when one is due. A command that opens the pool only briefly must
    /// not.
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
    pub recorder: HistoryRecorder,
    pub snapshot_timer: SnapshotTimer,
    pub scrub_timer: ScrubTimer,
    pub scrubs: bool,
    pub spares: Spares,
    pub read_repair: ReadRepair,
    /// Delays the tasks that write after one of them has failed.
    pub retry: RetryTimer,
    /// The members that have not been swept since the pool was opened or since they returned.
    unswept: BTreeSet<MemberId>,
}

impl BackgroundTasks {
    pub fn new(fs: &Filesystem, shared: &Mutex<SharedStatus>, options: BackgroundOptions) -> Self {
        Self {
            alerts: Alerts::default(),
            defragmenter: options.defragments.then(Defragmenter::default),
            inventory: Inventory::default(),
            recorder: HistoryRecorder::open(fs.store(), shared),
            snapshot_timer: SnapshotTimer::default(),
            scrub_timer: ScrubTimer::open(fs),
            scrubs: options.scrubs,
            spares: Spares::new(options.spare_after),
            read_repair: ReadRepair::default(),
            retry: RetryTimer::default(),
            unswept: fs.store().pool().members().iter().map(|member| member.id()).collect(),
        }
    }

    pub fn back_off(&mut self, pool: &Pool) {
        self.retry.back_off(pool.host().uptime(), Backoff::fixed(pool.limits().job_retry_period));
    }

    /// Schedules the work that is due because `members` have returned.
    pub fn note_returned(&mut self, members: &BTreeSet<MemberId>) {
        self.spares.note_returned(members);
        self.unswept.extend(members);
        self.read_repair.retry_all();
        self.retry = RetryTimer::default();
    }

    /// Removes one member's column files that no segment refers to. Says whether a member was due.
    pub fn sweep(&mut self, store: &Store) -> Result<bool, Fault> {
        let pool = store.pool();
        let is_online = |id: &MemberId| pool.member(*id).is_some_and(|member| member.is_online());
        let member = self.unswept.iter().copied().find(is_online);
        let Some(member) =
            member.filter(|_| self.inventory.confirms_catalog() && is_complete(pool))
        else {
            return Ok(false);
        };
        self.unswept.remove(&member);
        store.sweep(member, true).map(|_| true)
    }
}
