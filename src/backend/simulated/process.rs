//! The simulated machine as the code under test sees it.

use std::io::{self, ErrorKind, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::disk::Disk;
use super::file::{File, Luck};
use super::state::{State, WAITS};
use super::{Omission, Trouble};
use crate::backend::{
    BLOCK_BYTES, Backend, FileName, Host, LOCK_FILE, Limits, PhysicalDisk, Space,
};

const BOOTED_SINCE_EPOCH: Duration = Duration::from_secs(1_700_000_000);
/// Copying a disk takes time, so no more than this many calls are ever taken back.
const MOST_UNAWAITED: u64 = 24;

#[derive(Clone)]
pub(super) struct Process {
    pub(super) state: Arc<Mutex<State>>,
    pub(super) number: u64,
    pub(super) limits: Arc<Limits>,
    /// If the process has threads, the longest that a call to a disk takes.
    pub(super) longest_delay: Option<Duration>,
}

impl Process {
    /// Lets other threads overtake this one: mostly not at all or briefly, and seldom for long.
    fn delay(&self) {
        let Some(longest) = self.longest_delay else { return };
        let luck = self.state.lock().rng.u32(..256);
        match luck {
            0 => thread::sleep(longest),
            1..32 => thread::sleep(longest * luck / 256),
            32..96 => thread::yield_now(),
            _ => {}
        }
    }

    fn enter(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.process == self.number { Ok(state) } else { Err(Errno::IO.into()) }
    }
}

impl Host for Process {
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(Path::new("/").join(path))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn Backend>> {
        let state = self.enter()?;
        let drive = *state.plugged.get(path).ok_or(Errno::NOENT)?;
        Ok(Arc::new(Handle {
            process: self.clone(),
            path: path.to_owned(),
            drive,
            connection: state.drives[drive].connection,
            locked: OnceLock::new(),
        }))
    }

    fn make_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.enter()?;
        if !state.plugged.contains_key(path) {
            state.add_drive(path);
        }
        Ok(())
    }

    fn name(&self) -> String {
        "simulated".into()
    }

    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + BOOTED_SINCE_EPOCH + self.uptime()
    }

    fn uptime(&self) -> Duration {
        self.state.lock().uptime
    }

    fn random(&self) -> u64 {
        self.state.lock().rng.u64(..)
    }

    fn fill_with_entropy(&self, bytes: &mut [u8]) {
        self.state.lock().entropy.lock().fill(bytes);
    }

    #[cfg(test)]
    fn nonce_ledger(&self) -> Option<Arc<super::NonceLedger>> {
        Some(Arc::clone(&self.state.lock().nonces))
    }

    fn is_threaded(&self) -> bool {
        self.longest_delay.is_some()
    }

    fn limits(&self) -> &Limits {
        &self.limits
    }
}

/// An open backend.
struct Handle {
    process: Process,
    path: PathBuf,
    drive: usize,
    connection: u64,
    /// The identity of the file that this has locked.
    locked: OnceLock<u64>,
}

/// One call to a backend.
struct Call<'a> {
    state: MutexGuard<'a, State>,
    drive: usize,
}

impl Handle {
    fn call(&self) -> io::Result<Call<'_>> {
        self.process.delay();
        let state = self.process.enter()?;
        if state.drives[self.drive].connection != self.connection {
            return Err(Errno::IO.into());
        }
        Ok(Call { state, drive: self.drive })
    }

    /// Makes a call that changes the disk, which is where a process can be stopped.
    fn change(
        &self,
        verb: &str,
        name: &str,
        action: impl FnOnce(&mut Call<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut call = self.call()?;
        call.state.changes += 1;
        call.remember_disk();
        [&self.drive.to_le_bytes(), verb.as_bytes(), name.as_bytes()]
            .iter()
            .for_each(|bytes| call.record(bytes));
        let result = call
            .fail_if_dead()
            .and_then(|()| call.fail_on(Trouble::ReadOnly, Errno::ROFS))
            .and_then(|()| action(&mut call));
        log::trace!("{} {verb} {name}: {result:?}", self.path.display());
        if call.is_last() {
            log::trace!("the process stops during that call");
            call.fall_back();
            call.state.stop_process();
            return Err(Errno::IO.into());
        }
        result
    }
}

