//! I/O to one directory, behind a narrow trait.
//!
//! Everything that twillfs takes from the machine comes through [`Host`] and [`Backend`], so a
//! test can stand in for the disks, the clock and randomness, and replay a run exactly.
//!
//! A backend promises little. Written bytes and a file's length are durable once
//! [`Backend::sync`] has succeeded; that a file or directory exists, or no longer does, is durable
//! once [`Backend::sync_directory`] has succeeded on its parent. Nothing else is ordered.

mod buffer;
mod clock;
mod device;
mod directory;
mod external_changes;
mod file_name;
mod limits;
mod local;
mod meter;
mod mountinfo;
mod panics;
mod physical;
pub(crate) mod polling;
mod raw_path;
mod retry;
mod runs;
mod scheduling;
#[cfg(any(test, fuzzing))]
pub(crate) mod simulated;
mod workers;
mod world_readable;

use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub(crate) use buffer::{BLOCK_BYTES, Buffer};
pub(crate) use device::shared_space_id;
pub(crate) use file_name::FileName;
use file_name::split_name;
pub(crate) use limits::Limits;
pub(crate) use local::LocalHost;
pub(crate) use meter::{LATENCY_BOUNDS_MICROSECONDS, Meter, MeterReading, RequestCounts};
pub(crate) use mountinfo::{MountLine, unescape};
pub(crate) use panics::{Contained, PanicGuard, PanicLatch, contain_panic, is_panic_contained};
pub(crate) use physical::PhysicalDisk;
pub(crate) use raw_path::{RawPath, shown};
pub(crate) use retry::{Backoff, RetryTimer};
pub(crate) use runs::{BlockRuns, ReadBlocks};
pub(crate) use scheduling::{LentThread, leave_lent_core, spawn_thread};
pub(crate) use workers::{Pending, Workers};
pub(crate) use world_readable::{can_anyone_read, would_be_readable_by_all};

/// The name of the file that [`Backend::lock`] keeps in a backend's directory.
pub(crate) const LOCK_FILE: &str = "lock";

/// The prefix of the files by which hosts show each other that a pool is in use.
pub(crate) const HEARTBEAT_PREFIX: &str = "heartbeat-";

/// The two slots of a backend's label. A process that has taken the lock changes a slot before any
/// other file except a heartbeat.
pub(crate) const LABEL_FILES: [&str; 2] = ["label.0", "label.1"];

/// The directory of the columns. No file below it ever has the name of an earlier one.
pub(crate) const SEGMENTS_DIRECTORY: &str = "segments";

/// The machine that a pool runs on.
pub(crate) trait Host: Send + Sync {
    /// The absolute form of `path`, free of symlinks as far as it exists.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf>;

    /// Opens the directory at `path`, writing nothing.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Backend>>;

    /// Durably makes the directory at `path` and any missing parents.
    fn make_directory(&self, path: &Path) -> io::Result<()>;

    /// The host name, for messages. It need not be unique.
    fn name(&self) -> String;

    /// The time of day.
    fn now(&self) -> SystemTime;

    /// A clock that never steps back.
    fn uptime(&self) -> Duration;

    /// An unpredictable number, for ids. It is not good enough for keys.
    fn random(&self) -> u64;

    /// Fills `bytes` from a cryptographic source, which a copy of the machine does not repeat.
    fn fill_with_entropy(&self, bytes: &mut [u8]);

    /// Where a simulated machine records each encryption.
    #[cfg(test)]
    fn nonce_ledger(&self) -> Option<Arc<simulated::NonceLedger>> {
        None
    }

    /// Whether work may go to other threads. If not, it is done at once on the calling thread.
    fn is_threaded(&self) -> bool;

    /// The size and time thresholds for pools on this machine.
    fn limits(&self) -> &Limits;
}

/// One directory of named files. Any call may block for ever, so callers go through [`Workers`].
///
/// Offsets and lengths are multiples of [`BLOCK_BYTES`], and a direct file is given [`Buffer`]s.
pub(crate) trait Backend: Send + Sync {
    /// Counts its reads, writes and syncs in `meter` from now on. A simulated disk has its own counts.
    fn count_in(&self, _meter: &Arc<Meter>) {}

    /// Makes an empty file, in place of any that has the name.
    fn create(&self, file: &FileName) -> io::Result<()>;

