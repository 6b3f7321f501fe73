//! A backend on a mounted filesystem.

mod descriptors;
mod fence;
mod fenced_removal;
mod lock;
mod ring;
mod root;
#[cfg(test)]
mod tests;
mod transfer;

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat, StatVfsMountFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::external_changes::{FileVersion, TamperWatch};
use super::meter::{Meter, Operation};
use super::physical::Volume;
use super::{
    BLOCK_BYTES, Backend, BlockRuns, FileName, HEARTBEAT_PREFIX, LOCK_FILE, PhysicalDisk,
    ReadBlocks, SEGMENTS_DIRECTORY, Space, device, is_device_error, is_out_of_space, split_name,
};
use descriptors::{Descriptors, is_linked};
use fence::{Fence, Head};
use lock::Lock;
use root::{Root, found};
use transfer::{read_all, read_together, write_all};

/// The unit in which `stat` counts blocks, on every filesystem.
const SECTOR_BYTES: u64 = 512;

pub(super) struct Directory {
    path: PathBuf,
    root: Root,
    /// Whether its filesystem is directly on a block device. On others io_uring would only add a thread.
    is_on_block_device: bool,
    lock: OnceLock<Lock>,
    /// Only where the lock can be lost.
    fence: OnceLock<Fence>,
    descriptors: Descriptors,
    device: OnceLock<Option<u64>>,
    /// Set once sysfs has shown it attached, so that a sysfs that is hidden or wrong fails no disk.
    volume: OnceLock<Volume>,
    tamper_watch: TamperWatch,
    meter: OnceLock<Arc<Meter>>,
}

