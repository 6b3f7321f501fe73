//! What a test and the process under test share: the drives, the clock and chance.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::disk::Disk;
use super::faults::{Omission, Trouble};

const DEFAULT_CAPACITY_BYTES: u64 = 64 << 30;

thread_local! {
    pub(super) static WAITS: Cell<u64> = const { Cell::new(0) };
}

/// Notes that this thread has waited for a task, and so may know how far the disks have got.
pub(in crate::backend) fn note_wait() {
    WAITS.set(WAITS.get() + 1);
}

#[derive(Clone)]
pub(super) struct Drive {
    pub disk: Disk,
    /// What the disk held before each change that the process has not yet waited for.
    pub unawaited: Vec<Disk>,
    /// The physical disk that it is a partition of, unless it has one to itself.
    pub partition_of: Option<usize>,
    pub capacity_bytes: u64,
    /// What other programs' files take.
    pub foreign_bytes: u64,
    /// Rises when the cable is pulled.
    pub connection: u64,
    /// With the probability that it strikes a call that it can.
    pub trouble: Option<(Trouble, f32)>,
    /// How many hold the lock, and whether that is exclusively.
    pub lock: (usize, bool),
    /// Whether files were removed behind the back of the process.
    pub is_disturbed: bool,
}

impl Drive {
    pub(super) fn free_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.foreign_bytes + self.disk.used_bytes())
    }
}

#[derive(Clone)]
pub(super) struct State {
    pub rng: Rng,
    /// The cryptographic source, which all copies of a machine share, so that none repeats it.
    pub entropy: Arc<Mutex<Rng>>,
    #[cfg(test)]
    pub nonces: Arc<super::nonces::NonceLedger>,
    pub uptime: Duration,
    pub drives: Vec<Drive>,
    /// The drive that each path leads to.
    pub plugged: BTreeMap<PathBuf, usize>,
    pub unplugged: BTreeMap<PathBuf, usize>,
    /// The number of the one process that may do I/O.
    pub process: u64,
    /// The process stops in the course of the change that brings `changes` to this.
    pub stop_at: Option<u64>,
    pub changes: u64,
    pub reads: u64,
    /// The count of [`WAITS`] at the last change.
    pub waits: u64,
    pub fingerprint: u64,
    pub omission: Option<Omission>,
    pub has_remote_disks: bool,
}

impl State {
    pub(super) fn add_drive(&mut self, path: &Path) {
        self.plugged.insert(path.to_owned(), self.drives.len());
        self.drives.push(Drive {
            disk: Disk::default(),
            unawaited: Vec::new(),
            partition_of: None,
            capacity_bytes: DEFAULT_CAPACITY_BYTES,
            foreign_bytes: 0,
            connection: 0,
            trouble: None,
            lock: (0, false),
            is_disturbed: false,
        });
    }

    /// The drive that belongs at `path`, whether or not it is there now.
    pub(super) fn drive(&mut self, path: &Path) -> &mut Drive {
        let index = *self.unplugged.get(path).unwrap_or_else(|| &self.plugged[path]);
        self.drives[index].unawaited.clear();
        &mut self.drives[index]
    }

    pub(super) fn stop_process(&mut self) {
        self.process += 1;
        self.stop_at = None;
        for drive in &mut self.drives {
            drive.lock = (0, false);
            drive.unawaited.clear();
        }
    }
}
