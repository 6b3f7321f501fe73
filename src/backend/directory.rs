//! A backend on a mounted filesystem.
//!
//! Every name is opened relative to the directory's descriptor and no symlink is followed, so
//! nothing is ever written at a path that has come to mean something else.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, Stat};
use rustix::io::{Errno, retry_on_intr};

use super::{BLOCK_BYTES, Backend, FileName, LOCK_FILE, Space, is_out_of_space, split_name};

/// Few enough that the widest pool stays under the usual limit of 1024 descriptors.
const READ_DESCRIPTORS: NonZeroUsize = NonZeroUsize::new(8).unwrap();
const PARTS_PER_WRITE: usize = 1024;

pub(super) struct Directory {
    path: PathBuf,
    root: OwnedFd,
    lock: OnceLock<File>,
    descriptors: Mutex<Descriptors>,
}

struct Descriptors {
    reading: LruCache<FileName, Arc<File>>,
    /// Kept open until synced, or the kernel might forget that writing one of them failed.
    unsynced: HashMap<FileName, Arc<File>>,
}

impl Directory {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self {
            path: path.to_owned(),
            root: fs::open(path, flags, Mode::empty())?,
            lock: OnceLock::new(),
            descriptors: Mutex::new(Descriptors {
                reading: LruCache::new(READ_DESCRIPTORS),
                unsynced: HashMap::new(),
            }),
        })
    }

    fn open_directory(&self, name: &str) -> io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let (parent, last) = split_name(name);
        let last = if last.is_empty() { "." } else { last };
        self.within(parent, |parent| Ok(fs::openat(parent, last, flags, Mode::empty())?))
    }

    fn within<T>(
        &self,
        directory: &str,
        action: impl FnOnce(&OwnedFd) -> io::Result<T>,
    ) -> io::Result<T> {
        if directory.is_empty() {
            action(&self.root)
        } else {
            action(&self.open_directory(directory)?)
        }
    }

    fn open_file(&self, file: &FileName, access: OFlags) -> io::Result<File> {
        // Without NONBLOCK, a FIFO in a file's place would hang the open.
        let flags = access | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let (parent, last) = split_name(file.as_str());
        let private = Mode::RUSR | Mode::WUSR;
        let opened = self.within(parent, |parent| Ok(fs::openat(parent, last, flags, private)?))?;
        if FileType::from_raw_mode(fs::fstat(&opened)?.st_mode) != FileType::RegularFile {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("{file} is not a file")));
        }
        if file.cached || fs::fcntl_setfl(&opened, OFlags::DIRECT).is_err() {
            fs::fcntl_setfl(&opened, OFlags::empty())?;
        }
        Ok(opened.into())
    }

    fn known_for_reading(&self, file: &FileName) -> Option<Arc<File>> {
        let known = self.descriptors.lock().reading.get(file).cloned();
        known.filter(|known| is_linked(known).unwrap_or(false))
    }

    fn open_for_reading(&self, file: &FileName) -> io::Result<Arc<File>> {
        let opened = Arc::new(self.open_file(file, OFlags::RDONLY)?);
        // Closing may block, so the evicted descriptor outlives the lock.
        let _evicted = self.descriptors.lock().reading.push(file.clone(), Arc::clone(&opened));
        Ok(opened)
    }

    fn for_writing(&self, file: &FileName) -> io::Result<Arc<File>> {
        if let Some(known) = self.descriptors.lock().unsynced.get(file) {
            return Ok(Arc::clone(known));
        }
        let opened = Arc::new(self.open_file(file, OFlags::WRONLY)?);
        let mut descriptors = self.descriptors.lock();
        Ok(Arc::clone(descriptors.unsynced.entry(file.clone()).or_insert(opened)))
    }

    /// What root makes in another user's pool must stay that user's.
    fn give_to_owner(&self, name: &str) -> io::Result<()> {
        let Some(lock) = self.lock.get().filter(|_| rustix::process::geteuid().is_root()) else {
            return Ok(());
        };
        let owner = fs::fstat(lock)?;
        let (parent, last) = split_name(name);
        self.within(parent, |parent| {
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
    fn create(&self, file: &FileName) -> io::Result<()> {
        self.remove(file.as_str())?;
        let created = self.open_file(file, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        self.descriptors.lock().unsynced.insert(file.clone(), Arc::new(created));
        self.give_to_owner(file.as_str())
    }

    fn read(&self, file: &FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        // A network filesystem that has reconnected fails every call on an older descriptor.
        match self.known_for_reading(file).map(|known| read_all(&known, offset, out)) {
            Some(Ok(count)) => Ok(count),
            _ => read_all(&*self.open_for_reading(file)?, offset, out),
        }
    }

    fn write(&self, file: &FileName, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        write_all(&*self.for_writing(file)?, offset, parts).inspect_err(|error| {
            // As with reading, the descriptor itself may be what has failed.
            if !is_out_of_space(error) {
                let _closed = self.descriptors.lock().unsynced.remove(file);
            }
        })
    }

    fn sync(&self, file: &FileName) -> io::Result<()> {
        let written = self.descriptors.lock().unsynced.remove(file);
        let opened = match written {
            Some(opened) => opened,
            None => Arc::new(self.open_file(file, OFlags::WRONLY)?),
        };
        opened.sync_data()?;
        if !is_linked(&opened)? {
            return Err(io::Error::new(ErrorKind::NotFound, format!("{file} was deleted")));
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let _closed = [FileName::direct(name), FileName::cached(name)].map(|file| {
            let mut descriptors = self.descriptors.lock();
            (descriptors.reading.pop(&file), descriptors.unsynced.remove(&file))
        });
        let (parent, last) = split_name(name);
        let removed =
            self.within(parent, |parent| match fs::unlinkat(parent, last, AtFlags::empty()) {
                Err(Errno::ISDIR) => Ok(fs::unlinkat(parent, last, AtFlags::REMOVEDIR)?),
                other => Ok(other?),
            });
        found(removed).map(drop)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        let (parent, last) = split_name(name);
        let flags = AtFlags::SYMLINK_NOFOLLOW;
        Ok(found(self.within(parent, |parent| Ok(fs::statat(parent, last, flags)?)))?.is_some())
    }

    fn make_directory(&self, name: &str) -> io::Result<()> {
        let (parent, last) = split_name(name);
        match self.within(parent, |parent| Ok(fs::mkdirat(parent, last, Mode::RWXU)?)) {
            Ok(()) => self.give_to_owner(name),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn sync_directory(&self, name: &str) -> io::Result<()> {
        match fs::fsync(self.open_directory(name)?) {
            // Filesystems that change directories synchronously may not offer this at all.
            Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
            other => Ok(other?),
        }
    }

    fn list(&self, name: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::new(self.open_directory(name)?)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                names.push(name);
            }
        }
        names.sort();
        Ok(names)
    }

    fn space(&self) -> io::Result<Space> {
        let filesystem = fs::fstatvfs(&self.root)?;
        // A filesystem that has run out of inodes cannot take a segment, whatever else is free.
        let has_inodes = filesystem.f_files == 0 || filesystem.f_favail > 0;
        let free_blocks = if has_inodes { filesystem.f_bavail } else { 0 };
        Ok(Space {
            device: fs::fstat(&self.root)?.st_dev,
            total_bytes: filesystem.f_blocks.saturating_mul(filesystem.f_frsize),
            free_bytes: free_blocks.saturating_mul(filesystem.f_frsize),
        })
    }

    fn lock(&self, exclusive: bool) -> io::Result<()> {
        let name = FileName::cached(LOCK_FILE);
        let (file, operation) = if exclusive {
            let file = self.open_file(&name, OFlags::RDWR | OFlags::CREATE)?;
            (file, FlockOperation::NonBlockingLockExclusive)
        } else if let Some(file) = found(self.open_file(&name, OFlags::RDONLY))? {
            (file, FlockOperation::NonBlockingLockShared)
        } else {
            return Ok(());
        };
        fs::flock(&file, operation)?;
        self.lock.set(file).map_err(|_| ErrorKind::WouldBlock.into())
    }

    fn is_in_place(&self) -> io::Result<bool> {
        // The lock file tells this directory from one that was emptied and put to another use.
        let (held, path) = match self.lock.get() {
            Some(lock) => (fs::fstat(lock)?, self.path.join(LOCK_FILE)),
            None => (fs::fstat(&self.root)?, self.path.clone()),
        };
        let identity = |stat: Stat| (stat.st_dev, stat.st_ino);
        Ok(found(fs::stat(path).map_err(Into::into))?.map(identity) == Some(identity(held)))
    }
}

fn read_all(opened: &File, offset: u64, out: &mut [u8]) -> io::Result<usize> {
    let mut done = 0;
    while done < out.len() {
        let at = offset + done as u64;
        let count = transfer(opened, || rustix::io::pread(opened, &mut out[done..], at))?;
        done += count;
        if count == 0 || count % BLOCK_BYTES != 0 {
            break;
        }
    }
    Ok(done)
}

fn write_all(opened: &File, mut offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
    let mut parts: Vec<_> = parts.iter().copied().filter(|part| !part.is_empty()).collect();
    let mut left = &mut parts[..];
    while !left.is_empty() {
        let batch = &left[..left.len().min(PARTS_PER_WRITE)];
        let count = transfer(opened, || rustix::io::pwritev(opened, batch, offset))?;
        if count == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
        offset += count as u64;
        IoSlice::advance_slices(&mut left, count);
    }
    Ok(())
}

/// Reads or writes, falling back on the page cache if the filesystem turns direct I/O down.
fn transfer(
    file: &File,
    mut action: impl FnMut() -> rustix::io::Result<usize>,
) -> io::Result<usize> {
    match retry_on_intr(&mut action) {
        Err(Errno::INVAL) => {
            fs::fcntl_setfl(file, OFlags::empty())?;
            Ok(retry_on_intr(action)?)
        }
        other => Ok(other?),
    }
}

fn is_linked(file: &File) -> io::Result<bool> {
    Ok(fs::fstat(file)?.st_nlink > 0)
}

fn found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;
    use crate::backend::Buffer;

    fn write_block(directory: &Directory, file: &FileName) -> io::Result<()> {
        directory.write(file, 0, &[IoSlice::new(&Buffer::padded(b"twill"))])
    }

    #[test]
    fn planted_symlinks_are_not_followed() {
        let (inside, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let victim = outside.path().join("victim");
        std::fs::write(&victim, "precious").unwrap();
        symlink(&victim, inside.path().join("file")).unwrap();
        symlink(outside.path(), inside.path().join("folder")).unwrap();
        let directory = Directory::open(inside.path()).unwrap();

        assert!(write_block(&directory, &FileName::direct("file")).is_err());
        assert!(directory.create(&FileName::direct("folder/victim")).is_err());
        assert!(directory.remove("folder/victim").is_err());
        directory.create(&FileName::direct("file")).unwrap();
        write_block(&directory, &FileName::direct("file")).unwrap();

        assert_eq!(std::fs::read(&victim).unwrap(), b"precious");
        let created = std::fs::symlink_metadata(inside.path().join("file")).unwrap();
        assert_eq!(created.permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_file_deleted_behind_our_back_does_not_sync() {
        let scratch = tempfile::tempdir().unwrap();
        let (directory, file) =
            (Directory::open(scratch.path()).unwrap(), FileName::direct("file"));
        directory.create(&file).unwrap();
        write_block(&directory, &file).unwrap();
        std::fs::remove_file(scratch.path().join("file")).unwrap();
        assert_eq!(directory.sync(&file).unwrap_err().kind(), ErrorKind::NotFound);
    }

    #[test]
    fn a_moved_directory_is_out_of_place_and_still_locked() {
        let scratch = tempfile::tempdir().unwrap();
        let (before, after) = (scratch.path().join("before"), scratch.path().join("after"));
        std::fs::create_dir(&before).unwrap();
        let directory = Directory::open(&before).unwrap();
        directory.lock(true).unwrap();
        assert!(directory.is_in_place().unwrap());

        std::fs::rename(&before, &after).unwrap();
        std::fs::create_dir(&before).unwrap();
        assert!(!directory.is_in_place().unwrap());
        let refused = Directory::open(&after).unwrap().lock(false).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::WouldBlock);
    }
}
