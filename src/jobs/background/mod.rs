//! The background tasks that a pool runs without a job. The runner decides their order.
//!
//! No task moves data while a backend is missing, and only the snapshot timer deletes any. Only the
//! two timers and the history recorder keep state on disk.

mod alerts;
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

use crate::backend::RetryTimer;
use crate::fs::Filesystem;
use crate::jobs::membership::is_complete;
use crate::jobs::repair::Inventory;
use crate::jobs::report::SharedStatus;
use crate::pool::{Fault, MemberId};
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
    pub options: BackgroundOptions,
    pub alerts: Alerts,
    pub defragmenter: Defragmenter,
    pub inventory: Inventory,
    pub recorder: HistoryRecorder,
    pub snapshot_timer: SnapshotTimer,
    pub scrub_timer: ScrubTimer,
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
            options,
            recorder: HistoryRecorder::open(fs.store(), shared),
            scrub_timer: ScrubTimer::open(fs),
            unswept: fs.store().pool().members().iter().map(|member| member.id()).collect(),
            alerts: Alerts::default(),
            defragmenter: Defragmenter::default(),
            inventory: Inventory::default(),
            snapshot_timer: SnapshotTimer::default(),
            spares: Spares::default(),
            read_repair: ReadRepair::default(),
            retry: RetryTimer::default(),
        }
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

    /// Cleans if writers would soon have to, or if most of the stored data is dead.
    ///
    /// Cleaning late is cheapest, because more of each segment has died by then. So the cleaner stays
    /// only a little ahead of the writers.
    pub fn clean_ahead(&mut self, fs: &Filesystem) -> Result<Option<u64>, Fault> {
        let (usage, limits) = (fs.store().usage(), fs.store().pool().limits());
        let is_low_on_space = usage.ready_bytes < usage.available_bytes / 16;
        let is_mostly_dead = usage.dead_bytes > usage.stored_bytes.max(limits.tolerated_dead_bytes);
        if is_low_on_space || is_mostly_dead { self.clean(fs) } else { Ok(None) }
    }

    /// Does a round of cleaning if any segment is worth cleaning, and returns the bytes moved.
    pub fn clean(&mut self, fs: &Filesystem) -> Result<Option<u64>, Fault> {
        let pool = fs.store().pool();
        if !is_complete(pool) {
            return Ok(None);
        }
        let round = fs.clean_ahead(|start| !self.read_repair.is_unrepairable(start))?;
        for start in round.unreadable {
            self.read_repair.note_unreadable(start, pool.host().uptime());
        }
        Ok((round.cleaned.len() > usize::from(round.ran_out_of_space)).then_some(round.moved_bytes))
    }
}