impl Call<'_> {
    fn disk(&mut self) -> &mut Disk {
        &mut self.state.drives[self.drive].disk
    }

    fn record(&mut self, bytes: &[u8]) {
        self.state.fingerprint = XxHash3_64::oneshot_with_seed(self.state.fingerprint, bytes);
    }

    fn remember_disk(&mut self) {
        let state = &mut *self.state;
        if std::mem::replace(&mut state.waits, WAITS.get()) != WAITS.get() {
            state.drives.iter_mut().for_each(|drive| drive.unawaited.clear());
        }
        if state.stop_at.is_some_and(|stop_at| stop_at - state.changes < MOST_UNAWAITED) {
            let drive = &mut state.drives[self.drive];
            drive.unawaited.push(drive.disk.clone());
        }
    }

    /// Takes back some of what the other disks did since the process last waited.
    fn fall_back(&mut self) {
        let state = &mut *self.state;
        for (index, drive) in state.drives.iter_mut().enumerate() {
            let kept = state.rng.usize(..=drive.unawaited.len());
            if index != self.drive && kept < drive.unawaited.len() {
                log::trace!("disk {index} had {} calls to go", drive.unawaited.len() - kept);
                drive.disk = drive.unawaited.swap_remove(kept);
            }
        }
    }

    fn is_last(&self) -> bool {
        self.state.stop_at == Some(self.state.changes)
    }

    fn suffers(&mut self, trouble: Trouble) -> bool {
        let current = self.state.drives[self.drive].trouble;
        current.is_some_and(|(kind, probability)| {
            kind == trouble && self.state.rng.f32() < probability
        })
    }

    fn fail_on(&mut self, trouble: Trouble, errno: Errno) -> io::Result<()> {
        if self.suffers(trouble) { Err(errno.into()) } else { Ok(()) }
    }

    fn fail_if_dead(&mut self) -> io::Result<()> {
        self.fail_on(Trouble::Dead, Errno::IO)?;
        self.fail_on(Trouble::Detached, Errno::IO)
    }

    /// Whether the disk takes something that needs this many new blocks.
    fn allocate(&mut self, blocks: usize) -> io::Result<()> {
        self.fail_on(Trouble::FailedWrite, Errno::IO)?;
        self.fail_on(Trouble::NoSpace, Errno::NOSPC)?;
        if blocks > 0 && (blocks * BLOCK_BYTES) as u64 > self.state.drives[self.drive].free_bytes()
        {
            return Err(Errno::NOSPC.into());
        }
        Ok(())
    }

    fn write(&mut self, name: &str, first: usize, blocks: &[&[u8]]) -> io::Result<()> {
        log::trace!("{} blocks at {first}:", blocks.len());
        self.record(&first.to_le_bytes());
        blocks.iter().for_each(|block| self.record(block));
        let file = self.disk().file(name)?;
        let new_blocks = (first..first + blocks.len()).filter(|at| !file.is_allocated(*at)).count();
        if self.suffers(Trouble::LostWrite) {
            log::trace!("lost:");
            return Ok(());
        }
        if self.suffers(Trouble::MisdirectedWrite) {
            return self.misdirect(name, blocks);
        }
        let allocated = self.allocate(new_blocks);
        let is_whole = allocated.is_ok() && !self.is_last();
        let done = if is_whole { blocks.len() } else { self.state.rng.usize(..=blocks.len()) };
        let file = self.disk().file_mut(name)?;
        for (index, block) in (first..).zip(&blocks[..done]) {
            if allocated.is_ok() || file.is_allocated(index) {
                file.write(index, block);
            }
        }
        allocated
    }

    fn misdirect(&mut self, name: &str, blocks: &[&[u8]]) -> io::Result<()> {
        let mut rng = self.state.rng.fork();
        let prefix = if rng.bool() { name } else { "" };
        if let Some((victim, first)) = self.disk().any_block(prefix, &mut rng) {
            log::trace!("misdirected to {victim} at {first}:");
            let file = self.disk().file_mut(&victim)?;
            (first..file.len())
                .zip(blocks)
                .for_each(|(at, block)| file.overwrite_at_rest(at, block));
        }
        Ok(())
    }

    fn sync(&mut self, name: &FileName) -> io::Result<()> {
        self.disk().file(name.as_str())?;
        let is_omitted = matches!(self.state.omission, Some(Omission::Files(prefix)) if name.as_str().starts_with(prefix));
        if self.suffers(Trouble::FailedSync) {
            let mut rng = self.state.rng.fork();
            let file = self.disk().file_mut(name.as_str())?;
            file.fail_sync(Luck::draw(&mut rng), &mut rng);
            if !name.cached {
                file.evict();
            }
            return Err(Errno::IO.into());
        }
        if !is_omitted && !self.is_last() {
            self.disk().file_mut(name.as_str())?.sync();
        }
        Ok(())
    }

    fn sync_directory(&mut self, name: &str) -> io::Result<()> {
        self.fail_on(Trouble::FailedSync, Errno::IO)?;
        let is_omitted = match self.state.omission {
            Some(Omission::Directory("")) => name.is_empty(),
            Some(Omission::Directory(prefix)) => name.starts_with(prefix),
            _ => false,
        };
        if is_omitted || self.is_last() { Ok(()) } else { self.disk().sync_directory(name) }
    }
}