    /// Fills `out` and returns how much was read, which is less only at the end of the file.
    fn read(&self, file: &FileName, offset: u64, out: &mut [u8]) -> io::Result<usize>;

    /// Reads several runs of blocks, all at once if it can.
    fn read_runs(&self, wanted: &BlockRuns) -> io::Result<ReadBlocks> {
        wanted.read_with(|offset, out| self.read(&wanted.file, offset, out))
    }

    /// Writes all of `parts`, one after another, to a file that exists.
    fn write(&self, file: &FileName, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()>;

    /// Makes a file's bytes durable. After a failure, those written since the last success are
    /// undefined, whatever a later call says.
    fn sync(&self, file: &FileName) -> io::Result<()>;

    /// Removes a file or an empty directory. It is no error if there is none.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Whether anything has this name. It should not spin up a disk.
    fn exists(&self, name: &str) -> io::Result<bool>;

    /// A file's length, or `None` if no file has this name.
    fn len(&self, file: &FileName) -> io::Result<Option<u64>>;

    /// How much of the disk a file takes, which is nothing if no file has this name.
    fn allocated_bytes(&self, file: &FileName) -> io::Result<u64>;

    /// Shortens a file that exists to `len_bytes`. A crash may undo that.
    fn truncate(&self, file: &FileName, len_bytes: u64) -> io::Result<()>;

    /// Makes a directory whose parent exists. It is no error if it is there already.
    fn make_directory(&self, name: &str) -> io::Result<()>;

    /// Makes a directory's entries durable. The empty name is the backend's own directory.
    fn sync_directory(&self, name: &str) -> io::Result<()>;

    /// The names in a directory, sorted.
    fn list(&self, name: &str) -> io::Result<Vec<String>>;

    /// The size of the filesystem that holds the directory.
    fn space(&self) -> io::Result<Space>;

    /// Locks the directory until this value is dropped, or fails with
    /// [`io::ErrorKind::WouldBlock`]. A shared lock writes nothing, and a read-only filesystem is
    /// locked as far as it can be.
    ///
    /// If the lock is lost and another host may have had it, then changes and syncs fail, and from
    /// then on [`Self::is_in_place`] does too.
    fn lock(&self, exclusive: bool) -> io::Result<()>;

    /// Turns an exclusive lock into a shared one.
    fn share_lock(&self) -> io::Result<()>;

    /// Whether the path that this was opened by still leads here. It should not spin up a disk.
    fn is_in_place(&self) -> io::Result<bool>;

    /// Fails if the kernel has lost the disk or shut its filesystem down. It should not spin up a disk.
    fn check_device(&self) -> io::Result<()>;

    /// The disks that it lies on, of which there is at least one.
    fn disks(&self) -> io::Result<Vec<PhysicalDisk>>;

    /// A number that changes if the directory is emptied, or another takes its place.
    fn identity(&self) -> io::Result<u64>;

    /// Whether its filesystem rejects every write. It should not spin up a disk.
    fn is_read_only(&self) -> io::Result<bool>;

    /// Whether it may be on another machine, which can forget a lock and give it to another host.
    fn is_remote(&self) -> io::Result<bool>;

    /// Whether another program seems to have added, removed or replaced files since the last call.
    /// It should not spin up a disk.
    fn was_modified_externally(&self) -> io::Result<bool>;
}

/// Whether an error means only that there is no free space.
pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether an error comes from the disk or from a damaged filesystem, and not from the request.
pub(crate) fn is_device_error(error: &io::Error) -> bool {
    use libc::{EBADMSG, EIO, ENODATA, ENODEV, ENOLINK, ENOMEDIUM, ENXIO, EREMOTEIO, EUCLEAN};
    let errors = [EIO, ENXIO, ENODEV, ENOMEDIUM, ENODATA, ENOLINK, EREMOTEIO, EUCLEAN, EBADMSG];
    error.raw_os_error().is_some_and(|number| errors.contains(&number))
}

/// The size of the filesystem under a backend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    /// Equal for backends that draw on the same free space.
    pub(crate) device: u64,
    pub(crate) total_bytes: u64,
    pub(crate) free_bytes: u64,
    /// Whether overwriting a file is known to take free space.
    pub(crate) is_copy_on_write: bool,
}