impl Directory {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let root = Root::open(path)?;
        Ok(Self {
            path: path.to_owned(),
            is_on_block_device: fs::major(fs::fstat(root.descriptor())?.st_dev) != 0,
            root,
            lock: OnceLock::new(),
            fence: OnceLock::new(),
            descriptors: Descriptors::new(),
            device: OnceLock::new(),
            volume: OnceLock::new(),
            tamper_watch: TamperWatch::default(),
            meter: OnceLock::new(),
        })
    }

    /// Makes a `request` that returns how many bytes it has transferred, and counts it.
    fn timed(
        &self,
        operation: Operation,
        request: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        match self.meter.get() {
            Some(meter) => meter.time(operation, request, |bytes| *bytes.as_ref().unwrap_or(&0)),
            None => request(),
        }
    }

    fn with_descriptor<T>(
        &self,
        file: &FileName,
        mut read: impl FnMut(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        // A network filesystem that has reconnected fails every call on an older descriptor.
        match self.descriptors.known_for_reading(file).map(|known| read(&known)) {
            Some(Ok(answer)) => Ok(answer),
            _ => read(&*self.descriptors.open_for_reading(&self.root, file)?),
        }
    }

    fn version(&self, name: &str) -> io::Result<FileVersion> {
        match self.root.stat(name) {
            Err(error) if error.kind() == ErrorKind::NotADirectory => Ok(None),
            stat => Ok(stat?.map(|stat| (stat.st_ino, stat.st_mtime, stat.st_mtime_nsec))),
        }
    }

    /// Makes a change to `name` that must not be mistaken for another program's. What lies at the
    /// top is watched itself, and all else through its directory.
    fn change<T>(&self, name: &str, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        // A network filesystem may update a file's time late, which would raise an alarm at each beat.
        if name.starts_with(HEARTBEAT_PREFIX) {
            return change();
        }
        let watched = Some(split_name(name).0).filter(|parent| !parent.is_empty()).unwrap_or(name);
        self.tamper_watch.run_own_change(watched, |name| self.version(name), change)
    }

    fn volume(&self) -> io::Result<Option<&Volume>> {
        if self.volume.get().is_none()
            && let Some(found) =
                Volume::holding(self.root.descriptor())?.filter(Volume::is_attached)
        {
            self.volume.get_or_init(|| found);
        }
        Ok(self.volume.get())
    }

    fn fenced_lock(&self) -> Option<(&Fence, &Lock)> {
        self.fence.get().zip(self.lock.get())
    }

    /// Fails if the lock has been lost.
    fn confirm_lock(&self) -> io::Result<()> {
        self.fenced_lock().map_or(Ok(()), |(fence, lock)| fence.confirm(self, lock))
    }

    /// The same, but a very recent confirmation is enough.
    fn check_lock(&self) -> io::Result<()> {
        if self.fence.get().is_none_or(Fence::is_freshly_confirmed) {
            return Ok(());
        }
        self.confirm_lock()
    }

    fn expect_head(&self, name: &str, head: impl FnOnce() -> Head) {
        self.fence.get().inspect(|fence| fence.expect(name, head()));
    }

    /// Gives a descriptor that writes only for as long as the lock is held.
    fn open_for_writing(&self, file: &FileName, flags: OFlags) -> io::Result<File> {
        let Some(fence) = self.fence.get() else {
            return self.root.open_file(file, OFlags::WRONLY | flags);
        };
        let opened = self.root.open_file(file, OFlags::RDWR | flags)?;
        fence.tie(&opened)?;
        self.confirm_lock().map(|()| opened)
    }

    /// Whether removing `name` too late could take a file from another host.
    fn needs_gate(&self, name: &str) -> io::Result<bool> {
        let is_directory = |stat: Stat| FileType::from_raw_mode(stat.st_mode).is_dir();
        Ok(self.fence.get().is_some()
            && name.split('/').next() != Some(SEGMENTS_DIRECTORY)
            && !self.root.stat(name)?.is_some_and(is_directory))
    }

    /// What root makes in another user's pool must stay that user's.
    fn give_to_owner(&self, name: &str) -> io::Result<()> {
        let Some(lock) = self.lock.get().filter(|_| rustix::process::geteuid().is_root()) else {
            return Ok(());
        };
        let owner = fs::fstat(lock.file())?;
        let (parent, last) = split_name(name);
        self.root.within(parent, |parent| {
            if fs::statat(parent, last, AtFlags::SYMLINK_NOFOLLOW)?.st_uid != owner.st_uid {
                let (user, group) =
                    (fs::Uid::from_raw(owner.st_uid), fs::Gid::from_raw(owner.st_gid));
                fs::chownat(parent, last, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW)?;
            }
            Ok(())
        })
    }
}

impl Backend for Directory {
    fn count_in(&self, meter: &Arc<Meter>) {
        self.meter.get_or_init(|| Arc::clone(meter));
    }

    fn create(&self, file: &FileName) -> io::Result<()> {
        self.remove(file.as_str())?;
        self.expect_head(file.as_str(), || Head::of(&[]));
        let flags = OFlags::CREATE | OFlags::EXCL;
        let created = self.change(file.as_str(), || self.open_for_writing(file, flags))?;
        self.descriptors.keep_until_synced(file, created);
        self.give_to_owner(file.as_str())
    }

    fn read(&self, file: &FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.timed(Operation::Read, || {
            self.with_descriptor(file, |opened| read_all(opened, offset, out))
        })
    }

    fn read_runs(&self, wanted: &BlockRuns) -> io::Result<ReadBlocks> {
        let Some(meter) =
            self.meter.get().filter(|_| self.is_on_block_device && wanted.runs.len() > 1)
        else {
            return wanted.read_with(|offset, out| self.read(&wanted.file, offset, out));
        };
        let read = || self.with_descriptor(&wanted.file, |opened| read_together(opened, wanted));
        meter.time(Operation::Read, read, |read| {
            read.as_ref().map_or(0, |(_, blocks)| blocks * BLOCK_BYTES)
        })
    }