/// The block at which a transfer starts. Panics where direct I/O would refuse it.
fn first_block(offset: u64, mut lengths: impl Iterator<Item = usize>) -> usize {
    let is_aligned = |bytes: usize| bytes.is_multiple_of(BLOCK_BYTES);
    assert!(is_aligned(offset as usize) && lengths.all(is_aligned), "I/O is in whole blocks");
    offset as usize / BLOCK_BYTES
}

impl Backend for Handle {
    fn create(&self, file: &FileName) -> io::Result<()> {
        self.change("create", file.as_str(), |call| {
            call.allocate(0)?;
            call.disk().create(file.as_str())
        })
    }

    fn read(&self, file: &FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let first = first_block(offset, [out.len()].into_iter());
        let mut call = self.call()?;
        call.state.reads += 1;
        call.fail_if_dead()?;
        call.fail_on(Trouble::FailedRead, Errno::IO)?;
        Ok(call.disk().file(file.as_str())?.read(first, out))
    }

    fn write(&self, file: &FileName, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let first = first_block(offset, parts.iter().map(|part| part.len()));
        let blocks: Vec<_> = parts.iter().flat_map(|part| part.chunks(BLOCK_BYTES)).collect();
        self.change("write", file.as_str(), |call| call.write(file.as_str(), first, &blocks))
    }

    fn sync(&self, file: &FileName) -> io::Result<()> {
        self.change("sync", file.as_str(), |call| call.sync(file))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change("remove", name, |call| {
            call.fail_on(Trouble::FailedWrite, Errno::IO)?;
            call.disk().remove(name)
        })
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        Ok(self.call()?.disk().exists(name))
    }

    fn len(&self, file: &FileName) -> io::Result<Option<u64>> {
        let blocks = self.call()?.disk().file(file.as_str()).map(File::len);
        Ok(blocks.ok().map(|blocks| (blocks * BLOCK_BYTES) as u64))
    }

    fn allocated_bytes(&self, file: &FileName) -> io::Result<u64> {
        let blocks = self.call()?.disk().file(file.as_str()).map_or(0, File::allocated_blocks);
        Ok((blocks * BLOCK_BYTES) as u64)
    }

