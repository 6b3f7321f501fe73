//! The simulated machine as a test controls it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::disk::Disk;
use super::process::Process;
use super::state::State;
use super::{Damage, Omission, Trouble, Unplug};
#[cfg(test)]
use crate::backend::BLOCK_BYTES;
use crate::backend::{Host, Limits};

/// A copy of a disk's files, as `cp -a` makes it.
pub(crate) struct Image(Disk);

/// Disks, a clock, and one process at a time.
pub(crate) struct Machine {
    state: Arc<Mutex<State>>,
}

impl Machine {
    pub(crate) fn new(seed: u64) -> Self {
        let state = State {
            rng: Rng::with_seed(seed),
            entropy: Arc::new(Mutex::new(Rng::with_seed(!seed))),
            #[cfg(test)]
            nonces: Arc::default(),
            uptime: Duration::ZERO,
            drives: Vec::new(),
            plugged: BTreeMap::new(),
            unplugged: BTreeMap::new(),
            process: 0,
            stop_at: None,
            changes: 0,
            reads: 0,
            waits: 0,
            fingerprint: 0,
            omission: None,
            has_remote_disks: false,
        };
        Self { state: Arc::new(Mutex::new(state)) }
    }

    /// Plugs in an empty disk and returns its path.
    pub(crate) fn add_disk(&self) -> PathBuf {
        let mut state = self.state.lock();
        let path = PathBuf::from(format!("/disks/{}", state.drives.len()));
        state.add_drive(&path);
        path
    }

    /// Has the disk at `path` show as a partition of the physical disk with this number.
    pub(crate) fn make_partition(&self, path: &Path, physical_disk: usize) {
        self.state.lock().drive(path).partition_of = Some(physical_disk);
    }

    /// A machine whose disks are as these are now, with no process and chance of its own.
    pub(crate) fn fork(&self) -> Self {
        let seed = self.state.lock().rng.u64(..);
        self.copy(seed)
    }

    /// The same, with its chance from `seed`.
    pub(crate) fn copy(&self, seed: u64) -> Self {
        let mut state = State { rng: Rng::with_seed(seed), ..self.state.lock().clone() };
        state.stop_process();
        Self { state: Arc::new(Mutex::new(state)) }
    }

    /// A machine with no disks, which shares only this one's cryptographic source and record of nonces.
    #[cfg(test)]
    pub(crate) fn another(&self, seed: u64) -> Self {
        let (other, State { entropy, nonces, .. }) = (Self::new(seed), &*self.state.lock());
        other.state.lock().entropy.clone_from(entropy);
        other.state.lock().nonces.clone_from(nonces);
        other
    }

    /// How often this machine and its copies have encrypted something.
    #[cfg(test)]
    pub(crate) fn encryptions(&self) -> u64 {
        self.state.lock().nonces.len() as u64
    }

    /// What the current process sees. Once that has stopped, all I/O through this fails.
    pub(crate) fn host(&self) -> Arc<dyn Host> {
        self.host_with(Limits::default(), None)
    }

    /// The same with other limits. Given a `longest_delay`, the process has threads, and each call to
    /// a disk may take up to that long in real time. Such a run does not replay exactly.
    pub(crate) fn host_with(
        &self,
        limits: Limits,
        longest_delay: Option<Duration>,
    ) -> Arc<dyn Host> {
        let (state, number) = (Arc::clone(&self.state), self.process());
        Arc::new(Process { state, number, limits: Arc::new(limits), longest_delay })
    }

    /// A number that rises whenever a process stops.
    pub(crate) fn process(&self) -> u64 {
        self.state.lock().process
    }

    /// Stops the process now. What it wrote is still seen, and no more durable than it was.
    pub(crate) fn kill(&self) {
        self.state.lock().stop_process();
    }

    /// Lets the process make this many more changes to the disks, and stops it during the next.
    pub(crate) fn kill_after(&self, changes: Option<u64>) {
        let mut state = self.state.lock();
        state.stop_at = changes.map(|changes| state.changes + changes + 1);
    }

    /// Stops the process, and loses, reorders or tears whatever was not synced.
    pub(crate) fn cut_power(&self) {
        log::trace!("the power is cut");
        let state = &mut *self.state.lock();
        state.stop_process();
        for drive in &mut state.drives {
            drive.disk.cut_power(&mut state.rng);
            // A file whose removal is undone has its blocks back, whoever took them since.
            let rest_bytes = drive.capacity_bytes.saturating_sub(drive.disk.used_bytes());
            drive.foreign_bytes = drive.foreign_bytes.min(rest_bytes);
        }
    }

    pub(crate) fn pass_time(&self, time: Duration) {
        self.state.lock().uptime += time;
    }

    /// Takes a disk away, unless it is away already.
    pub(crate) fn unplug(&self, path: &Path, how: Unplug) {
        let state = &mut *self.state.lock();
        if state.unplugged.contains_key(path) {
            return;
        }
        state.drive(path);
        let index = state.plugged.remove(path).expect("there is such a disk");
        state.unplugged.insert(path.to_owned(), index);
        match how {
            Unplug::Move => {}
            Unplug::Unmount => state.add_drive(path),
            Unplug::Cable => {
                let drive = &mut state.drives[index];
                drive.connection += 1;
                drive.lock = (0, false);
                drive.disk.cut_power(&mut state.rng);
            }
        }
    }