    fn write(&self, file: &FileName, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let open = || self.open_for_writing(file, OFlags::empty());
        let opened = self.descriptors.for_writing(file, open)?;
        self.check_lock()?;
        if let (0, Some(first)) = (offset, parts.first()) {
            self.expect_head(file.as_str(), || Head::of(first));
        }
        let write = || self.timed(Operation::Write, || write_all(&opened, offset, parts)).map(drop);
        let written =
            if file.directory().is_empty() { self.change(file.as_str(), write) } else { write() };
        written.inspect_err(|error| {
            // As with reading, the descriptor itself may be what has failed.
            if !is_out_of_space(error) {
                let _closed = self.descriptors.take_unsynced(file);
            }
        })
    }

    fn sync(&self, file: &FileName) -> io::Result<()> {
        let opened = match self.descriptors.take_unsynced(file) {
            Some(opened) => opened,
            None => Arc::new(self.root.open_file(file, OFlags::WRONLY)?),
        };
        self.timed(Operation::Sync, || opened.sync_data().map(|()| 0))?;
        if !is_linked(&opened)? {
            return Err(io::Error::new(ErrorKind::NotFound, format!("{file} was deleted")));
        }
        self.confirm_lock()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.check_lock()?;
        self.expect_head(name, || Head::Absent);
        let _closed = self.descriptors.take_all(name);
        let remove = || match self.needs_gate(name)? {
            true => fenced_removal::remove_file(&self.root, name, || self.confirm_lock()),
            false => self.root.remove(name),
        };
        found(self.change(name, remove)).map(drop)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        Ok(self.root.stat(name)?.is_some())
    }

    fn len(&self, file: &FileName) -> io::Result<Option<u64>> {
        self.tamper_watch.watch(file.directory(), |name| self.version(name))?;
        let is_file = |stat: &Stat| FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile;
        Ok(self.root.stat(file.as_str())?.filter(is_file).map(|stat| stat.st_size.unsigned_abs()))
    }

    fn allocated_bytes(&self, file: &FileName) -> io::Result<u64> {
        let sectors = self.root.stat(file.as_str())?.map_or(0, |stat| stat.st_blocks);
        Ok(sectors.unsigned_abs().saturating_mul(SECTOR_BYTES))
    }

    fn truncate(&self, file: &FileName, len_bytes: u64) -> io::Result<()> {
        self.open_for_writing(file, OFlags::empty())?.set_len(len_bytes)
    }

    fn make_directory(&self, name: &str) -> io::Result<()> {
        self.check_lock()?;
        let (parent, last) = split_name(name);
        let make = |parent: &OwnedFd| Ok(fs::mkdirat(parent, last, Mode::RWXU)?);
        match self.change(name, || self.root.within(parent, make)) {
            Ok(()) => self.give_to_owner(name),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn sync_directory(&self, name: &str) -> io::Result<()> {
        let sync = || match fs::fsync(self.root.open_directory(name)?) {
            // Filesystems that change directories synchronously may not offer this at all.
            Ok(()) | Err(Errno::INVAL | Errno::NOTSUP) => Ok(0),
            Err(errno) => Err(errno.into()),
        };
        self.timed(Operation::Sync, sync).map(drop)
    }

    fn list(&self, name: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::new(self.root.open_directory(name)?)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                names.push(name);
            }
        }
        names.sort();
        Ok(names)
    }

    fn space(&self) -> io::Result<Space> {
        let filesystem = fs::fstatfs(self.root.descriptor())?;
        // A filesystem that has run out of inodes cannot take a segment, whatever else is free.
        let has_inodes = filesystem.f_files == 0 || filesystem.f_ffree > 0;
        let free_blocks = if has_inodes { filesystem.f_bavail } else { 0 };
        let device =
            match self.device.get_or_init(|| device::shared_space_id(self.root.descriptor())) {
                Some(device) => *device,
                None => fs::fstat(self.root.descriptor())?.st_dev,
            };
        Ok(Space {
            device,
            total_bytes: filesystem.f_blocks.saturating_mul(filesystem.f_frsize as u64),
            free_bytes: free_blocks.saturating_mul(filesystem.f_frsize as u64),
            is_copy_on_write: device::is_copy_on_write(&filesystem),
        })
    }