    /// Takes effect at once, which is the worst that can happen to what was cut off.
    fn truncate(&self, file: &FileName, len_bytes: u64) -> io::Result<()> {
        self.change("truncate", file.as_str(), |call| {
            call.fail_on(Trouble::FailedWrite, Errno::IO)?;
            let blocks = first_block(len_bytes, [].into_iter());
            call.disk().file_mut(file.as_str()).map(|file| file.truncate_at_rest(blocks))
        })
    }

    fn make_directory(&self, name: &str) -> io::Result<()> {
        self.change("make directory", name, |call| {
            if !call.disk().exists(name) {
                call.allocate(1)?;
            }
            call.disk().make_directory(name)
        })
    }

    fn sync_directory(&self, name: &str) -> io::Result<()> {
        self.change("sync directory", name, |call| call.sync_directory(name))
    }

    fn list(&self, name: &str) -> io::Result<Vec<String>> {
        let mut call = self.call()?;
        call.fail_if_dead()?;
        call.fail_on(Trouble::FailedRead, Errno::IO)?;
        call.disk().list(name)
    }

    fn space(&self) -> io::Result<Space> {
        let call = self.call()?;
        let drive = &call.state.drives[self.drive];
        Ok(Space {
            device: self.drive as u64,
            total_bytes: drive.capacity_bytes,
            free_bytes: drive.free_bytes(),
            is_copy_on_write: false,
        })
    }

    fn lock(&self, exclusive: bool) -> io::Result<()> {
        let mut call = self.call()?;
        match call.disk().exists(LOCK_FILE) {
            false if exclusive && !call.suffers(Trouble::ReadOnly) => {
                call.disk().create(LOCK_FILE)?
            }
            false => return Ok(()),
            true => {}
        }
        let identity = call.disk().identity(LOCK_FILE)?;
        let lock = &mut call.state.drives[self.drive].lock;
        let (lockers, is_exclusive) = *lock;
        if (lockers > 0 && (exclusive || is_exclusive)) || self.locked.set(identity).is_err() {
            return Err(ErrorKind::WouldBlock.into());
        }
        *lock = (lockers + 1, exclusive);
        Ok(())
    }

    fn share_lock(&self) -> io::Result<()> {
        self.call()?.state.drives[self.drive].lock.1 = false;
        Ok(())
    }

    fn is_in_place(&self) -> io::Result<bool> {
        let mut call = self.call()?;
        let lock_file = call.disk().identity(LOCK_FILE).ok();
        let has_same_lock = self.locked.get().is_none_or(|locked| Some(*locked) == lock_file);
        Ok(has_same_lock && call.state.plugged.get(&self.path) == Some(&self.drive))
    }

    fn check_device(&self) -> io::Result<()> {
        self.call()?.fail_on(Trouble::Detached, Errno::NODEV)
    }

    fn disks(&self) -> io::Result<Vec<PhysicalDisk>> {
        let name = match self.call()?.state.drives[self.drive].partition_of {
            Some(physical_disk) => format!("shared{physical_disk}"),
            None => format!("disk{}", self.drive),
        };
        Ok(vec![PhysicalDisk::named(name)])
    }

    fn identity(&self) -> io::Result<u64> {
        let lock_file = self.call()?.disk().identity(LOCK_FILE).unwrap_or(u64::MAX);
        let numbers = [self.drive as u64, self.connection, lock_file].map(u64::to_le_bytes);
        Ok(XxHash3_64::oneshot(numbers.as_flattened()))
    }

    fn is_read_only(&self) -> io::Result<bool> {
        Ok(self.call()?.suffers(Trouble::ReadOnly))
    }

    fn is_remote(&self) -> io::Result<bool> {
        Ok(self.call()?.state.has_remote_disks)
    }

    fn was_modified_externally(&self) -> io::Result<bool> {
        Ok(std::mem::take(&mut self.call()?.state.drives[self.drive].is_disturbed))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let (Some(locked), Ok(mut call)) = (self.locked.get(), self.call())
            && call.disk().identity(LOCK_FILE).ok() == Some(*locked)
        {
            call.state.drives[self.drive].lock.0 -= 1;
        }
    }
}