    /// Brings a disk back if it is away. Panics if anything was written in its place meanwhile.
    pub(crate) fn replug(&self, path: &Path) {
        let mut state = self.state.lock();
        if let Some(index) = state.unplugged.remove(path)
            && let Some(mount_point) = state.plugged.insert(path.to_owned(), index)
        {
            let written = state.drives[mount_point].disk.list("").expect("the top is a directory");
            assert!(written.is_empty(), "{written:?} made in the bare mount point {path:?}");
        }
    }

    /// Empties a disk, as `rm -rf` does.
    pub(crate) fn wipe(&self, path: &Path) {
        let mut state = self.state.lock();
        let drive = state.drive(path);
        drive.disk.wipe();
        drive.lock = (0, false);
    }

    /// Copies what can be read from a disk now.
    pub(crate) fn image(&self, path: &Path) -> Image {
        Image(self.state.lock().drive(path).disk.durable_copy())
    }

    /// Empties a disk and copies `image` to it. If there is no such disk, one is plugged in.
    pub(crate) fn restore(&self, path: &Path, image: &Image) {
        let mut state = self.state.lock();
        if !state.plugged.contains_key(path) && !state.unplugged.contains_key(path) {
            state.add_drive(path);
        }
        let drive = state.drive(path);
        drive.disk.replace_with(&image.0);
        drive.lock = (0, false);
    }

    /// Deletes a file for good, as another program would.
    pub(crate) fn remove_file(&self, path: &Path, name: &str) {
        let mut state = self.state.lock();
        let drive = state.drive(path);
        drive.disk.remove_at_rest(name);
        drive.is_disturbed = true;
    }

    /// Makes `trouble` strike each call that it can with the given probability.
    pub(crate) fn afflict(&self, path: &Path, trouble: Trouble, probability: f32) {
        self.state.lock().drive(path).trouble = Some((trouble, probability));
    }

    pub(crate) fn is_detached(&self, path: &Path) -> bool {
        matches!(self.state.lock().drive(path).trouble, Some((Trouble::Detached, _)))
    }

    pub(crate) fn is_locked(&self, path: &Path) -> bool {
        self.state.lock().drive(path).lock.0 > 0
    }

    /// Ends a disk's trouble, and lets reads see what its failed syncs left behind.
    pub(crate) fn cure(&self, path: &Path) {
        let mut state = self.state.lock();
        let drive = state.drive(path);
        (drive.trouble, drive.foreign_bytes) = (None, 0);
        drive.disk.evict();
    }

    /// Harms some file whose name starts with `prefix`, and returns whether it did.
    pub(crate) fn damage(&self, path: &Path, damage: Damage, prefix: &str) -> bool {
        let mut state = self.state.lock();
        let mut rng = state.rng.fork();
        state.drive(path).disk.damage(damage, prefix, &mut rng).is_some()
    }

    pub(crate) fn used_bytes(&self, path: &Path) -> u64 {
        self.state.lock().drive(path).disk.used_bytes()
    }

    pub(crate) fn set_capacity(&self, path: &Path, capacity_bytes: u64) {
        self.state.lock().drive(path).capacity_bytes = capacity_bytes;
    }

    /// Lets another program's files take all of a disk but `spared_bytes`, until it is cured.
    pub(crate) fn fill(&self, path: &Path, spared_bytes: u64) {
        let mut state = self.state.lock();
        let drive = state.drive(path);
        drive.foreign_bytes += drive.free_bytes().saturating_sub(spared_bytes);
    }

    pub(crate) fn omit(&self, omission: Omission) {
        self.state.lock().omission = Some(omission);
    }

    /// Has the disks count as file servers. [`Unplug::Cable`] is then the restart of one.
    pub(crate) fn make_disks_remote(&self) {
        self.state.lock().has_remote_disks = true;
    }

    /// The files on a disk whose names start with `prefix`.
    pub(crate) fn files(&self, path: &Path, prefix: &str) -> Vec<String> {
        self.state.lock().drive(path).disk.file_names(prefix)
    }

    /// The bytes of a file, as a process would see them.
    #[cfg(test)]
    pub(crate) fn contents(&self, path: &Path, name: &str) -> Vec<u8> {
        let mut state = self.state.lock();
        let file = state.drive(path).disk.file(name).expect("there is such a file");
        let mut bytes = vec![0; file.len() * BLOCK_BYTES];
        file.read(0, &mut bytes);
        bytes
    }

    /// How many calls have changed or synced a disk.
    pub(crate) fn changes(&self) -> u64 {
        self.state.lock().changes
    }

    /// How many reads the disks have been asked for.
    pub(crate) fn reads(&self) -> u64 {
        self.state.lock().reads
    }

    /// A hash of all those calls, in order, and of every byte written.
    pub(crate) fn fingerprint(&self) -> u64 {
        self.state.lock().fingerprint
    }
}
