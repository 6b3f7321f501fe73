//! The files of a backend that are kept open.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{self, OFlags};
use rustix::process::{Resource, getrlimit};

use super::root::Root;
use crate::backend::FileName;

/// The bounds on how many files a backend keeps open for reading.
const READ_DESCRIPTORS: (u64, u64) = (8, 1024);
/// Each backend gets this share of the process's limit, as a divisor, so that the widest pool takes half.
const LIMIT_SHARE: u64 = 128;

pub(super) struct Descriptors {
    files: Mutex<OpenFiles>,
}

struct OpenFiles {
    reading: LruCache<FileName, Arc<File>>,
    /// Kept open until synced, or the kernel might forget that writing one of them failed.
    unsynced: HashMap<FileName, Arc<File>>,
}

impl Descriptors {
    pub(super) fn new() -> Self {
        let share = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / LIMIT_SHARE;
        let count = share.clamp(READ_DESCRIPTORS.0, READ_DESCRIPTORS.1) as usize;
        let reading = LruCache::sparse(NonZeroUsize::new(count).expect("the bounds are positive"));
        Self { files: Mutex::new(OpenFiles { reading, unsynced: HashMap::new() }) }
    }

    pub(super) fn known_for_reading(&self, file: &FileName) -> Option<Arc<File>> {
        let known = self.files.lock().reading.get(file).cloned();
        known.filter(|known| is_linked(known).unwrap_or(false))
    }

    pub(super) fn open_for_reading(&self, root: &Root, file: &FileName) -> io::Result<Arc<File>> {
        let opened = Arc::new(root.open_file(file, OFlags::RDONLY)?);
        // Closing may block, so the evicted descriptor outlives the lock.
        let _evicted = self.files.lock().reading.push(file.clone(), Arc::clone(&opened));
        Ok(opened)
    }

    pub(super) fn for_writing(
        &self,
        file: &FileName,
        open: impl FnOnce() -> io::Result<File>,
    ) -> io::Result<Arc<File>> {
        if let Some(known) = self.files.lock().unsynced.get(file) {
            return Ok(Arc::clone(known));
        }
        let opened = Arc::new(open()?);
        let mut files = self.files.lock();
        Ok(Arc::clone(files.unsynced.entry(file.clone()).or_insert(opened)))
    }

    pub(super) fn keep_until_synced(&self, file: &FileName, opened: File) {
        self.files.lock().unsynced.insert(file.clone(), Arc::new(opened));
    }

    pub(super) fn take_unsynced(&self, file: &FileName) -> Option<Arc<File>> {
        self.files.lock().unsynced.remove(file)
    }

    /// Forgets every descriptor of `name`. They are closed when the result is dropped.
    pub(super) fn take_all(&self, name: &str) -> [[Option<Arc<File>>; 2]; 2] {
        [FileName::direct(name), FileName::cached(name)].map(|file| {
            let mut files = self.files.lock();
            [files.reading.pop(&file), files.unsynced.remove(&file)]
        })
    }
}

pub(super) fn is_linked(file: &File) -> io::Result<bool> {
    Ok(fs::fstat(file)?.st_nlink > 0)
}