    fn lock(&self, exclusive: bool) -> io::Result<()> {
        let Some(lock) = Lock::take(&self.root, exclusive)? else {
            return Ok(());
        };
        if self.is_remote()? {
            let fence = Fence::new(self, &lock, device::is_on_gluster(self.root.descriptor()))?;
            self.fence.get_or_init(|| fence);
            if exclusive {
                fenced_removal::close_all(&self.root, &self.list("")?)?;
            }
        }
        self.lock.set(lock).map_err(|_| ErrorKind::WouldBlock.into())
    }

    fn share_lock(&self) -> io::Result<()> {
        self.lock.get().map_or(Ok(()), Lock::share)
    }

    fn is_in_place(&self) -> io::Result<bool> {
        // The lock file tells this directory from one that was emptied and put to another use.
        let (held, path) = match self.lock.get() {
            Some(lock) => (fs::fstat(lock.file())?, self.path.join(LOCK_FILE)),
            None => (fs::fstat(self.root.descriptor())?, self.path.clone()),
        };
        let identity = |stat: Stat| (stat.st_dev, stat.st_ino);
        if found(fs::stat(path).map_err(Into::into))?.map(identity) != Some(identity(held)) {
            return Ok(false);
        }
        let due = self.fenced_lock().filter(|(fence, _)| !fence.is_freshly_confirmed());
        due.map_or(Ok(()), |(fence, lock)| fence.renew(lock)).map(|()| true)
    }

    fn check_device(&self) -> io::Result<()> {
        if self.volume()?.is_some_and(|volume| !volume.is_attached()) {
            return Err(Errno::NODEV.into());
        }
        // A filesystem that has shut down refuses to open even a file whose inode is in memory.
        match self.root.open_file(&FileName::cached(LOCK_FILE), OFlags::RDONLY) {
            Err(error) if is_device_error(&error) => Err(error),
            _ => Ok(()),
        }
    }

    fn disks(&self) -> io::Result<Vec<PhysicalDisk>> {
        match self.volume()?.map(Volume::disks) {
            Some(disks) if !disks.is_empty() => Ok(disks),
            _ => Ok(vec![PhysicalDisk::named(device::filesystem_name(self.root.descriptor())?)]),
        }
    }

    fn identity(&self) -> io::Result<u64> {
        let top = fs::fstat(self.root.descriptor())?;
        let lock_inode = self.root.stat(LOCK_FILE)?.map_or(0, |stat| stat.st_ino);
        let numbers = [top.st_dev, top.st_ino, lock_inode].map(u64::to_le_bytes);
        Ok(XxHash3_64::oneshot(numbers.as_flattened()))
    }

    fn is_read_only(&self) -> io::Result<bool> {
        // An ext4 that has stopped writing after an error says so only when it is asked to write.
        match self.root.open_file(&FileName::cached(LOCK_FILE), OFlags::WRONLY) {
            Ok(_) => Ok(false),
            Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => Ok(true),
            Err(_) => {
                Ok(fs::fstatvfs(self.root.descriptor())?.f_flag.contains(StatVfsMountFlags::RDONLY))
            }
        }
    }

    fn is_remote(&self) -> io::Result<bool> {
        device::is_remote(self.root.descriptor())
    }

    fn was_modified_externally(&self) -> io::Result<bool> {
        let was_modified_externally = self.tamper_watch.take_alarm(|name| self.version(name))?;
        // That may have been another host, which an idle backend has no other way to see.
        if let Some((fence, lock)) = self.fenced_lock().filter(|_| was_modified_externally) {
            fence.expire_confirmation();
            fence.confirm(self, lock)?;
        }
        Ok(was_modified_externally)
    }
}
